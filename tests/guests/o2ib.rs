// SPDX-License-Identifier: GPL-2.0

//! LNet over Soft-RoCE between guests.

use crate::{
    routed::{self, NetKind},
    Lab, Needs, Test,
};
use anyhow::{ensure, Result};
use lustre_lab::qemu::Host;

pub(crate) const TESTS: &[Test] = &[
    ("o2ib::bulk_survives_device_removal_and_all_unloads", Needs::OnlyOurs, bulk_and_faults),
    ("o2ib::lustre_and_ours_ping_each_other", Needs::RealLustre, lustre_and_ours_ping_each_other),
    ("o2ib::lustres_lnetctl_configures_ours", Needs::RealLustre, lustres_lnetctl_configures_ours),
    ("o2ib::lustre_through_our_router", Needs::RealLustre, |lab| {
        routed::lustre_through_our_router(lab, &O2IB)
    }),
    ("o2ib::ours_through_a_lustre_router", Needs::RealLustre, |lab| {
        routed::ours_through_a_lustre_router(lab, &O2IB)
    }),
];

const O2IB: NetKind = NetKind {
    name: "o2ib",
    prepare: "modprobe rdma_rxe; cd /sys/class/net
        for device in eth*; do rdma link add rxe${device#eth} type rxe netdev $device; done",
};

fn configure(host: &mut Host) -> Result<()> {
    host.run(O2IB.prepare)?;
    host.run(
        "mkdir -p /etc/modprobe.d
        echo 'options lnet networks=o2ib(eth0)' >/etc/modprobe.d/lnet.conf",
    )
    .map(drop)
}

/// Waits for more operations to succeed, and checks that none has gone wrong.
fn await_progress(client: &mut Host) -> Result<()> {
    let collect = "cat /sys/kernel/debug/libcfs/events >>/tmp/events";
    let count = "$(grep -c 'op.end status=0' /tmp/events)";
    let before: u32 = client.run(&format!("{collect}; echo {count}"))?.trim().parse()?;
    client.wait_for(&format!("{collect}; [ {count} -ge {} ]", before + 10))?;
    let trouble = client.run("grep -E 'intact=0|op.end status=-' /tmp/events || true")?;
    ensure!(trouble.is_empty(), "{trouble}");
    Ok(())
}

/// Unloads `upper` and all below it, and checks that nothing of ours is left on the device.
fn unload(host: &mut Host, upper: &str) -> Result<()> {
    host.run(&format!("timeout 10 rmmod {upper} ldlm ptlrpc obdclass ko2iblnd ksocklnd lnet"))?;
    let left = host.run(
        "cat /sys/kernel/debug/libcfs/census; rdma resource show cm_id; rdma resource show mr",
    )?;
    ensure!(left == "timers=0 pages=0 sockets=0\n", "{left}");
    host.run("timeout 10 rmmod libcfs; timeout 10 rdma link delete rxe0").map(drop)
}

/// One story, as booting takes most of the time.
fn bulk_and_faults(lab: &Lab) -> Result<()> {
    let mut server = lab.rig.boot(&lab.ours, "server", &[(0, "10.0.0.1/24")])?;
    let mut client = lab.rig.boot(&lab.ours, "client", &[(0, "10.0.0.2/24")])?;
    let refusal = server.run(
        "modprobe lnet 'networks=o2ib(eth0)'; if lctl network up; then false; fi
        rmmod ko2iblnd lnet; dmesg",
    )?;
    ensure!(refusal.contains("o2ib: eth0 has no RDMA device"), "{refusal}");
    configure(&mut server)?;
    configure(&mut client)?;

    server.run("modprobe ost; lctl set_param obdfilter.start=lustre-OST0000")?;
    client.run(
        "modprobe libcfs event_buffer_kb=16384; modprobe lustre_workload
        lctl set_param 'osc.start=a-osc lustre-OST0000 10.0.0.1@o2ib'
        lctl set_param 'workload.start=private-write a-osc interval_ms=0'",
    )?;
    await_progress(&mut client)?;
    for host in [&mut client, &mut server] {
        ensure!(host.run("rdma resource show mr")?.contains("rxe0"), "no bulk was registered");
    }

    server.run("timeout 10 rdma link delete rxe0; dmesg | grep 'connection to 10.0.0.2@o2ib'")?;
    server.run(O2IB.prepare)?;
    await_progress(&mut client)?;

    // The server goes with traffic in flight, and the client while it dials a silent peer.
    unload(&mut server, "ost tgt osd")?;
    lab.rig.set_isolated(&server, true);
    client
        .wait_for("lctl ping 10.0.0.1@o2ib 1 || true; rdma resource show cm_id | grep -v LISTEN")?;
    unload(&mut client, "lustre_workload lov mdc osc")
}

fn lustre_and_ours_ping_each_other(lab: &Lab) -> Result<()> {
    let mut ours = lab.rig.boot(&lab.ours, "ours", &[(0, "10.0.0.1/24")])?;
    let mut lustre = lab.rig.boot(lab.lustre(), "lustre", &[(0, "10.0.0.2/24")])?;
    configure(&mut ours)?;
    configure(&mut lustre)?;
    // Lustre turns this depth down, and names its own.
    ours.run("modprobe ko2iblnd peer_credits=64; lctl network up")?;
    lustre.run("modprobe lnet; lctl network up")?;
    ensure!(ours.run("lctl ping 10.0.0.2@o2ib 60")?.contains("12345-10.0.0.2@o2ib"));

    // On a connection that Lustre makes, to a new incarnation that turns its depth down.
    ours.run(
        "lctl network down; rmmod ko2iblnd lnet; modprobe ko2iblnd peer_credits=4; lctl network up",
    )?;
    let answer = lustre.wait_for("lctl ping 10.0.0.1@o2ib")?;
    ensure!(answer.contains("10.0.0.1@o2ib"), "{answer}");
    Ok(())
}

fn lustres_lnetctl_configures_ours(lab: &Lab) -> Result<()> {
    let mut near = lab.rig.boot(&lab.ours, "near", &[(0, "10.0.0.1/24")])?;
    let mut router =
        lab.rig.boot(&lab.ours, "router", &[(0, "10.0.0.11/24"), (1, "10.0.1.11/24")])?;
    for host in [&mut near, &mut router] {
        host.run(O2IB.prepare)?;
    }
    router.run(
        "modprobe lnet 'networks=o2ib(eth0),o2ib1(eth1)' forwarding=enabled; lctl network up",
    )?;
    near.run("modprobe lnet")?;
    let mut theirs = |command: &str| near.run(&format!("chroot /peer lnetctl {command}"));
    theirs("lnet configure")?;
    theirs("net add --net o2ib --if eth0 --skip-mr-route-setup")?;
    theirs("route add --net o2ib1 --gateway 10.0.0.11@o2ib")?;
    for (command, expected) in [
        ("ping --timeout 60 10.0.1.11@o2ib1", "  - nid: 10.0.1.11@o2ib1\n"),
        ("net show -v", "nid: 10.0.0.1@o2ib\n            status: up\n"),
        ("route show", "net: o2ib1\n      gateway: 10.0.0.11@o2ib\n"),
    ] {
        let seen = theirs(command)?;
        ensure!(seen.contains(expected), "{command} lacks {expected:?}:\n{seen}");
    }
    Ok(())
}
