// SPDX-License-Identifier: GPL-2.0

//! Damages the requests of `lnetctl` on their way to LNet.

use crate::{edit::Edit, site::assert_unloads};
use clap::Parser;
use libcfs::{
    control::{Caller, Message, Request},
    host::{Machine, World},
};
use lnetctl::{Command, Kernel, Refused};
use lustre_lab::MODULES;
use std::{io, net::Ipv4Addr};

const COMMANDS: [&str; 16] = [
    "lnet configure",
    "net add -n tcp -i eth0",
    "net add -n tcp1 -i eth1",
    "set routing 1",
    "set small_buffers 600",
    "route add -n o2ib -g 10.16.1.1@tcp --hop 2 --priority 3",
    "fault drop add -s *@tcp -d 10.16.0.4@tcp -r 3",
    "ping 10.16.0.9@tcp",
    "ping 0@lo",
    "net show -n tcp -v",
    "peer show -v",
    "route show -v",
    "stats show",
    "export",
    "route del -n o2ib -g 10.16.1.1@tcp",
    "net del -n tcp1",
];

struct Damaging<'a>(&'a Machine, Vec<Edit>);

impl Kernel for Damaging<'_> {
    fn request(&self, request: Request<'_>) -> anyhow::Result<Vec<Message>> {
        let mut attributes = request.attributes.to_vec();
        self.1.iter().for_each(|edit| edit.overwrite(&mut attributes));
        let damaged = Request { attributes: &attributes, ..request };
        let answer = self.0.netlink("lnet", Caller::Administrator, damaged);
        let refused = |it: libcfs::control::Refusal| Refused {
            status: it.error.status(),
            reason: it.reason.to_string(),
        };
        Ok(answer.map_err(refused)?.into_iter().collect())
    }

    fn parameter(&self, name: &str) -> anyhow::Result<String> {
        Ok(self.0.read(&format!("/sys/module/lnet/parameters/{name}"))?)
    }

    fn set_parameter(&self, name: &str, value: &str) -> anyhow::Result<()> {
        Ok(self.0.write(&format!("/sys/module/lnet/parameters/{name}"), value).map(drop)?)
    }

    fn addresses_of(&self, host: &str) -> anyhow::Result<Vec<std::net::IpAddr>> {
        anyhow::bail!("no command here names a host, such as {host}")
    }
}

pub(crate) fn run(input: &[u8]) -> bool {
    let (world, (_, edits)) = (World::new(0, MODULES), Edit::parse_all(input));
    let machine = world.add_machine(&[16, 32].map(|net| Ipv4Addr::new(10, net, 0, 1)));
    machine.modprobe("lnet").unwrap();
    let mut is_refused = false;
    for (index, line) in COMMANDS.into_iter().enumerate() {
        let edits = edits.iter().copied().filter(|it| it.place % COMMANDS.len() == index).collect();
        let command = Command::try_parse_from(["lnetctl"].into_iter().chain(line.split(' ')));
        let outcome =
            command.unwrap().run(&Damaging(&machine, edits), &mut io::sink(), &mut io::sink());
        // That node does not exist.
        if let (Err(error), false) = (outcome, line.contains("10.16.0.9")) {
            assert!(input.len() > Edit::LEN, "{line} fails although it is whole: {error:#}");
            is_refused = true;
        }
    }
    _ = machine.write("/sys/kernel/debug/lnet/network", "down");
    assert_unloads(&machine);
    is_refused
}

#[test]
fn the_originals_are_valid() {
    assert!(!run(&[]));
}
