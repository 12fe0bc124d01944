// SPDX-License-Identifier: GPL-2.0

//! Lists of nodes, in which a comma joins the NIDs of one node and a colon separates nodes.

use super::Mistake;
use crate::Nid;
use core::fmt;
use libcfs::{net::Ipv6Addr, prelude::*};

/// The NID that `text` starts with, the first of `separators` behind it, and the rest.
pub(super) fn split_behind_nid<'a>(
    text: &'a str,
    separators: &[char],
) -> Option<(&'a str, char, &'a str)> {
    // The colons of an IPv6 address separate nothing, and its net is always given.
    let address = text.split_once('@').map(|(address, _)| address);
    let start = address.filter(|it| it.parse::<Ipv6Addr>().is_ok()).map_or(0, str::len);
    let (nid, rest) = text.split_at(start + text[start..].find(separators)?);
    let mut rest = rest.chars();
    Some((nid, rest.next()?, rest.as_str()))
}

/// Nodes, each with its NIDs.
#[derive(Default)]
pub struct NodeList(pub Vec<Vec<Nid>>);

impl NodeList {
    /// Reads a list such as `10.0.0.1@tcp,10.1.0.1@tcp1:10.0.0.2@tcp`.
    pub fn parse(mut text: &str) -> Result<Self, Mistake> {
        let mut this = Self::default();
        let mut node = Vec::new();
        loop {
            let split = split_behind_nid(text, &[':', ',']);
            let nid = split.map_or(text, |(nid, ..)| nid);
            node.push(nid.parse().map_err(|reason| Mistake::new(nid, reason))?)?;
            if !matches!(split, Some((_, ',', _))) {
                this.0.push(core::mem::take(&mut node))?;
            }
            let Some((.., rest)) = split else { return Ok(this) };
            text = rest;
        }
    }

    /// The order in which to try them: the first NID of every node, then the second, and so on.
    /// LNet finds a node's other NIDs by itself once one has answered.
    pub fn in_turns(&self) -> impl Iterator<Item = Nid> + '_ {
        let most = self.0.iter().map(|nids| nids.len()).max().unwrap_or(0);
        (0..most).flat_map(|turn| self.0.iter().filter_map(move |nids| nids.get(turn).copied()))
    }
}

impl fmt::Display for NodeList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for nids in &self.0 {
            for nid in nids {
                write!(f, "{}{nid}", core::mem::replace(&mut separator, ","))?;
            }
            separator = ":";
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::{super::complaint, *};

    #[test]
    fn commas_join_and_colons_separate_but_within_an_ipv6_address() {
        let list = NodeList::parse("1.1.1.1,fd00::1@tcp1:2.2.2.2:fd00::3@tcp,3@gni").unwrap();
        assert_eq!(list.to_string(), "1.1.1.1@tcp,fd00::1@tcp1:2.2.2.2@tcp:fd00::3@tcp,3@gni");
        let turns = list.in_turns().map(|nid| nid.to_string()).collect::<std::vec::Vec<_>>();
        assert_eq!(turns, ["1.1.1.1@tcp", "2.2.2.2@tcp", "fd00::3@tcp", "fd00::1@tcp1", "3@gni"]);
        assert_eq!(complaint(NodeList::parse("1@gni:").map(drop)), ": expected an IPv4 address");
    }
}
