// SPDX-License-Identifier: GPL-2.0

//! The nodes of a cluster, their addresses, and how each is configured.

use crate::scenario::{Location, ModuleOption, ScenarioError, Setting};
use lnet::{Net, NetType, Nid};
use std::{net::Ipv4Addr, ops::Range};

/// The part of an address that differs within a wire, and a node's number on a gni net.
const HOST_MASK: u32 = u32::MAX >> libcfs::host::PREFIX_LEN;

/// What a node does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Forwards between the clients' net and the servers'.
    Router,
    /// Has one object target.
    Server,
    /// Connects to every target, and runs the workload.
    Client,
}

impl Role {
    /// In the order in which their nodes are numbered and started.
    pub const ALL: [Self; 3] = [Self::Router, Self::Server, Self::Client];

    /// What its nodes' names start with.
    pub fn name(self) -> &'static str {
        ["router", "server", "client"][self as usize]
    }

    /// The most nodes that can have it.
    pub fn limit(self) -> usize {
        [254, 254, 200_000][self as usize]
    }
}

/// The nodes that share a role.
#[derive(Clone, Default)]
pub struct Group {
    /// How many there are.
    pub count: usize,
    /// Their module options, in the order in which they apply.
    pub options: Vec<ModuleOption>,
    /// What is given to `lctl set_param` on each.
    pub settings: Vec<Setting>,
    /// The bytes that each interface carries in a second, if that is limited.
    pub bandwidth: Option<u64>,
    /// Where the scenario says that they run real Lustre, if it does.
    pub real_lustre: Option<Location>,
}

/// The name of the metadata target, which `server0` has if the workload needs one.
pub const METADATA_TARGET: &str = "lustre-MDT0000";
/// The file system that a scenario's program works on.
pub const PROGRAM_FILE_SYSTEM: &str = "files";

/// A node's index among all nodes.
pub type NodeId = usize;

/// One of a node's interfaces.
#[derive(Clone, Copy)]
pub struct Port {
    /// Which wire it is plugged into: 0 for the clients', 1 for the servers'.
    pub wire: usize,
    /// Its net.
    pub net: Net,
    /// Its address.
    pub address: Ipv4Addr,
}

impl Port {
    /// Its NID.
    pub fn nid(&self) -> Nid {
        let mask = if self.net.kind().has_ip_addresses() { u32::MAX } else { HOST_MASK };
        Nid::new(self.net, self.address.to_bits() & mask)
    }
}

/// A cluster.
#[derive(Clone)]
pub struct Topology {
    /// By role.
    pub groups: [Group; 3],
    /// The clients' net and the servers', which are the same if there are no routers.
    pub nets: [Net; 2],
    /// Whether the targets keep their stores on disk.
    pub is_durable: bool,
    /// Whether clients know that a server's partner may take its targets over.
    pub has_partners: bool,
}

impl Topology {
    /// The nodes of `role`.
    pub fn group(&self, role: Role) -> &Group {
        &self.groups[role as usize]
    }

    /// The nodes that have `role`.
    pub fn nodes(&self, role: Role) -> Range<NodeId> {
        let first = self.groups[..role as usize].iter().map(|group| group.count).sum();
        first..first + self.group(role).count
    }

    /// Every node.
    pub fn all_nodes(&self) -> Range<NodeId> {
        0..self.nodes(Role::Client).end
    }

    /// The role of `node`, and its number within that.
    pub fn role(&self, node: NodeId) -> (Role, usize) {
        let role =
            Role::ALL.into_iter().find(|&role| node < self.nodes(role).end).unwrap_or(Role::Client);
        (role, node - self.nodes(role).start)
    }

    /// Whether `node` runs real Lustre, and not our modules.
    pub fn runs_lustre(&self, node: NodeId) -> bool {
        self.group(self.role(node).0).real_lustre.is_some()
    }

    /// Whether clients or servers run real Lustre. The clients then do nothing but mount the
    /// program's file system, as the workloads need our modules at both ends.
    pub fn has_lustre_ends(&self) -> bool {
        [Role::Client, Role::Server].iter().any(|&role| self.group(role).real_lustre.is_some())
    }

    /// Blames `cause` on the first group that runs real Lustre, if any does.
    pub fn refuse_lustre(&self, cause: &str) -> Result<(), ScenarioError> {
        let place = self.groups.iter().find_map(|group| group.real_lustre.as_ref());
        place.map_or(Ok(()), |place| Err(place.error(cause)))
    }

    /// Such as `client0`.
    pub fn name(&self, node: NodeId) -> String {
        let (role, number) = self.role(node);
        format!("{}{number}", role.name())
    }

    /// The interfaces of `node`, `eth0` first.
    pub fn ports(&self, node: NodeId) -> Vec<Port> {
        let (role, number) = self.role(node);
        let (wires, first_host) = match role {
            Role::Server if self.is_routed() => (1..2, 0x001),
            Role::Server => (0..1, 0x001),
            Role::Router => (0..2, 0x101),
            Role::Client => (0..1, 0x201),
        };
        let port = |wire: usize| {
            let subnet = Ipv4Addr::new(10, 16 << wire, 0, 0).to_bits();
            Port {
                wire,
                net: self.nets[wire],
                address: (subnet + first_host + number as u32).into(),
            }
        };
        wires.map(port).collect()
    }

    /// The node that has `nid`.
    pub fn node_with(&self, nid: Nid) -> Option<NodeId> {
        let host = (nid.address() & HOST_MASK) as usize;
        let (role, first_host) = match host {
            ..0x100 => (Role::Server, 0x001),
            0x100..0x200 => (Role::Router, 0x101),
            _ => (Role::Client, 0x201),
        };
        let node = self.nodes(role).nth(host.checked_sub(first_host)?)?;
        self.ports(node).iter().any(|port| port.nid() == nid).then_some(node)
    }

    /// The number of `node` on the gni fabric, if it is on it.
    pub fn gni_number(&self, node: NodeId) -> Option<u32> {
        self.ports(node)
            .iter()
            .find(|port| port.net.kind() == NetType::GNI)
            .map(|port| port.nid().address())
    }

    /// Whether clients and servers are on different nets.
    pub fn is_routed(&self) -> bool {
        self.nets[0] != self.nets[1]
    }

    /// The name of the target on `server`.
    pub fn target(&self, server: NodeId) -> String {
        format!("lustre-OST{:04x}", self.role(server).1)
    }

    /// The server that shares its disk with `server`: 0 with 1, 2 with 3, and so on.
    pub fn partner(&self, server: NodeId) -> Option<NodeId> {
        self.nodes(Role::Server).nth(self.role(server).1 ^ 1)
    }

    /// The NIDs at which a client looks for the targets of `server`.
    pub fn target_nids(&self, server: NodeId) -> String {
        let hosts = [Some(server), self.partner(server).filter(|_| self.has_partners)];
        let nids = hosts.into_iter().flatten().map(|host| self.ports(host)[0].nid().to_string());
        nids.collect::<Vec<_>>().join(":")
    }

    /// The server that stores the object numbered `object`.
    pub fn server_of(&self, object: u64) -> NodeId {
        let servers = self.nodes(Role::Server);
        servers.start + (object - 1) as usize % servers.len()
    }

    /// The scenario's options for `node`, and then those that wire it into the cluster.
    pub fn options(&self, node: NodeId) -> Vec<ModuleOption> {
        self.group(self.role(node).0).options.iter().cloned().chain(self.wiring(node)).collect()
    }

    pub(crate) fn wiring(&self, node: NodeId) -> [ModuleOption; 5] {
        let (role, ports) = (self.role(node).0, self.ports(node));
        let networks =
            ports.iter().enumerate().map(|(index, port)| format!("{}(eth{index})", port.net));
        let mut routes = String::new();
        if role != Role::Router && self.is_routed() {
            let (Port { wire, net, .. }, count) = (ports[0], self.group(Role::Router).count);
            let gateways = match net.kind().has_ip_addresses() {
                true => format!("10.{}.1.[1-{count}]", 16 << wire),
                false => format!("[{}-{}]", 0x101, 0x100 + count),
            };
            routes = format!("{} 1 {gateways}@{net}", self.nets[1 - wire]);
        }
        // The lab learns what real Lustre does from its log, which must therefore skip nothing.
        let recording = match self.runs_lustre(node) {
            true => ("libcfs", "libcfs_console_ratelimit", "0".into()),
            false => ("libcfs", "event_buffer_kb", "16384".into()),
        };
        let wiring = [
            recording,
            ("lnet", "networks", networks.collect::<Vec<_>>().join(",")),
            ("lnet", "ip2nets", String::new()),
            ("lnet", "routes", routes),
            (
                "lnet",
                "forwarding",
                if role == Role::Router { "enabled" } else { "disabled" }.into(),
            ),
        ];
        wiring.map(|(module, name, value)| ModuleOption {
            module: module.into(),
            name: name.into(),
            value,
        })
    }
}
