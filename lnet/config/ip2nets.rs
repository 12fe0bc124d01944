// SPDX-License-Identifier: GPL-2.0

//! `ip2nets=`: rules of the form `net[(interface)] pattern ...` that choose nets by IP address.

use super::{entries, expand::numbers, split_outside_brackets, Mistake, NetSpec};
use crate::nid::decimal;
use libcfs::{net::Interface, prelude::*};

pub(crate) const NO_MATCH: &str = "no rule matches an address of this node";

/// The nets of the rules that match one of `devices`. The first rule for a net wins.
pub fn parse_ip2nets(text: &str, devices: &[Interface]) -> Result<Vec<NetSpec>, Mistake> {
    let mut specs: Vec<NetSpec> = Vec::new();
    for rule in entries(text) {
        let mut words = split_outside_brackets(rule, char::is_whitespace);
        let listed = NetSpec::parse(words.next().unwrap_or(rule))?;
        let mut patterns = words.peekable();
        if patterns.peek().is_none() {
            return Err(Mistake::new(rule, "expected NET[(INTERFACE)] ADDRESS-PATTERN ..."));
        }
        let mut matched = None;
        for pattern in patterns {
            let octets = parse_pattern(pattern).ok_or_else(|| {
                Mistake::new(
                    pattern,
                    "expected four octets, each 0 to 255, * or [LOW-HIGH/STRIDE,...]",
                )
            })?;
            let matches = |device: &&Interface| {
                device.ipv4().is_some_and(|address| {
                    octets.iter().zip(address.octets()).all(|(set, octet)| set.contains(octet))
                })
            };
            matched = matched.or(devices.iter().find(matches));
        }
        let is_new = specs.iter().all(|earlier| earlier.net != listed[0].net);
        let Some(device) = matched.filter(|_| is_new) else { continue };
        for mut spec in listed {
            // Sites choose other kinds of net by an address of their management network too.
            if spec.device.is_none() && spec.net.kind() == crate::NetType::TCP {
                (spec.device, spec.address) =
                    (Some(Text::copy(&device.name)?), Some(device.address));
            }
            specs.push(spec)?;
        }
    }
    if specs.is_empty() {
        return Err(Mistake::new(text, NO_MATCH));
    }
    specs.retain(|spec| spec.net.kind() != crate::NetType::LOOPBACK);
    Ok(specs)
}

#[derive(Clone, Copy)]
struct OctetSet([u64; 4]);

impl OctetSet {
    fn contains(&self, octet: u8) -> bool {
        self.0[usize::from(octet / 64)] & (1 << (octet % 64)) != 0
    }

    fn parse(text: &str) -> Option<Self> {
        let list = match text.strip_prefix('[') {
            _ if text == "*" => "0-255",
            Some(inside) => inside.strip_suffix(']')?,
            None => decimal::<u8>(text).map(|_| text)?,
        };
        let mut set = Self([0; 4]);
        for item in list.split(',') {
            for number in numbers(item)? {
                *set.0.get_mut(number as usize / 64)? |= 1 << (number % 64);
            }
        }
        Some(set)
    }
}

fn parse_pattern(pattern: &str) -> Option<[OctetSet; 4]> {
    let mut parts = pattern.split('.');
    let mut next = || OctetSet::parse(parts.next()?);
    let octets = [next()?, next()?, next()?, next()?];
    parts.next().is_none().then_some(octets)
}

#[cfg(test)]
mod tests {
    use super::{super::complaint, *};

    fn nets(text: &str, address: &str) -> Result<String, Mistake> {
        let (name, address) = (Text::copy("eth3").unwrap(), address.parse().unwrap());
        let specs =
            parse_ip2nets(text, &[Interface { name, address, prefix_len: 24, has_carrier: true }])?;
        let show =
            |spec: &NetSpec| format!("{}/{}", spec.net, spec.device.as_deref().unwrap_or(""));
        Ok(specs.iter().map(show).collect::<std::vec::Vec<_>>().join(" "))
    }

    #[test]
    fn every_rule_that_matches_applies_and_the_first_for_a_net_wins() {
        let rules = "o2ib0(ib0) 10.10.[0-3].*;\r\n tcp0(eth0) 192.168.1.[2-254/2, 7]  10.10.2.* # even\n tcp *.*.*.*;";
        assert_eq!(nets(rules, "10.10.2.9").unwrap(), "o2ib/ib0 tcp/eth0");
        assert_eq!(nets(rules, "192.168.1.7").unwrap(), "tcp/eth0");
        assert_eq!(nets(rules, "192.168.1.9").unwrap(), "tcp/eth3");
    }

    #[test]
    fn a_mistake_is_named_even_in_a_rule_that_does_not_apply() {
        let complaint = |text| complaint(nets(text, "10.0.0.1"));
        assert_eq!(complaint("tcp"), "tcp: expected NET[(INTERFACE)] ADDRESS-PATTERN ...");
        assert_eq!(
            complaint("tcp 9.*.*.*"),
            "tcp 9.*.*.*: no rule matches an address of this node"
        );
        for pattern in ["1.2.3", "1.2.3.4.5", "1.2.3.256", "1.2.3.[0-4294967295]", "1.2.3.1-5"] {
            let text = format!("tcp *.*.*.*; tcp1 {pattern}").leak();
            assert!(complaint(text).starts_with(&format!("{pattern}: expected four octets")));
        }
    }
}
