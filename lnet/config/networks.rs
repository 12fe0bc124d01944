// SPDX-License-Identifier: GPL-2.0

//! `networks=`: a comma list of `net[(interface)][[partitions]]`.

use super::{expand::numbers, split_outside_brackets, Mistake};
use crate::{driver::Settings, Net, NetType};
use libcfs::prelude::*;

/// A local net to bring up.
#[derive(Debug)]
pub struct NetSpec {
    /// The net.
    pub net: Net,
    /// Its device. Without one, the driver chooses.
    pub device: Option<Text>,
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
    pub(super) fn parse(text: &str) -> Result<Self, Mistake> {
        let mistake = |reason| Mistake::new(text, reason);
        let (name, mut rest) = text.split_at(text.find(['(', '[']).unwrap_or(text.len()));
        let net = name.trim().parse().map_err(mistake)?;
        let mut device = None;
        if let Some(inside) = rest.strip_prefix('(') {
            let (name, after) =
                inside.split_once(')').ok_or_else(|| mistake("a `)` is missing"))?;
            match name.trim() {
                "" => return Err(mistake("the parentheses name no interface")),
                name if name.contains([',', ' ']) => {
                    return Err(mistake("a net can have only one interface"));
                }
                name => device = Some(Text::copy(name)?),
            }
            rest = after.trim();
        }
        // Lustre's CPU partitions mean nothing here, as tasks run on any CPU.
        let partitions = rest.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let are_numbers = |list: &str| list.split(',').all(|item| numbers(item).is_some());
        if !rest.is_empty() && !partitions.is_some_and(are_numbers) {
            return Err(mistake("expected NET, NET(INTERFACE) or NET(INTERFACE)[PARTITIONS]"));
        }
        Ok(Self { net, device, tunables: Tunables::default() })
    }
}

/// The nets that `text` lists; `tcp` if it lists none. `lo` is always there, and is left out.
pub fn parse_networks(text: &str) -> Result<Vec<NetSpec>, Mistake> {
    let text = if libcfs::text::trim(text).is_empty() { "tcp" } else { text };
    let mut specs: Vec<NetSpec> = Vec::new();
    for item in split_outside_brackets(text, |character| character == ',') {
        let spec = NetSpec::parse(item)?;
        if specs.iter().any(|earlier| earlier.net == spec.net) {
            return Err(Mistake::new(item, "that net is listed twice"));
        }
        if spec.net.kind() != NetType::LOOPBACK {
            specs.push(spec)?;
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
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, expected) in [
            ("tcp,tcp0(eth1)", "tcp0(eth1): that net is listed twice"),
            ("tcp(eth0", "tcp(eth0: a `)` is missing"),
            ("tcp(eth0,eth1)", "tcp(eth0,eth1): a net can have only one interface"),
            ("tcp,ib0", "ib0: the type of net is not tcp, o2ib, gni or lo"),
        ] {
            assert_eq!(complaint(parse_networks(text)), expected);
        }
    }
}
