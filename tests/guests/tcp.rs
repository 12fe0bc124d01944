// SPDX-License-Identifier: GPL-2.0

//! LNet over TCP between guests.

use crate::{Lab, Needs, Test};
use anyhow::{ensure, Result};

pub(crate) const TESTS: &[Test] = &[
    ("tcp::two_of_ours_ping_each_other", Needs::OnlyOurs, two_of_ours_ping_each_other),
    ("tcp::lustre_and_ours_ping_each_other", Needs::RealLustre, lustre_and_ours_ping_each_other),
];

fn ping_both_ways(lab: &Lab, other: &lustre_lab::qemu::Image) -> Result<()> {
    let mut first = lab.rig.boot(&lab.ours, "first", &[(0, "10.0.0.1/24")])?;
    let mut second = lab.rig.boot(other, "second", &[(0, "10.0.0.2/24")])?;
    first.run("modprobe lnet; lctl network up")?;
    second.run("modprobe lnet; lctl network up")?;
    ensure!(first.run("lctl ping 10.0.0.2@tcp 60")?.contains("12345-10.0.0.2@tcp"));
    // On a connection that the other side makes.
    first.run("lctl network down; lctl network up")?;
    ensure!(second.wait_for("lctl ping 10.0.0.1@tcp")?.contains("12345-10.0.0.1@tcp"));
    Ok(())
}

fn two_of_ours_ping_each_other(lab: &Lab) -> Result<()> {
    ping_both_ways(lab, &lab.ours)
}

fn lustre_and_ours_ping_each_other(lab: &Lab) -> Result<()> {
    ping_both_ways(lab, lab.lustre())
}
