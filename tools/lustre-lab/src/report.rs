// SPDX-License-Identifier: GPL-2.0

//! The result of a run.

use crate::{
    checker::{self, Evictions, Violation},
    event::{Event, What},
    scenario::{Expect, Scenario},
    topology::{NodeId, Role},
};
use serde::Serialize;
use std::{
    collections::{BTreeSet, HashMap},
    fmt,
};

/// Violations beyond these are only counted, unless the report is JSON.
const SHOWN_VIOLATIONS: usize = 20;

/// The figures of a run up to the scenario's `duration`, and the violations of all of it.
#[derive(Serialize)]
pub struct Report {
    /// Whether the figures are simulated or measured on kernels.
    pub source: String,
    /// Whether there is no violation, and all that was expected holds.
    pub passed: bool,
    /// The evictions of any client.
    pub evictions: Vec<Eviction>,
    /// The operations that ended, of the clients that no fault named.
    pub operations: usize,
    /// Those of them that failed.
    pub app_errors: usize,
    /// How often the scenario's program has run, to its end. A failure counts among the `app_errors`.
    pub program_rounds: usize,
    /// The seconds that the longest of those rounds took.
    pub longest_round: f64,
    /// The seconds that the longest operation took, or an unfinished one had taken.
    pub longest_stall: f64,
    /// The most seconds from the end of a fault until a rail that was left is in use again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub longest_rail_return: Option<f64>,
    /// How often a node has left a rail, or a router.
    pub failovers: usize,
    /// The attempts at an RPC that timed out, on any node.
    pub timeouts: usize,
    /// The requests and ASTs that were sent again, for that reason or another.
    pub resends: usize,
    /// The pings that the clients have sent.
    pub pings: u64,
    /// How often a client has gone back to locks on an object that it was told to use without.
    pub returns_to_locks: usize,
    /// The scenario's faults, in order.
    pub faults: Vec<FaultResult>,
    /// Breaches of what must always hold.
    pub violations: Vec<Violation>,
    /// What `[expect]` asked for in vain.
    pub unmet: Vec<String>,
}

/// A target evicted a client.
#[derive(Serialize)]
#[allow(missing_docs)]
pub struct Eviction {
    pub at: f64,
    pub client: String,
    pub target: String,
    pub reason: String,
}

/// What a fault did.
#[derive(Serialize)]
pub struct FaultResult {
    /// Its kind.
    pub kind: &'static str,
    /// The messages that it dropped or delayed, or the nodes that it struck.
    pub hits: usize,
}

pub(crate) fn rounded(seconds: f64) -> f64 {
    (seconds * 1000.0).round() / 1000.0
}

fn longest_rail_return(scenario: &Scenario, history: &[Event]) -> Option<f64> {
    let end = scenario.duration.as_secs_f64();
    let events = history.iter().filter(|it| it.at.time < end);
    let mends = Vec::from_iter(events.clone().filter(|it| matches!(it.what, What::Rejoined)));
    let wait = |left: f64, back: f64| {
        let mended = mends.iter().map(|it| it.at.time).filter(|it| (left..=back).contains(it));
        mended.reduce(f64::max).map(|mended| rounded(back - mended))
    };
    let (mut left, mut waits) = (HashMap::new(), Vec::new());
    for Event { at, what } in events {
        match what {
            What::Rail { local, remote, is_up: false } => _ = left.insert((local, remote), at.time),
            What::Rail { local, remote, is_up: true } => {
                waits.extend(left.remove(&(local, remote)).and_then(|since| wait(since, at.time)));
            }
            _ => {}
        }
    }
    waits.into_iter().chain(left.values().filter_map(|&since| wait(since, end))).reduce(f64::max)
}

impl Report {
    /// Checks and sums up the `history` of a run of `scenario`.
    pub fn new(scenario: &Scenario, history: &[Event], source: String) -> Self {
        let mut report = Self {
            source,
            passed: false,
            evictions: Vec::new(),
            operations: 0,
            app_errors: 0,
            program_rounds: 0,
            longest_round: 0.0,
            longest_stall: 0.0,
            longest_rail_return: longest_rail_return(scenario, history),
            failovers: 0,
            timeouts: 0,
            resends: 0,
            pings: 0,
            returns_to_locks: 0,
            faults: scenario
                .faults
                .iter()
                .map(|fault| FaultResult { kind: fault.kind(), hits: 0 })
                .collect(),
            violations: checker::check(&scenario.topology, history),
            unmet: Vec::new(),
        };
        report.count_operations(scenario, history);
        report.count_faults_and_evictions(scenario, history);
        report.unmet = report.compare(&scenario.expect, scenario);
        report.passed = report.violations.is_empty() && report.unmet.is_empty();
        report
    }

    fn count_operations(&mut self, scenario: &Scenario, history: &[Event]) {
        let end = scenario.duration.as_secs_f64();
        let faults = scenario.faults.iter().filter(|it| !it.spares_a_rail(&scenario.topology));
        let named: BTreeSet<NodeId> = faults.flat_map(|fault| fault.nodes()).copied().collect();
        let (mut begun, mut longest) = (HashMap::new(), 0.0f64);
        for Event { at, what } in
            history.iter().filter(|it| it.at.time <= end && !named.contains(&it.at.node))
        {
            match what {
                What::OperationBegin => drop(begun.insert(at.node, at.time)),
                What::OperationEnd { status } => {
                    self.operations += 1;
                    self.app_errors += usize::from(*status != 0);
                    longest = longest.max(at.time - begun.remove(&at.node).unwrap_or(at.time));
                }
                _ => {}
            }
        }
        self.longest_stall =
            rounded(begun.values().fold(longest, |longest, since| longest.max(end - since)));
    }

    fn count_faults_and_evictions(&mut self, scenario: &Scenario, history: &[Event]) {
        let (topology, end) = (&scenario.topology, scenario.duration.as_secs_f64());
        let (owners, mut slowed_by) = (Evictions::new(topology, history), HashMap::new());
        for Event { at, what } in history {
            match what {
                What::Crashed(fault)
                | What::Frozen(fault)
                | What::Isolated(fault)
                | What::LinkDown(fault)
                | What::Stopped(fault)
                | What::Quiesced(fault)
                | What::Dropped { rule: fault, .. } => {
                    self.faults.get_mut(*fault).into_iter().for_each(|fault| fault.hits += 1);
                }
                What::Slowed(fault) => _ = slowed_by.insert(at.node, *fault),
                What::Delayed => slowed_by
                    .get(&at.node)
                    .into_iter()
                    .for_each(|&fault| self.faults[fault].hits += 1),
                What::RpcTimeout { .. } if at.time <= end => self.timeouts += 1,
                What::RpcResent | What::AstResent { .. } if at.time <= end => self.resends += 1,
                What::ProgramRound { status, seconds, .. } => {
                    self.longest_round = self.longest_round.max(rounded(*seconds));
                    self.program_rounds += 1;
                    self.app_errors += usize::from(*status != 0);
                }
                What::Rail { is_up: false, .. }
                | What::Route { is_up: false, .. }
                | What::Suspicion { is_suspect: true, .. } => {
                    self.failovers += usize::from((0.0..=end).contains(&at.time));
                }
                What::LockResumed => self.returns_to_locks += 1,
                What::Pings(count) => self.pings += u64::from(*count),
                // Real Lustre's client stays connected to it, but has nothing there to lose.
                What::ExportEvicted { target, .. } if target.ends_with("MGS") => {}
                What::ExportEvicted { target, client, reason } if at.time <= end => {
                    let owner = owners.owner(client);
                    // A metadata target has nothing on an object target to lose.
                    if owner.is_some_and(|node| topology.role(node).0 == Role::Server) {
                        continue;
                    }
                    let client = owner.map_or(client.clone(), |node| topology.name(node));
                    let (target, reason) = (target.clone(), reason.clone());
                    self.evictions.push(Eviction { at: rounded(at.time), client, target, reason });
                }
                _ => {}
            }
        }
    }

    fn compare(&self, expect: &Expect, scenario: &Scenario) -> Vec<String> {
        let mut unmet = Vec::new();
        let mut require =
            |key: &str, holds: Option<bool>, expected: &dyn fmt::Debug, seen: &dyn fmt::Debug| {
                if holds == Some(false) {
                    unmet.push(format!("{key}: expected {expected:?}, but got {seen:?}"));
                }
            };
        for (key, expected, seen) in [
            ("evictions", expect.evictions, self.evictions.len()),
            ("app_errors", expect.app_errors, self.app_errors),
            ("timeouts", expect.timeouts, self.timeouts),
            ("failovers", expect.failovers, self.failovers),
        ] {
            require(key, expected.map(|count| count == seen), &expected.unwrap_or(0), &seen);
        }
        let fewest_hits = self.faults.iter().map(|fault| fault.hits).min().unwrap_or(0);
        for (key, least, seen) in [
            ("min_operations", expect.min_operations, self.operations),
            ("min_returns_to_locks", expect.min_returns_to_locks, self.returns_to_locks),
            ("min_hits", expect.min_hits, fewest_hits),
        ] {
            require(key, least.map(|least| seen >= least), &least.unwrap_or(0), &seen);
        }
        for (key, most, seen) in [
            ("max_stall", expect.max_stall, self.longest_stall),
            ("max_round", expect.max_round, self.longest_round),
            (
                "max_rail_return",
                expect.max_rail_return,
                self.longest_rail_return.unwrap_or(f64::INFINITY),
            ),
        ] {
            let most = most.map(|most| most.as_secs_f64());
            require(key, most.map(|most| seen <= most), &most.unwrap_or(0.0), &seen);
        }
        let names = expect.evicted.iter().flatten().map(|&node| scenario.topology.name(node));
        let expected: BTreeSet<_> = names.collect();
        let seen: BTreeSet<_> =
            self.evictions.iter().map(|eviction| eviction.client.clone()).collect();
        require("evicted", expect.evicted.as_ref().map(|_| expected == seen), &expected, &seen);
        unmet
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { source, operations, app_errors, longest_stall, .. } = self;
        writeln!(f, "Result ({source})")?;
        writeln!(f, "  clients that no fault named: {operations} operations, {app_errors} failed, longest {longest_stall:.1} s")?;
        if self.program_rounds > 0 {
            let Self { program_rounds, longest_round, .. } = self;
            writeln!(
                f,
                "  the program on the mount: {program_rounds} rounds, longest {longest_round:.1} s"
            )?;
        }
        if self.returns_to_locks > 0 {
            writeln!(f, "  returns to locks after contention: {}", self.returns_to_locks)?;
        }
        if let Some(seconds) = self.longest_rail_return {
            writeln!(f, "  rails in use again after at most {seconds:.1} s")?;
        }
        writeln!(f, "  evictions: {}", self.evictions.len())?;
        for (number, FaultResult { kind, hits }) in (1..).zip(&self.faults) {
            writeln!(
                f,
                "  fault {number}, {kind}: {hits} hit{}",
                if *hits == 1 { "" } else { "s" }
            )?;
        }
        writeln!(f, "  violations: {}", self.violations.len())?;
        for Violation { rule, at, node, detail } in self.violations.iter().take(SHOWN_VIOLATIONS) {
            writeln!(f, "    {at:.3} s, {node}, {}: {detail}", rule.name())?;
        }
        self.unmet.iter().try_for_each(|unmet| writeln!(f, "  [expect] {unmet}"))?;
        f.write_str(if self.passed { "PASSED" } else { "FAILED" })
    }
}
