// SPDX-License-Identifier: GPL-2.0

//! `lnetctl`, run against simulated machines.

mod changes;
mod faults;
mod import;
mod peers;
mod requests;
mod site_files;

use super::bench::Bench;
use clap::Parser;
use libcfs::{
    control::{Caller, Message, Request},
    host::Machine,
};
use lnetctl::{Command, Kernel, Refused};

const FAR: &str = "10.32.0.1@tcp1";

struct Simulated<'a>(&'a Machine, Caller);

impl Kernel for Simulated<'_> {
    fn request(&self, request: Request<'_>) -> anyhow::Result<Vec<Message>> {
        let answer = self.0.netlink("lnet", self.1, request);
        let answer = answer.map_err(|it| {
            assert!(it.reason.len() < 120, "far more than netlink carries: {}", it.reason);
            Refused { status: it.error.status(), reason: it.reason.to_string() }
        });
        Ok(answer?.into_iter().collect())
    }

    fn parameter(&self, name: &str) -> anyhow::Result<String> {
        Ok(self.0.read(&format!("/sys/module/lnet/parameters/{name}"))?)
    }

    fn set_parameter(&self, name: &str, value: &str) -> anyhow::Result<()> {
        Ok(self.0.write(&format!("/sys/module/lnet/parameters/{name}"), value).map(drop)?)
    }

    fn addresses_of(&self, host: &str) -> anyhow::Result<Vec<std::net::IpAddr>> {
        anyhow::ensure!(host == "far", "it is not known");
        Ok(vec!["fd00::a20:1".parse()?, "10.32.0.1".parse()?])
    }
}

/// All that the command prints; as an error if it fails.
fn try_as(caller: Caller, machine: &Machine, line: &str) -> Result<String, String> {
    let command = Command::try_parse_from(["lnetctl"].into_iter().chain(line.split(' ')));
    let (mut out, mut notes) = (Vec::new(), Vec::new());
    let result = command.unwrap().run(&Simulated(machine, caller), &mut out, &mut notes);
    let printed = String::from_utf8([out, notes].concat()).unwrap();
    result.map_err(|error| format!("{printed}{error:#}")).map(|()| printed)
}

fn attempt(machine: &Machine, line: &str) -> Result<String, String> {
    try_as(Caller::Administrator, machine, line)
}

/// Runs the commands between the semicolons.
#[track_caller]
pub(crate) fn run(machine: &Machine, lines: &str) -> String {
    lines.split("; ").map(|line| attempt(machine, line).unwrap()).collect()
}

#[track_caller]
fn assert_refused(machine: &Machine, line: &str, cause: &str) {
    let message = attempt(machine, line).unwrap_err();
    assert!(message.contains(cause), "{line}: {message}");
}

/// The number after the first `key` that the command prints.
#[track_caller]
fn value(machine: &Machine, line: &str, key: &str) -> i64 {
    let printed = run(machine, line);
    printed.split_once(&format!(" {key}: ")).unwrap().1.lines().next().unwrap().parse().unwrap()
}

fn node(bench: &Bench, addresses: &[&str], commands: &str) -> Machine {
    let machine = bench.machine(addresses, &[], "lnet");
    run(&machine, &format!("lnet configure; {commands}"));
    machine
}

/// A node, a router and the node [`FAR`].
fn chain(bench: &Bench) -> [Machine; 3] {
    let wiring = "net add -n tcp -i eth0; net add -n tcp1 -i eth1; set routing 1";
    let router = node(bench, &["10.16.1.1", "10.32.1.1"], wiring);
    let near = node(bench, &["10.16.0.1"], "net add -n tcp; route add -n tcp1 -g 10.16.1.1@tcp");
    let far = node(bench, &["10.32.0.1"], "net add -n tcp1; route add -n tcp -g 10.32.1.1@tcp1");
    bench.pass(1);
    [near, router, far]
}

fn reaches(machine: &Machine, nid: &str) -> bool {
    attempt(machine, &format!("ping {nid}")).is_ok()
}

/// Takes LNet down, and checks that nothing of it stays behind.
#[track_caller]
fn assert_leaves_nothing(machine: &Machine) {
    run(machine, "lnet unconfigure");
    let left = super::bench::events(machine, "left").pop().unwrap().1;
    assert_eq!(left, "left credits=0 buffers=0 descriptors=0 messages=0");
    let lnet =
        machine.enter(|| std::sync::Arc::downgrade(&libcfs::module::find::<lnet::Lnet>().unwrap()));
    machine.rmmod("ksocklnd").and(machine.rmmod("lnet")).unwrap();
    assert_eq!(lnet.strong_count(), 0);
    let census = machine.read("/sys/kernel/debug/libcfs/census").unwrap();
    assert_eq!(census, "timers=0 pages=0 sockets=0\n");
}

/// Sends `count` PUTs of 1 MiB, which nobody awaits.
fn flood(machine: &Machine, to: &str, count: usize) {
    machine.enter(|| {
        for _ in 0..count {
            let payload = libcfs::payload::Buffer::pages(1 << 20).unwrap().freeze().unwrap();
            let aim = lnet::wire::Aim { portal: 40, match_bits: 7, offset: 0 };
            let put = lnet::Put { from: None, via: None, to: to.parse().unwrap(), aim, payload };
            lnet::Lnet::put(&libcfs::module::find().unwrap(), put, None).unwrap();
        }
    });
}
