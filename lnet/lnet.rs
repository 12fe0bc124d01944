// SPDX-License-Identifier: GPL-2.0

//! LNet: one-sided messages between nodes, over any driver and through routers.
//!
//! A user attaches [`Descriptor`]s to portals and sends PUTs and GETs to those of other nodes.
//! Delivery is best effort; the layer above detects and repairs loss.
//! - Messages: `send`, `next_hop`, `receive`, `portals`, `descriptor`, `message`, and `wire` for their formats.
//! - Neighbours: an `interface` has a `peer_ni` for each, which `dialer` connects through a `driver`.
//! - Nodes: `peer` knows their NIDs from `ping`, and chooses among the rails to them.
//! - Routers: `route`, `router_pinger`, `failover`, `buffers`, `status`, `deaths` and `drain`.
//! - Administration: `startup`, `config`, `reconfigure`, `admin`, `files` and `fault`.

#![forbid(unsafe_code)]

pub mod admin;
pub mod config;
pub mod driver;
pub mod params;
pub mod wire;

mod buffers;
mod deaths;
mod descriptor;
mod dialer;
mod drain;
mod failover;
mod fault;
mod files;
mod interface;
mod listener;
mod message;
mod next_hop;
mod nid;
mod peer;
mod peer_ni;
mod ping;
mod portals;
mod receive;
mod reconfigure;
mod route;
mod router_pinger;
mod send;
mod startup;
mod stats;
mod status;

pub use deaths::Death;
pub use descriptor::{Arrival, Descriptor, Event, Memory, Sink};
pub use failover::Way;
pub use nid::{Net, NetType, Nid};
pub use portals::MatchEntry;
pub use send::{Get, Put};
pub use startup::Network;

use admin::Administration;
use core::sync::atomic::{AtomicBool, AtomicU32};
use libcfs::{
    control::{Device, Family},
    files::Files,
    module::{self, Published},
    param::Handle,
    prelude::*,
    task::Scope,
};
use params::Params;

/// The largest payload of one message.
pub const MAX_PAYLOAD: usize = 1 << 20;

/// One node's LNet.
pub struct Lnet {
    params: Handle<Params>,
    /// Tells this load of the module from earlier ones.
    incarnation: u64,
    /// Rises whenever what this node says of itself changes.
    sequence: AtomicU32,
    /// An interface that has both kinds of address takes one of IPv6.
    prefers_ipv6: AtomicBool,
    /// It still forwards, and says that it does not.
    is_draining: AtomicBool,
    drivers: Mutex<Vec<Arc<dyn driver::Driver>>>,
    running: Mutex<Option<startup::Running>>,
    interfaces: Mutex<Vec<Arc<interface::Interface>>>,
    peers: peer::Peers,
    routes: Mutex<route::RouteTable>,
    /// For a router, other routers' routes to its own nets.
    siblings: Mutex<Vec<config::RouteSpec>>,
    stamps: Monitor<failover::losses::Stamps>,
    /// Locked before `routes`.
    route_changes: Monitor<u64>,
    portals: portals::Portals,
    buffers: buffers::RouterBuffers,
    faults: fault::Faults,
    deaths: deaths::Deaths,
    stats: stats::Stats,
}

impl Lnet {
    fn new() -> Result<Arc<Self>> {
        let params = Params::get();
        let incarnation = libcfs::time::wall_clock().as_nanos() as u64;
        new_arc(Self {
            incarnation,
            sequence: 1.into(),
            prefers_ipv6: false.into(),
            is_draining: false.into(),
            peers: peer::Peers::new()?,
            siblings: new_mutex!(Vec::new())?,
            stamps: new_monitor!(Default::default())?,
            drivers: new_mutex!(Vec::new())?,
            running: new_mutex!(None)?,
            interfaces: new_mutex!(Vec::new())?,
            routes: new_mutex!(route::RouteTable::default())?,
            route_changes: new_monitor!(0)?,
            portals: portals::Portals::new(incarnation)?,
            buffers: buffers::RouterBuffers::new(&params)?,
            faults: fault::Faults::new()?,
            deaths: deaths::Deaths::new()?,
            stats: stats::Stats::default(),
            params,
        })
    }

    /// The module's parameters, of which drivers need some.
    pub fn params(&self) -> &Params {
        &self.params
    }

    /// What tells this load of the module from earlier ones.
    pub fn incarnation(&self) -> u64 {
        self.incarnation
    }

    /// The first interface that is on `net`.
    pub fn interface_on(&self, net: Net) -> Option<Arc<interface::Interface>> {
        self.interfaces.lock().iter().find(|interface| interface.nid().net() == net).cloned()
    }

    /// The interface that has `nid`.
    pub fn interface(&self, nid: Nid) -> Option<Arc<interface::Interface>> {
        self.interfaces.lock().iter().find(|interface| interface.nid() == nid).cloned()
    }

    /// Visits what each interface has for the node with `nid`.
    fn each_peer_ni(&self, nid: Nid, mut visit: impl FnMut(&peer_ni::PeerNi)) {
        let nids = self.peers.find(nid).and_then(|it| Vec::from_slice(&it.state.lock().nids).ok());
        for interface in &self.all_interfaces().unwrap_or_default() {
            let known = nids.as_deref().unwrap_or(core::slice::from_ref(&nid)).iter();
            known.filter_map(|&nid| interface.find_peer_ni(nid)).for_each(|it| visit(&it));
        }
    }

    fn all_interfaces(&self) -> Result<Vec<Arc<interface::Interface>>> {
        Vec::from_slice(&self.interfaces.lock())
    }

    /// Whether `nid` is one of this node's.
    pub fn is_own(&self, nid: Nid) -> bool {
        nid == Nid::LOOPBACK || self.interfaces.lock().iter().any(|own| own.nid() == nid)
    }

    fn is_router(&self) -> bool {
        self.params.forwarding.get() == "enabled"
    }
}

libcfs::module! {
    type: LnetModule,
    name: "lnet",
    description: "Lustre's network layer",
    subsystem: "LNet",
    depends: [libcfs],
}

struct LnetModule {
    _family: Family,
    _device: Device,
    _on_load: Scope,
    _files: Files,
    _published: Published<Lnet>,
}

impl module::Module for LnetModule {
    fn load() -> Result<Self> {
        let lnet = Lnet::new()?;
        let admin = Administration::new(lnet.clone())?;
        let (_files, _published) = (files::create(&admin)?, module::publish(lnet.clone())?);
        let _on_load = Scope::new()?;
        if lnet.params.config_on_load.is_on() {
            // A driver cannot load until this module has finished loading.
            let admin = admin.clone();
            _on_load.spawn(async move {
                if let Err(error) = admin.configure(startup::Nets::FromParameters) {
                    error!("config_on_load: cannot bring LNet up: {error}");
                }
            })?;
        }
        let _device = Device::new("lnet", THIS_OWNER, admin.clone())?;
        let _family = Family::new(&admin::wire::FAMILY, THIS_OWNER, admin)?;
        Ok(Self { _family, _device, _on_load, _files, _published })
    }
}
