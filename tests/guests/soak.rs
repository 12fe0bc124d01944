// SPDX-License-Identifier: GPL-2.0

//! Half an hour of faults, in which no node's memory grows.

use crate::{timings::load, Lab, Needs, Test};
use anyhow::{ensure, Context, Result};
use lustre_lab::{
    cluster::Cluster,
    qemu::{Guests, Image},
    report::Report,
    run::run,
};
use std::time::Duration;

pub(crate) const TESTS: &[Test] = &[("soak::half_an_hour", Needs::Patience, soak)];

/// Seconds of the run. Both are clear of the faults, and the least within each is compared.
const EARLY: [u64; 2] = [150, 300];
const LATE: [u64; 2] = [1650, 1800];
/// A leak of 1 KiB for each operation would exceed it on the server.
const ALLOWED_GROWTH_KIB: u64 = 2048;

fn soak(_: &Lab) -> Result<()> {
    let scenario = load("large/soak")?;
    let mut guests = Guests::new(Image::find()?, &scenario.topology, None)?;
    guests.watch_memory(Duration::from_secs(15));
    let history = run(&scenario, &mut guests, &mut |_| {})?;
    let report = Report::new(&scenario, &history, guests.description());
    println!("\n{report}");
    let mut is_flat = true;
    for node in scenario.topology.all_nodes() {
        let least = |[from, to]: [u64; 2]| {
            let samples = guests.memory_samples().iter().filter(|it| it.node == node);
            let within = samples.filter(|it| (from..to).contains(&it.at.as_secs()));
            within.map(|it| it.kernel_kib).min().context("memory was not sampled")
        };
        let (early, late) = (least(EARLY)?, least(LATE)?);
        println!("{}: kernel memory from {early} to {late} KiB", scenario.topology.name(node));
        is_flat &= late <= early + ALLOWED_GROWTH_KIB;
    }
    ensure!(report.passed, "the scenario has failed");
    ensure!(is_flat, "memory has grown");
    Ok(())
}
