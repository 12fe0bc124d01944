// SPDX-License-Identifier: GPL-2.0

//! Each node's interfaces and addresses, and the options that tell LNet of them.

use super::{NodeId, Role, Topology};
use crate::scenario::ModuleOption;
use libcfs::host::{ipv6_beside, PREFIX_LEN};
use lnet::{Net, NetType, Nid};
use std::{
    net::{IpAddr, Ipv4Addr},
    ops::Range,
};

/// The part of an address that differs within a wire, and an interface's number on a gni net.
const HOST_MASK: u32 = u32::MAX >> PREFIX_LEN;
/// The top of that part tells a node's interfaces apart.
const RAIL_SHIFT: u32 = 18;

/// The most interfaces that a node can have on one net.
pub const MAX_RAILS: usize = (HOST_MASK >> RAIL_SHIFT) as usize + 1;
/// The most nets from a client to a server.
pub const MAX_NETS: usize = 5;

/// One of a node's interfaces.
#[derive(Clone, Copy)]
pub struct Port {
    /// Which wire it is plugged into, counted from the clients'.
    pub wire: usize,
    /// Which of the node's interfaces on that wire it is.
    pub rail: usize,
    /// Its net.
    pub net: Net,
    /// Its IPv4 address, from which one of IPv6 is derived.
    pub address: Ipv4Addr,
    is_ipv6: bool,
}

impl Port {
    fn ip(&self) -> IpAddr {
        match self.is_ipv6 {
            true => ipv6_beside(self.address).into(),
            false => self.address.into(),
        }
    }

    /// Its address with the length of the prefix, as `ip address` takes it.
    pub fn with_prefix(&self) -> String {
        format!("{}/{}", self.ip(), PREFIX_LEN + if self.is_ipv6 { 96 } else { 0 })
    }

    /// Its NID.
    pub fn nid(&self) -> Nid {
        match self.net.kind().has_ip_addresses() {
            true => Nid::with_ip(self.net, self.ip()),
            false => Nid::new(self.net, self.address.to_bits() & HOST_MASK),
        }
    }
}

impl Role {
    fn first_host(self) -> u32 {
        [0x101, 0x001, 0x201][self as usize]
    }
}

impl Topology {
    fn wires(&self, node: NodeId) -> Range<usize> {
        match self.tiers().position(|tier| tier.contains(&node)) {
            Some(tier) => tier..tier + 2,
            None if self.role(node).0 == Role::Server => self.nets.len() - 1..self.nets.len(),
            None => 0..1,
        }
    }

    fn port(&self, node: NodeId, wire: usize, rail: usize) -> Port {
        let (role, number) = self.role(node);
        let subnet = Ipv4Addr::new(10, 16 * (wire as u8 + 1), 0, 0).to_bits();
        let address = subnet + ((rail as u32) << RAIL_SHIFT) + role.first_host() + number as u32;
        Port { wire, rail, net: self.nets[wire], address: address.into(), is_ipv6: self.is_ipv6 }
    }

    /// The interfaces of `node`, `eth0` first.
    pub fn ports(&self, node: NodeId) -> Vec<Port> {
        let rails = self.group(self.role(node).0).rails;
        let on_wire = |wire| (0..rails).map(move |rail| self.port(node, wire, rail));
        self.wires(node).flat_map(on_wire).collect()
    }

    /// The node that has `nid`.
    pub fn node_with(&self, nid: Nid) -> Option<NodeId> {
        let host = nid.address() % (1 << RAIL_SHIFT);
        let roles = Role::ALL.into_iter().filter(|role| role.first_host() <= host);
        let role = roles.max_by_key(|role| role.first_host())?;
        let node = self.nodes(role).nth((host - role.first_host()) as usize)?;
        self.ports(node).iter().any(|port| port.nid() == nid).then_some(node)
    }

    /// The numbers that `node` has on the gni fabric.
    pub fn gni_numbers(&self, node: NodeId) -> Vec<u32> {
        let ports = self.ports(node).into_iter().filter(|port| port.net.kind() == NetType::GNI);
        ports.map(|port| port.nid().address()).collect()
    }

    /// The first NIDs that `routers` have on `wire`, as `routes=` takes them.
    fn gateways(&self, routers: Range<NodeId>, wire: usize) -> String {
        let nid = |router| self.port(router, wire, 0).nid();
        if self.is_ipv6 {
            return Vec::from_iter(routers.map(|router| nid(router).to_string())).join(" ");
        }
        let (first, last, net) = (nid(routers.start), nid(routers.end - 1), self.nets[wire]);
        let ([a, b, c, low], [.., high]) = (first.ip().octets(), last.ip().octets());
        match net.kind().has_ip_addresses() {
            true => format!("{a}.{b}.{c}.[{low}-{high}]@{net}"),
            false => format!("[{}-{}]@{net}", first.address(), last.address()),
        }
    }

    fn routes(&self, node: NodeId) -> String {
        let (wires, tiers) = (self.wires(node), Vec::from_iter(self.tiers()));
        let route = |from: usize, to: usize| {
            let routers = tiers[if to > from { from } else { from - 1 }].clone();
            format!("{} {} {}", self.nets[to], from.abs_diff(to), self.gateways(routers, from))
        };
        let (first, last) = (wires.start, wires.end - 1);
        let remote = (0..self.nets.len()).filter(|to| !wires.contains(to));
        let mut routes = Vec::from_iter(remote.map(|to| route(to.clamp(first, last), to)));
        // From its neighbours' routes, a router of ours learns its siblings.
        if first != last && !self.runs_lustre(node) {
            routes.extend([route(first, last), route(last, first)]);
        }
        routes.join("; ")
    }

    fn networks(&self, node: NodeId) -> String {
        let ports = Vec::from_iter(self.ports(node).into_iter().enumerate());
        let net = |ports: &[(usize, Port)]| {
            let devices = Vec::from_iter(ports.iter().map(|(index, _)| format!("eth{index}")));
            format!("{}({})", ports[0].1.net, devices.join(","))
        };
        Vec::from_iter(ports.chunk_by(|a, b| a.1.wire == b.1.wire).map(net)).join(",")
    }

    pub(crate) fn wiring(&self, node: NodeId) -> [ModuleOption; 5] {
        // The lab learns what real Lustre does from its log, which must therefore skip nothing.
        let recording = match self.runs_lustre(node) {
            true => ("libcfs", "libcfs_console_ratelimit", "0".into()),
            false => ("libcfs", "event_buffer_kb", "16384".into()),
        };
        let is_router = self.role(node).0 == Role::Router;
        let wiring = [
            recording,
            ("lnet", "networks", self.networks(node)),
            ("lnet", "ip2nets", String::new()),
            ("lnet", "routes", self.routes(node)),
            ("lnet", "forwarding", if is_router { "enabled" } else { "disabled" }.into()),
        ];
        wiring.map(|(module, name, value)| ModuleOption {
            module: module.into(),
            name: name.into(),
            value,
        })
    }
}
