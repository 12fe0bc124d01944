// SPDX-License-Identifier: GPL-2.0

//! Giving a guest's interfaces their addresses.

use super::agent::execute;
use anyhow::{Context, Result};
use std::{fs, net::IpAddr};

/// The routing table of `eth0`.
const FIRST_TABLE: usize = 100;

fn ip(command: &str) -> Result<()> {
    execute("busybox", &Vec::from_iter(["ip"].into_iter().chain(command.split(' ')))).map(drop)
}

/// The address of a text such as `10.0.0.1/24`, and the bits of its subnet.
fn parse(text: &str) -> Result<(IpAddr, u128)> {
    let (address, prefix) = text.split_once('/').context("an address has no prefix")?;
    let (address, prefix): (IpAddr, u32) = (address.parse()?, prefix.parse()?);
    let subnet = match address {
        IpAddr::V4(it) => u128::from(it.to_bits()) >> (32 - prefix),
        IpAddr::V6(it) => it.to_bits() >> (128 - prefix),
    };
    Ok((address, subnet))
}

/// `eth0` gets the first.
pub(super) fn assign(texts: &[String]) -> Result<()> {
    let parsed = texts.iter().map(|text| parse(text)).collect::<Result<Vec<_>>>()?;
    for (index, (text, &(address, subnet))) in texts.iter().zip(&parsed).enumerate() {
        let (device, family) = (format!("eth{index}"), if address.is_ipv6() { 6 } else { 4 });
        let set = |name, value| {
            fs::write(format!("/proc/sys/net/ipv{family}/conf/{device}/{name}"), value)
        };
        if address.is_ipv6() {
            // Otherwise the address could not be used for its first seconds.
            set("accept_dad", "0")?;
            set("disable_ipv6", "0")?;
        }
        ip(&format!("address add {text} dev {device}"))?;
        ip(&format!("link set {device} up"))?;
        // Left to itself, Linux would use one interface for all addresses in a subnet.
        if parsed.iter().filter(|it| it.1 == subnet).count() > 1 {
            let table = FIRST_TABLE + index;
            ip(&format!("-{family} route add default dev {device} table {table}"))?;
            ip(&format!("-{family} rule add from {address} table {table}"))?;
            if address.is_ipv4() {
                set("arp_ignore", "1")?;
                set("arp_announce", "2")?;
            }
        }
    }
    Ok(())
}
