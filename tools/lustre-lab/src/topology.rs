// SPDX-License-Identifier: GPL-2.0

//! The nodes of a cluster, their addresses, and how each is configured.

mod wiring;

pub use wiring::{Port, MAX_NETS, MAX_RAILS};

use crate::scenario::{Location, ModuleOption, ScenarioError, Setting};
use lnet::Net;
use std::ops::Range;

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
    /// How many interfaces each has on each of its nets.
    pub rails: usize,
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

/// A cluster.
#[derive(Clone)]
pub struct Topology {
    /// By role.
    pub groups: [Group; 3],
    /// From the clients' net to the servers'. Between each two there is a tier of routers.
    pub nets: Vec<Net>,
    /// Whether the nodes have IPv6 addresses, instead of those of IPv4.
    pub is_ipv6: bool,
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

    /// Whether clients and servers are on different nets.
    pub fn is_routed(&self) -> bool {
        self.nets.len() > 1
    }

    /// The routers of each tier, from the clients' side.
    pub fn tiers(&self) -> impl Iterator<Item = Range<NodeId>> + use<> {
        let (routers, count) = (self.nodes(Role::Router), self.nets.len() - 1);
        let start = move |tier| routers.start + routers.len() * tier / count;
        (0..count).map(move |tier| start(tier)..start(tier + 1))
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
        let node = |host| Vec::from_iter(self.ports(host).iter().map(|it| it.nid().to_string()));
        Vec::from_iter(hosts.into_iter().flatten().map(|host| node(host).join(","))).join(":")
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
}
