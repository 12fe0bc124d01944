// SPDX-License-Identifier: GPL-2.0

//! LNet over TCP between guests.

use crate::{
    routed::{self, NetKind},
    Lab, Needs, Test,
};
use anyhow::{ensure, Result};
use lustre_lab::qemu::Image;

pub(crate) const TESTS: &[Test] = &[
    ("tcp::two_of_ours_ping_each_other", Needs::OnlyOurs, two_of_ours_ping_each_other),
    ("tcp::lustre_and_ours_ping_each_other", Needs::RealLustre, lustre_and_ours_ping_each_other),
    ("tcp::lustre_through_our_router", Needs::RealLustre, |lab| {
        routed::lustre_through_our_router(lab, &TCP)
    }),
    ("tcp::lustre_client_through_our_router", Needs::RealLustre, |lab| {
        routed::lustre_client_to_our_servers(lab, &TCP)
    }),
    ("tcp::ours_through_a_lustre_router", Needs::RealLustre, |lab| {
        routed::ours_through_a_lustre_router(lab, &TCP)
    }),
    ("tcp::a_lost_carrier_is_pushed_to_ours", Needs::OnlyOurs, |lab| lost_carrier(lab, &lab.ours)),
    ("tcp::a_lost_carrier_is_pushed_to_lustre", Needs::RealLustre, |lab| {
        lost_carrier(lab, lab.lustre())
    }),
];

const TCP: NetKind = NetKind { name: "tcp", prepare: "" };

/// The router is pinged once, so its peer can learn of the changes only by being told.
fn lost_carrier(lab: &Lab, image: &Image) -> Result<()> {
    let mut peer = lab.rig.boot(image, "peer", &[(0, "10.0.0.2/24")])?;
    let mut router =
        lab.rig.boot(&lab.ours, "router", &[(0, "10.0.0.11/24"), (1, "10.0.1.11/24")])?;
    let rarely = "alive_router_check_interval=3600";
    router.run(&format!("modprobe lnet networks=tcp'(eth0)',tcp1'(eth1)' forwarding=enabled {rarely}; lctl network up"))?;
    peer.run(&format!(
        "modprobe lnet 'routes=\"tcp1 1 10.0.0.11@tcp\"' {rarely}; lctl network up"
    ))?;
    peer.wait_for("lctl ping 10.0.1.11@tcp1")?;
    for (has_carrier, state) in [(false, "down"), (true, "up")] {
        router.set_carrier(1, has_carrier)?;
        peer.wait_for(&format!(
            "grep -E '^tcp1 .* {state} 10.0.0.11@tcp' /sys/kernel/debug/lnet/routes"
        ))?;
    }
    Ok(())
}

fn ping_both_ways(lab: &Lab, other: &Image) -> Result<()> {
    let mut first = lab.rig.boot(&lab.ours, "first", &[(0, "10.0.0.1/24")])?;
    let mut second = lab.rig.boot(other, "second", &[(0, "10.0.0.2/24")])?;
    first.run("modprobe lnet; lctl network up")?;
    second.run("modprobe lnet; lctl network up")?;
    ensure!(first.run("lctl ping 10.0.0.2@tcp 60")?.contains("12345-10.0.0.2@tcp"));
    // On a connection that the other side makes.
    first.run("lctl network down; lctl network up")?;
    let answer = second.wait_for("lctl ping 10.0.0.1@tcp")?;
    ensure!(answer.contains("10.0.0.1@tcp"), "{answer}");
    Ok(())
}

fn two_of_ours_ping_each_other(lab: &Lab) -> Result<()> {
    ping_both_ways(lab, &lab.ours)
}

fn lustre_and_ours_ping_each_other(lab: &Lab) -> Result<()> {
    ping_both_ways(lab, lab.lustre())
}
