// SPDX-License-Identifier: GPL-2.0

//! The parsers of configuration strings and of users' files.

use crate::edit::{edited_text, Edit};
use libcfs::net::Interface;
use lnet::config::{parse_ip2nets, parse_networks, parse_routes};
use lustre_lab::scenario::Scenario;
use std::{net::Ipv4Addr, path::Path};
use tune::{input::Text, modprobe::File};

fn takes_ip2nets(text: &str) -> bool {
    let address = Ipv4Addr::new(10, 0, 2, 5).into();
    let name = libcfs::text!("eth0").unwrap();
    parse_ip2nets(text, &[Interface { name, address, prefix_len: 8, has_carrier: true }]).is_ok()
}

fn takes_modprobe_file(text: &str) -> bool {
    File::parse(Path::new("a.conf"), Text::new(text)).flaws.is_empty()
}

/// A valid text, and whether its parser takes what is made of that.
type Parser = (&'static str, fn(&str) -> bool);

const PARSERS: [Parser; 7] = [
    ("tcp0(eth0),o2ib3(ib0),gni", |it| parse_networks(it).is_ok()),
    ("tcp1 2 10.0.[1-9/2,12].1@tcp:3; o2ib [1-4]@gni # far", |it| parse_routes(it).is_ok()),
    ("tcp(eth0) 10.0.[0-8/2].*; o2ib1 192.168.*.* 10.1.1.1", takes_ip2nets),
    ("192.0.2.1@o2ib12", |it| it.parse::<lnet::Nid>().is_ok()),
    ("192.0.2.1@tcp,7@gni:192.0.2.2@tcp:/lustre", |it| mgc::parse_source(it).is_ok()),
    (include_str!("../../packaging/modprobe.d/router.conf"), takes_modprobe_file),
    (include_str!("../scenarios/large/router-failures.toml"), |it| {
        Scenario::parse(Path::new("a.toml"), it).is_ok()
    }),
];

pub(crate) fn run(input: &[u8]) -> bool {
    let (variant, edits) = Edit::parse_all(input);
    let (original, takes) = PARSERS[variant % PARSERS.len()];
    !takes(&edited_text(original, &edits))
}

#[test]
fn the_originals_are_valid() {
    PARSERS.iter().for_each(|(original, takes)| assert!(takes(original), "{original}"));
}
