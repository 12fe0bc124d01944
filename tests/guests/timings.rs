// SPDX-License-Identifier: GPL-2.0

//! Times that scenarios must keep on real kernels. They need a host that has nothing else to do.

use crate::{Lab, Needs, Test};
use anyhow::{ensure, Result};
use lustre_lab::{
    cluster::Cluster,
    qemu::{Guests, Image},
    report::Report,
    run::run,
    scenario::Scenario,
    sim::Simulation,
};
use std::path::Path;

pub(crate) const TESTS: &[Test] = &[
    ("timings::router_failures_over_tcp", Needs::IdleHost, |_| router_failures("tcp")),
    ("timings::router_failures_over_gni", Needs::IdleHost, |_| router_failures("gni")),
    ("timings::the_simulator_agrees", Needs::IdleHost, the_simulator_agrees),
];

const RUNS: usize = 5;

pub(crate) fn load(name: &str) -> Result<Scenario> {
    let scenarios = Path::new(env!("CARGO_MANIFEST_DIR")).join("../scenarios");
    Ok(Scenario::load(&scenarios.join(format!("{name}.toml")))?)
}

fn report(scenario: &Scenario, cluster: &mut dyn Cluster) -> Result<Report> {
    let history = run(scenario, cluster, &mut |_| {})?;
    let report = Report::new(scenario, &history, cluster.description());
    ensure!(report.violations.is_empty(), "{report}");
    Ok(report)
}

pub(crate) fn on_kernels(scenario: &Scenario) -> Result<Report> {
    report(scenario, &mut Guests::new(Image::find()?, &scenario.topology, None)?)
}

/// One run in five may miss its `max_stall`, as the host can starve a guest.
fn router_failures(nets: &str) -> Result<()> {
    println!();
    for failure in ["router-silent", "far-carrier", "far-silent"] {
        let scenario = load(&format!("failover/{failure}-{nets}"))?;
        let reports = (0..RUNS).map(|_| on_kernels(&scenario)).collect::<Result<Vec<_>>>()?;
        let stalls: Vec<_> = reports.iter().map(|report| report.longest_stall).collect();
        println!("{failure:14} longest stalls {stalls:.1?}");
        ensure!(reports.iter().all(|it| it.app_errors == 0 && it.evictions.is_empty()));
        ensure!(
            reports.iter().filter(|report| !report.passed).count() <= 1,
            "{failure} is too slow"
        );
    }
    Ok(())
}

fn the_simulator_agrees(_: &Lab) -> Result<()> {
    println!("\n{:26}{:9}{:>10}{:>9}", "scenario", "evicted", "simulated", "kernels");
    for name in ["demo", "dead-holder", "reported-death", "lost-ast-without-resend", "ping-evictor"]
    {
        let scenario = load(name)?;
        let simulated = report(&scenario, &mut Simulation::new(&scenario.topology, 0))?.evictions;
        let measured = on_kernels(&scenario)?.evictions;
        let ([simulated], [measured]) = (&simulated[..], &measured[..]) else {
            anyhow::bail!("{name}: {} and {} evictions", simulated.len(), measured.len());
        };
        println!("{name:26}{:9}{:10.1}{:9.1}", measured.client, simulated.at, measured.at);
        ensure!((&simulated.client, &simulated.reason) == (&measured.client, &measured.reason));
        ensure!((simulated.at - measured.at).abs() <= (simulated.at / 5.0).max(3.0));
    }
    Ok(())
}
