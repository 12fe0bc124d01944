// SPDX-License-Identifier: GPL-2.0

//! LNet over the software fabric between guests.

use crate::{Lab, Needs, Test};
use anyhow::{ensure, Result};

pub(crate) const TESTS: &[Test] =
    &[("gni::unloads_in_a_quiesce_and_with_a_dead_peer", Needs::OnlyOurs, unloads)];

const UNLOAD: &str = "timeout 10 modprobe -r";

fn unloads(lab: &Lab) -> Result<()> {
    let mut client = lab.rig.boot(&lab.ours, "client", &[(0, "10.0.0.27/24")])?;
    let mut server = lab.rig.boot(&lab.ours, "server", &[(0, "10.0.0.1/24")])?;
    server.run(
        "modprobe lnet networks=gni; modprobe ost; lctl set_param obdfilter.start=lustre-OST0000",
    )?;
    client.run("modprobe libcfs event_buffer_kb=4096; modprobe lnet networks=gni; modprobe lustre_workload")?;
    ensure!(client.run("lctl list_nids")? == "27@gni\n");
    client.run("lctl set_param 'osc.start=a-osc lustre-OST0000 1@gni' 'workload.start=private-write a-osc interval_ms=0'")?;
    client.wait_for("grep 'op.end status=0' /sys/kernel/debug/libcfs/events")?;

    server.run("echo quiesce >/sys/fs/kgnilnd/control; dmesg | grep 'LNet: Quiesce start: hardware quiesce'")?;
    server.run(&format!("{UNLOAD} ost kgnilnd lnet; ! grep libcfs /proc/modules"))?;
    drop(server);
    client
        .run(&format!("{UNLOAD} lustre_workload kgnilnd lnet; ! grep libcfs /proc/modules"))
        .map(drop)
}
