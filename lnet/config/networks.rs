// SPDX-License-Identifier: GPL-2.0

//! `networks=`: a comma list of `net[(interface,...)][[partitions]]`.

use super::{expand::numbers, split_outside_brackets, Mistake};
use crate::{driver::Settings, Net, NetType};
use libcfs::{net::IpAddr, prelude::*};

/// An interface to bring up.
#[derive(Debug)]
pub struct NetSpec {
    /// Its net.
    pub net: Net,
    /// Its device. Without one, the driver chooses.
    pub device: Option<Text>,
    /// Which of the device's addresses it has. Without one, the first.
    pub address: Option<IpAddr>,
    /// Whether those of IPv6 come first.
    pub prefers_ipv6: bool,
    /// What its administrator has chosen.
    pub tunables: Tunables,
}

/// Values for one net, which LNet puts in place of the driver's `Settings` of the same names.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tunables {
    /// Seconds of silence after which a router takes a peer for dead.
    pub peer_timeout: Option<u32>,
    /// Sends in flight to one peer.
    pub peer_credits: Option<u32>,
    /// Router buffers that one peer may fill.
    pub peer_buffer_credits: Option<u32>,
    /// Sends in flight on the interface.
    pub credits: Option<u32>,
}

impl Tunables {
    pub(crate) fn apply(self, to: &mut Settings) {
        to.peer_timeout = self.peer_timeout.map_or(to.peer_timeout, seconds);
        to.credits = self.credits.unwrap_or(to.credits);
        to.peer_credits = self.peer_credits.unwrap_or(to.peer_credits).min(to.credits);
        to.peer_buffer_credits = self.peer_buffer_credits.unwrap_or(to.peer_buffer_credits);
    }
}

impl NetSpec {
    /// An interface on `net` of which nothing is chosen.
    pub(crate) fn new(net: Net) -> Self {
        Self {
            net,
            device: None,
            address: None,
            prefers_ipv6: false,
            tunables: Tunables::default(),
        }
    }

    /// One for each interface that `text` names, or one that leaves the choice to the driver.
    pub(super) fn parse(text: &str) -> Result<Vec<Self>, Mistake> {
        let mistake = |reason| Mistake::new(text, reason);
        let (name, rest) = text.split_at(text.find(['(', '[']).unwrap_or(text.len()));
        let net = name.trim().parse().map_err(mistake)?;
        let (devices, rest) = match rest.strip_prefix('(') {
            Some(inside) => {
                let (list, after) =
                    inside.split_once(')').ok_or_else(|| mistake("a `)` is missing"))?;
                (Some(list), after.trim())
            }
            None => (None, rest),
        };
        let mut specs = Vec::new();
        let is_separator = |character: char| character == ',' || character.is_whitespace();
        for item in split_outside_brackets(devices.unwrap_or_default(), is_separator) {
            let (name, partitions) = item.split_at(item.find('[').unwrap_or(item.len()));
            if name.is_empty() || !are_partitions(partitions) {
                return Err(mistake(
                    "expected INTERFACE or INTERFACE[PARTITIONS] in the parentheses",
                ));
            }
            specs.push(Self { device: Some(Text::copy(name)?), ..Self::new(net) })?;
        }
        match devices {
            None => specs.push(Self::new(net))?,
            Some(_) if specs.is_empty() => {
                return Err(mistake("the parentheses name no interface"))
            }
            Some(_) => {}
        }
        if !are_partitions(rest) {
            return Err(mistake("expected NET, NET(INTERFACE) or NET(INTERFACE)[PARTITIONS]"));
        }
        Ok(specs)
    }

    /// Whether the two are on one net, and cannot be told apart.
    pub(crate) fn clashes_with(&self, other: &Self) -> bool {
        let differ = matches!((&self.device, &other.device), (Some(a), Some(b)) if **a != **b)
            || self.address.zip(other.address).is_some_and(|(a, b)| a != b);
        self.net == other.net && !differ
    }
}

/// Lustre's CPU partitions, if any. They mean nothing here, as tasks run on any CPU.
fn are_partitions(text: &str) -> bool {
    let list = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    text.is_empty() || list.is_some_and(|list| list.split(',').all(|item| numbers(item).is_some()))
}

/// The interfaces that `text` lists; one on `tcp` if it lists none. `lo` is always there, and is
/// left out.
pub fn parse_networks(text: &str) -> Result<Vec<NetSpec>, Mistake> {
    let text = if libcfs::text::trim(text).is_empty() { "tcp" } else { text };
    let mut specs: Vec<NetSpec> = Vec::new();
    for item in split_outside_brackets(text, |character| character == ',') {
        for spec in NetSpec::parse(item)? {
            if specs.iter().any(|earlier| earlier.clashes_with(&spec)) {
                return Err(Mistake::new(item, "that net is listed twice"));
            }
            if spec.net.kind() != NetType::LOOPBACK {
                specs.push(spec)?;
            }
        }
    }
    Ok(specs)
}

#[cfg(test)]
mod tests {
    use super::{super::complaint, *};

    fn parsed(text: &str) -> String {
        let specs = parse_networks(text).unwrap();
        let show =
            |spec: &NetSpec| format!("{}/{}", spec.net, spec.device.as_deref().unwrap_or(""));
        specs.iter().map(show).collect::<std::vec::Vec<_>>().join(" ")
    }

    #[test]
    fn lists_are_read_as_sites_write_them() {
        assert_eq!(parsed(""), "tcp/");
        assert_eq!(parsed("gni0,o2ib0(ib0)[0,1]"), "gni/ o2ib/ib0");
        assert_eq!(parsed(" TCP1 ( eth1 ) , lo, tcp(eth0),\r\n"), "tcp1/eth1 tcp/eth0");
        assert_eq!(parsed("tcp(eth0[0,1], eth1[2]),tcp(eth2)"), "tcp/eth0 tcp/eth1 tcp/eth2");
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, expected) in [
            ("tcp,tcp0(eth1)", "tcp0(eth1): that net is listed twice"),
            ("tcp(eth0", "tcp(eth0: a `)` is missing"),
            ("tcp(eth0,eth0)", "tcp(eth0,eth0): that net is listed twice"),
            ("tcp,ib0", "ib0: the type of net is not tcp, o2ib, gni, lo, efa, gip or kfi"),
        ] {
            assert_eq!(complaint(parse_networks(text)), expected);
        }
    }
}
