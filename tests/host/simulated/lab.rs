// SPDX-License-Identifier: GPL-2.0

//! Running a scenario from a test.

use lustre_lab::{
    event::{History, What},
    report::Report,
    run::run,
    scenario::Scenario,
    sim::Simulation,
};
use std::path::{Path, PathBuf};

pub(crate) fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

pub(crate) struct Outcome {
    pub(crate) scenario: Scenario,
    pub(crate) history: History,
    pub(crate) report: Report,
}

impl Outcome {
    pub(crate) fn of(scenario: Scenario, seed: u64) -> Self {
        let history =
            run(&scenario, &mut Simulation::new(&scenario.topology, seed), &mut |_| {}).unwrap();
        let report = Report::new(&scenario, &history, format!("seed {seed}"));
        Self { scenario, history, report }
    }

    /// When the events that `wanted` picks happened.
    pub(crate) fn times(&self, wanted: impl Fn(&What) -> bool) -> Vec<f64> {
        self.history.iter().filter(|event| wanted(&event.what)).map(|event| event.at.time).collect()
    }

    pub(crate) fn evictions(&self) -> Vec<(&str, &str)> {
        self.report.evictions.iter().map(|it| (&*it.client, &*it.reason)).collect()
    }
}

/// A cluster, and the rest of a scenario.
pub(crate) struct Cluster {
    pub(crate) clients: usize,
    pub(crate) routers: usize,
    /// Keys of the servers' table.
    pub(crate) servers: &'static str,
    /// The clients' and the servers', if not TCP.
    pub(crate) nets: Option<[&'static str; 2]>,
    /// For clients and servers alike.
    pub(crate) options: &'static str,
    pub(crate) workload: &'static str,
    /// Further keys of the workload's table.
    pub(crate) pace: &'static str,
    pub(crate) duration: u32,
}

impl Cluster {
    /// Default parameters, and two clients that share an extent.
    pub(crate) const USUAL: Self = Self {
        clients: 2,
        routers: 0,
        servers: "count = 1",
        pace: "interval = 2",
        nets: None,
        options: "",
        workload: "shared-write",
        duration: 400,
    };

    /// Runs with `faults`, each of which is the inside of an inline table.
    pub(crate) fn try_run(&self, faults: &[&str]) -> Outcome {
        let Self { clients, routers, servers, nets, options, workload, pace, duration } = self;
        let [near, far] = nets.unwrap_or([if *routers > 0 { "tcp1" } else { "tcp" }, "tcp"]);
        let faults =
            faults.iter().map(|fault| format!("{{ {fault} }}")).collect::<Vec<_>>().join(",");
        let text = format!(
            "duration = {duration}
            fault = [{faults}]
            clients = {{ count = {clients}, net = '{near}', options = [{options}] }}
            routers = {{ count = {routers} }}
            servers = {{ {servers}, net = '{far}', options = [{options}] }}
            workload = {{ kind = '{workload}', {pace} }}"
        );
        Outcome::of(Scenario::parse(Path::new("test.toml"), &text).unwrap(), 1)
    }

    /// The same, for a run in which every fault must strike and no rule may be broken.
    #[track_caller]
    pub(crate) fn run(&self, faults: &[&str]) -> Outcome {
        let outcome = self.try_run(faults);
        let report = &outcome.report;
        assert!(report.passed && report.faults.iter().all(|fault| fault.hits > 0), "{report}");
        outcome
    }
}

#[track_caller]
pub(crate) fn assert_between(low: f64, value: f64, high: f64) {
    // Times are whole nanoseconds, which a difference of two floating-point numbers is not quite.
    let value = (value * 1e9).round() / 1e9;
    assert!((low..=high).contains(&value), "{value} is not between {low} and {high}");
}

/// One server, which sends the message that `fault` is to drop. A quick grant has no completion AST.
pub(crate) fn servers_for(fault: &str) -> &'static str {
    match fault.contains("LDLM_CP_CALLBACK") {
        true => "count = 1, set = ['ldlm.namespaces.*.grant_wait_ms=0']",
        false => "count = 1",
    }
}
