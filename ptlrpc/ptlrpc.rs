// SPDX-License-Identifier: GPL-2.0

//! RPCs over LNet, kept alive through message loss and server crashes.
//!
//! A client holds an [`Import`] for each [`Target`], and the target an [`Export`] for each client.
//! A request that times out is sent again after a reconnect, and takes effect once. One that was
//! answered but not committed is replayed after a restart.

#![forbid(unsafe_code)]

pub mod adaptive;
pub mod params;
pub mod wire;

mod bulk;
mod deadline;
mod evictor;
mod exchange;
mod export;
mod fault;
mod import;
mod outage;
mod presence;
mod request;
mod service;
mod stats;
mod target;

pub use export::{Export, ExportHurry, Reason, SavedReply, SlotChange};
pub use import::{Epoch, Hurry, Import, ImportObserver, ImportSpec, Recovery, MAX_CHANGES};
pub use outage::NetWatch;
pub use request::{Bulk, Channel, ReplayHooks, Reply, Request};
pub use service::{Handler, Incoming, Response, Service, ServiceSpec};
pub use target::{
    Absence, ClientRecord, Departure, History, Ledger, Remembered, Target, TargetObserver,
};

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use libcfs::{
    collections::Map,
    files::Files,
    module::{self, Published},
    param::{self, Handle},
    prelude::*,
};
use lnet::{Lnet, Network};
use obdclass::{HandleTable, Obd, Uuid};
use params::Params;

/// Lustre numbers the transfers of a large bulk upwards from the xid, so xids leave room for them.
const XID_STEP: u64 = 64;

/// One node's RPC layer.
pub struct Ptlrpc {
    /// The parameters of this module.
    pub params: Handle<Params>,
    /// The parameters of `obdclass`.
    pub obd_params: Handle<obdclass::params::Params>,
    next_xid: AtomicU64,
    targets: Mutex<Map<Uuid, Arc<Target>>>,
    exports: HandleTable<Export>,
    /// By their identity.
    imports: HandleTable<Import>,
    pinger: presence::SharedPinger,
    outages: outage::Outages,
    /// Requests that have been in a service for far too long.
    stuck_requests: AtomicUsize,
    faults: fault::DropRules,
    network: Network,
}

impl Ptlrpc {
    fn lnet(&self) -> &Arc<Lnet> {
        self.network.lnet()
    }

    fn new_xid(&self) -> u64 {
        self.next_xid.fetch_add(XID_STEP, Relaxed)
    }

    fn show_health(&self, out: &mut Text) -> Result {
        for target in self.targets.lock().values().filter(|target| !target.is_healthy()) {
            writeln!(out, "device {} reported unhealthy", target.name())?;
        }
        let is_healthy = out.is_empty() && self.stuck_requests.load(Relaxed) == 0;
        writeln!(out, "{}", if is_healthy { "healthy" } else { "NOT HEALTHY" })
    }
}

libcfs::module! {
    type: PtlrpcModule,
    name: "ptlrpc",
    description: "Lustre's RPC layer",
    subsystem: "Lustre",
    depends: [libcfs, lnet, obdclass],
}

struct PtlrpcModule {
    _files: [Files; 2],
    _published: Published<Ptlrpc>,
    _presence: presence::Presence,
    rpc: Arc<Ptlrpc>,
}

impl module::Module for PtlrpcModule {
    fn load() -> Result<Self> {
        let obd = module::find::<Obd>()?;
        let rpc = new_arc(Ptlrpc {
            params: Params::get(),
            obd_params: obdclass::params::Params::get(),
            // Above those of any earlier boot, so that a late reply matches nothing.
            next_xid: AtomicU64::new(libcfs::time::wall_clock().as_micros() as u64 * XID_STEP),
            targets: new_mutex!(Map::new())?,
            exports: HandleTable::new()?,
            imports: HandleTable::new()?,
            pinger: presence::SharedPinger::new()?,
            outages: outage::Outages::new()?,
            stuck_requests: AtomicUsize::new(0),
            faults: fault::DropRules::new()?,
            network: Network::up(module::find::<Lnet>()?)?,
        })?;
        let mut tunables = Files::new(obd.sysfs.clone());
        param::mirror(&mut tunables, &rpc.params, |params| &params.at_min)?;
        param::mirror(&mut tunables, &rpc.params, |params| &params.at_max)?;
        param::mirror(&mut tunables, &rpc.params, |params| &params.at_history)?;
        param::mirror(&mut tunables, &rpc.params, |params| &params.at_extra)?;
        param::mirror(&mut tunables, &rpc.params, |params| &params.at_early_margin)?;
        let checked = rpc.clone();
        tunables.show("health_check", move |out| checked.show_health(out))?;
        let mut controls = Files::new(obd.debugfs.clone());
        let (reader, writer, counted) = (rpc.clone(), rpc.clone(), rpc.clone());
        let show = move |out: &mut Text| reader.faults.show(out);
        controls.setting("drop_rules", show, move |text| writer.faults.configure(text))?;
        controls.show("pings_sent", move |out| writeln!(out, "{}", counted.pinger.sent()))?;
        Ok(Self {
            _files: [tunables, controls],
            _presence: presence::Presence::start(&rpc)?,
            _published: module::publish(rpc.clone())?,
            rpc,
        })
    }
}

impl Drop for PtlrpcModule {
    fn drop(&mut self) {
        event!("left exports={} imports={}", self.rpc.exports.count(), self.rpc.imports.count());
    }
}
