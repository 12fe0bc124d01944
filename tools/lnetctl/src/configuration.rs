// SPDX-License-Identifier: GPL-2.0

//! What a file for `import` asks for.

mod read;

use crate::yaml::Node;
use lnet::{Net, Nid};
use std::collections::BTreeMap;

/// An interface, or a rule that chooses some.
#[derive(Clone)]
pub(crate) struct LocalNet {
    pub(crate) line: usize,
    pub(crate) net: Net,
    pub(crate) devices: Vec<String>,
    /// Chooses the address.
    pub(crate) nid: Option<Nid>,
    /// Patterns of addresses. If there are any, the net is only for a node that matches one.
    pub(crate) ranges: Vec<String>,
    pub(crate) tunables: BTreeMap<String, i64>,
}

#[derive(Clone, Copy)]
pub(crate) struct Route {
    pub(crate) line: usize,
    pub(crate) net: Net,
    pub(crate) gateway: Nid,
    pub(crate) hop: Option<i64>,
    pub(crate) priority: Option<i64>,
}

#[derive(Clone)]
pub(crate) struct Peer {
    pub(crate) line: usize,
    pub(crate) primary: Nid,
    pub(crate) nids: Vec<Nid>,
    pub(crate) is_multi_rail: bool,
}

#[derive(Default)]
pub(crate) struct Configuration {
    pub(crate) nets: Vec<LocalNet>,
    pub(crate) routes: Vec<Route>,
    pub(crate) peers: Vec<Peer>,
    pub(crate) routing: Option<bool>,
    pub(crate) buffers: BTreeMap<String, i64>,
    /// Lines, names and values.
    pub(crate) globals: Vec<(usize, String, u32)>,
    /// Lines that have no effect, each with the reason.
    pub(crate) ignored: Vec<(usize, String)>,
}

pub(crate) fn numbers(values: &BTreeMap<String, i64>) -> Node {
    values.iter().fold(Node::map(), |node, (key, value)| node.with(key, Node::scalar(value)))
}

impl LocalNet {
    pub(crate) fn new(line: usize, net: Net) -> Self {
        let tunables = BTreeMap::new();
        Self { line, net, devices: Vec::new(), nid: None, ranges: Vec::new(), tunables }
    }

    /// Whether `known` has all that this names, but for its tunables.
    pub(crate) fn describes(&self, known: &Self) -> bool {
        self.net == known.net
            && (self.devices.is_empty() || known.devices.iter().any(|it| self.devices.contains(it)))
            && self.nid.is_none_or(|nid| known.nid == Some(nid))
    }

    pub(crate) fn request(&self) -> Node {
        let node = match &self.ranges[..] {
            [] => Node::map()
                .with("net type", Node::scalar(self.net))
                .with_some("nid", self.nid)
                .with("interfaces", Node::numbered(&self.devices)),
            ranges => Node::map()
                .with("ip2net", Node::scalar(format!("{} {}", self.spec(), ranges.join(" ")))),
        };
        Node::list([node.with("tunables", numbers(&self.tunables))])
    }

    /// The net as `networks=` spells it.
    fn spec(&self) -> String {
        match &self.devices[..] {
            [] => self.net.to_string(),
            devices => format!("{}({})", self.net, devices.join(",")),
        }
    }
}

impl Route {
    pub(crate) fn request(&self) -> Node {
        let node = Node::map().with("net", Node::scalar(self.net));
        let node = node.with("gateway", Node::scalar(self.gateway)).with_some("hop", self.hop);
        Node::list([node.with_some("priority", self.priority)])
    }
}

impl Peer {
    pub(crate) fn request(&self) -> Node {
        let nids = self.nids.iter().map(|nid| Node::map().with("nid", Node::scalar(nid)));
        let node = Node::map().with("primary nid", Node::scalar(self.primary));
        let node = node.with("Multi-Rail", Node::scalar(self.is_multi_rail));
        Node::list([node.with("peer ni", Node::list(nids))])
    }

    /// The request that names all of it.
    pub(crate) fn whole(&self) -> Node {
        Self { nids: Vec::new(), ..self.clone() }.request()
    }
}
