// SPDX-License-Identifier: GPL-2.0

//! One of our routers between real Lustre's nodes, and a real router between ours.

use crate::{lustre_ost, mount::start_servers, Lab};
use anyhow::{ensure, Result};
use lustre_lab::qemu::{Drive, Host};

/// The clients' side of the router, and the servers'.
const CLIENT: (usize, &str) = (0, "10.0.0.2/24");
const ROUTER: [(usize, &str); 2] = [(0, "10.0.0.11/24"), (1, "10.0.1.11/24")];
const SERVER: (usize, &str) = (1, "10.0.1.1/24");

/// A type of net, which is used on both sides of the router.
pub(crate) struct NetKind {
    /// Such as `tcp`.
    pub(crate) name: &'static str,
    /// A script that prepares the devices of a guest.
    pub(crate) prepare: &'static str,
}

impl NetKind {
    fn configure(&self, host: &mut Host, options: &str) -> Result<()> {
        let options = options.replace("NET", self.name);
        host.run(self.prepare)?;
        host.run(&format!(
            "mkdir -p /etc/modprobe.d; echo 'options lnet {options}' >/etc/modprobe.d/lnet.conf"
        ))
        .map(drop)
    }

    fn configure_all(&self, [client, router, server]: [&mut Host; 3]) -> Result<()> {
        let buffers = "large_router_buffers=256 small_router_buffers=4096";
        self.configure(
            router,
            &format!("networks=\"NET(eth0),NET1(eth1)\" forwarding=enabled {buffers}"),
        )?;
        self.configure(client, "networks=NET(eth0) routes=\"NET1 10.0.0.11@NET\"")?;
        self.configure(server, "networks=NET1(eth0) routes=\"NET 10.0.1.11@NET1\"")
    }

    fn server_nid(&self) -> String {
        format!("10.0.1.1@{}1", self.name)
    }
}

fn routed_bytes(router: &mut Host) -> Result<u64> {
    Ok(router.run("cut -d ' ' -f 10 /sys/kernel/debug/lnet/stats")?.trim().parse()?)
}

/// A real client mounts a real server, and writes and reads 256 MiB.
pub(crate) fn lustre_through_our_router(lab: &Lab, net: &NetKind) -> Result<()> {
    let mut client = lab.rig.boot(lab.lustre(), "client", &[CLIENT])?;
    let mut router = lab.rig.boot(&lab.ours, "router", &ROUTER)?;
    let mut server = lab.rig.boot(lab.lustre(), "server", &[SERVER])?;
    net.configure_all([&mut client, &mut router, &mut server])?;
    router.run("modprobe lnet; lctl network up")?;
    let nid = net.server_nid();
    lustre_ost::start_targets(&mut server, &nid)?;
    lustre_ost::mount(&mut client, &nid)?;
    client.run("head -c 256M /dev/urandom >/tmp/data")?;
    client.run("dd if=/tmp/data of=/mnt/lustre/data bs=1M conv=fsync")?;
    client
        .run("lctl set_param ldlm.namespaces.*.lru_size=clear; cmp /tmp/data /mnt/lustre/data")?;
    ensure!(routed_bytes(&mut router)? >= 512 << 20, "the data did not cross the router twice");
    // With both ends still connected.
    router.run(
        "timeout 10 sh -c 'lctl network down; modprobe -r $(ls /sys/module | grep -x \"k.*lnd\")'",
    )?;
    Ok(())
}

/// A real client mounts our servers, and writes, truncates and reads a striped file.
/// This needs nothing of Lustre but its client.
pub(crate) fn lustre_client_to_our_servers(lab: &Lab, net: &NetKind) -> Result<()> {
    let mut client = lab.rig.boot(lab.lustre(), "client", &[CLIENT])?;
    let mut router = lab.rig.boot(&lab.ours, "router", &ROUTER)?;
    let mut server = lab.rig.boot(&lab.ours, "server", &[SERVER])?;
    net.configure_all([&mut client, &mut router, &mut server])?;
    router.run("modprobe lnet; lctl network up")?;
    start_servers(&mut server, &Drive::new()?, &net.server_nid())?;
    lustre_ost::mount(&mut client, &net.server_nid())?;
    client.run(
        "head -c 33M /dev/urandom >/tmp/data; dd if=/tmp/data of=/mnt/lustre/data bs=1M conv=fsync
        truncate -s 32M /tmp/data /mnt/lustre/data; [ $(lfs getstripe -c /mnt/lustre/data) = 2 ]
        lctl set_param ldlm.namespaces.*.lru_size=clear; cmp /tmp/data /mnt/lustre/data
        umount /mnt/lustre; if dmesg | grep LustreError; then false; fi",
    )?;
    ensure!(routed_bytes(&mut router)? >= 64 << 20, "the data did not cross the router twice");
    Ok(())
}

/// Two of our clients contend for a lock on our server, and read their data back.
pub(crate) fn ours_through_a_lustre_router(lab: &Lab, net: &NetKind) -> Result<()> {
    let mut client = lab.rig.boot(&lab.ours, "client", &[CLIENT])?;
    let mut router = lab.rig.boot(lab.lustre(), "router", &ROUTER)?;
    let mut server = lab.rig.boot(&lab.ours, "server", &[SERVER])?;
    net.configure_all([&mut client, &mut router, &mut server])?;
    router.run("modprobe lnet; lnetctl lnet configure --all")?;
    server.run("modprobe ost; lctl set_param obdfilter.start=lustre-OST0000")?;
    let nid = net.server_nid();
    client.run(&format!(
        "modprobe libcfs event_buffer_kb=16384; modprobe lustre_workload
        lctl set_param 'osc.start=a-osc lustre-OST0000 {nid}' 'osc.start=b-osc lustre-OST0000 {nid}'
        lctl set_param 'workload.start=shared-write a-osc interval_ms=0'
        lctl set_param 'workload.start=shared-write b-osc interval_ms=0 client=1'"
    ))?;
    client.wait_for("cat /sys/kernel/debug/libcfs/events >>/tmp/events; [ $(grep -c 'op.end status=0' /tmp/events) -ge 100 ]")?;
    let trouble = client.run("grep -E 'intact=0|status=-|import.evicted' /tmp/events || true")?;
    ensure!(trouble.is_empty(), "{trouble}");
    ensure!(routed_bytes(&mut router)? > 100 * 8192, "the data did not cross the router");
    Ok(())
}
