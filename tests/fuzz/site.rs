// SPDX-License-Identifier: GPL-2.0

//! A simulated file system, which has to go on working and to unload whatever it is fed.

use libcfs::{
    error::Result,
    host::{Machine, World},
    time::seconds,
};
use lustre_lab::{cluster::EVENTS, MODULES};
use std::net::Ipv4Addr;

pub(crate) const NETS: [&str; 3] = ["tcp", "gni", "o2ib"];

pub(crate) struct Site {
    /// It has all the targets.
    pub(crate) server: Machine,
    net: &'static str,
    pub(crate) world: World,
}

/// Writes to a control file.
pub(crate) fn tell(machine: &Machine, file: &str, text: &str) -> Result {
    machine.write(&format!("/sys/fs/lustre/{file}"), text).map(drop)
}

fn boot(world: &World, net: &str, number: u8, modules: &[&str]) -> Machine {
    let machine = world.add_machine(&[Ipv4Addr::new(10, 16, 0, number)]);
    machine.add_option("libcfs", "event_buffer_kb", "4096");
    machine.add_option("lnet", "networks", &format!("{net}(eth0)"));
    modules.iter().for_each(|module| machine.modprobe(module).unwrap());
    machine
}

impl Site {
    pub(crate) fn new(net: &'static str) -> Self {
        let world = World::new(0, MODULES);
        Self { server: boot(&world, net, 1, &["ost", "mdt", "mgs"]), net, world }
    }

    pub(crate) fn nid(&self) -> String {
        format!("{}1@{}", if self.net == "gni" { "" } else { "10.16.0." }, self.net)
    }

    pub(crate) fn pass(&self, count: u32) {
        self.world.run_for(seconds(count));
    }

    pub(crate) fn start_targets(&self) -> Result {
        let nid = self.nid();
        [
            ("obdfilter/start", "lustre-OST0000 /srv/lustre/ost"),
            ("mdt/start", "lustre-MDT0000 /srv/lustre/mdt"),
            ("osc/start", &format!("lustre-OST0000-osc-MDT0000 lustre-OST0000 {nid}")),
            ("mdt/lustre-MDT0000/add_ost", "0 lustre-OST0000-osc-MDT0000"),
            ("mgs/start", &format!("lustre lustre-MDT0000 {nid} lustre-OST0000 {nid}")),
        ]
        .into_iter()
        .try_for_each(|(file, text)| tell(&self.server, file, text))
    }

    /// A client that works on metadata, and on data that it shares with the others.
    pub(crate) fn client(&self, number: u8) -> Machine {
        let (client, nid) =
            (boot(&self.world, self.net, number, &["lustre_workload", "mgc"]), self.nid());
        tell(&client, "mdc/start", &format!("a-mdc lustre-MDT0000 {nid}")).unwrap();
        tell(&client, "osc/start", &format!("a-osc lustre-OST0000 {nid}")).unwrap();
        for plan in ["create a-mdc", "shared-write a-osc glimpse=1 kib=8"] {
            tell(&client, "workload/start", &format!("{plan} client={number} interval_ms=500"))
                .unwrap();
        }
        client
    }

    /// A client that comes now can write and sync an object of its own.
    pub(crate) fn assert_serves(&self) {
        let client = boot(&self.world, self.net, 99, &["lustre_workload"]);
        tell(&client, "osc/start", &format!("a-osc lustre-OST0000 {}", self.nid())).unwrap();
        for operation in ["write 0 1 7", "sync"] {
            tell(&client, "workload/probe", &format!("a-osc/987654321 {operation}")).unwrap();
            self.pass(10);
            let events = client.read(EVENTS).unwrap();
            assert!(
                events.contains("probe.end status=0"),
                "{operation} has not succeeded: {events}"
            );
        }
    }
}

/// Reads every file, and then unloads the modules, which have to leave nothing behind.
pub(crate) fn assert_unloads(machine: &Machine) {
    machine.files().iter().for_each(|file| drop(machine.read(file)));
    for module in MODULES[1..].iter().rev().filter(|it| machine.lsmod().contains(&it.name)) {
        if ["kgnilnd", "ko2iblnd", "ksocklnd"].contains(&module.name) {
            _ = machine.write("/sys/kernel/debug/lnet/network", "down");
        }
        machine.rmmod(module.name).unwrap_or_else(|error| panic!("{}: {error}", module.name));
    }
    let census = machine.read("/sys/kernel/debug/libcfs/census").unwrap();
    assert_eq!(census, "timers=0 pages=0 sockets=0\n");
}

/// Whether anything in its log is an error, but for `ENOTCONN`, which any restart can cause.
pub(crate) fn has_complained(machine: &Machine) -> bool {
    machine
        .take_log()
        .iter()
        .any(|(_, line)| line.contains("Error") && !line.ends_with("rc = -107"))
}
