// SPDX-License-Identifier: GPL-2.0

//! Every module unloads within 10 s, with traffic in flight and with dead peers.

use crate::{Lab, Needs, Test};
use anyhow::{ensure, Result};
use lustre_lab::qemu::Host;

pub(crate) const TESTS: &[Test] =
    &[("unload::over_gni_and_tcp", Needs::OnlyOurs, over_gni_and_tcp)];

fn unload(host: &mut Host, modules: &str) -> Result<()> {
    host.run(&format!("timeout 10 sh -ec '{modules}'; ! grep -E '^(lnet|k.*lnd) ' /proc/modules"))
        .map(drop)
}

fn over_gni_and_tcp(lab: &Lab) -> Result<()> {
    let mut client = lab.rig.boot(&lab.ours, "client", &[(0, "10.0.0.27/24")])?;
    let mut router =
        lab.rig.boot(&lab.ours, "router", &[(0, "10.0.0.1/24"), (1, "10.0.1.1/24")])?;
    let mut server = lab.rig.boot(&lab.ours, "server", &[(1, "10.0.1.2/24")])?;
    router
        .run("modprobe lnet 'networks=gni(eth0),tcp(eth1)' forwarding=enabled; lctl network up")?;
    server.run("modprobe lnet 'routes=\"gni 10.0.1.1\"'; modprobe ost; lctl set_param obdfilter.start=fs-OST0000")?;
    client.run("modprobe libcfs event_buffer_kb=4096; modprobe lnet networks=gni 'routes=\"tcp 1@gni\"'; modprobe lustre_workload")?;
    ensure!(client.run("lctl list_nids")? == "27@gni\n");
    for name in ["a-osc", "b-osc"] {
        client.run(&format!("lctl set_param 'osc.start={name} fs-OST0000 10.0.1.2' 'workload.start=shared-write {name} interval_ms=0'"))?;
    }
    client.wait_for("grep 'op.end status=0' /sys/kernel/debug/libcfs/events")?;

    // The router goes with messages held in it, and the others then find it dead.
    router.run("echo quiesce >/sys/fs/kgnilnd/control; dmesg | grep 'LNet: Quiesce start: hardware quiesce'")?;
    lab.rig.set_isolated(&router, true);
    unload(&mut router, "lctl network down; rmmod kgnilnd ksocklnd lnet")?;
    unload(&mut server, "rmmod ost tgt osd ldlm ptlrpc ksocklnd lnet")?;
    unload(&mut client, "rmmod lustre_workload lov mdc osc ldlm ptlrpc kgnilnd ksocklnd lnet")
}
