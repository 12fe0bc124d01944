// SPDX-License-Identifier: GPL-2.0

//! A target: something on a server that clients connect to.

mod clients;
mod connect;
mod departure;
mod files;
mod ledger;
mod notice;
mod recovery;
mod replay;

pub(crate) use departure::Fate;
pub use ledger::{Absence, ClientRecord, History, Ledger, Remembered};
pub(crate) use replay::Stage;

use crate::{
    evictor::{self, Roster},
    Export, Ptlrpc,
};
use clients::Clients;
use libcfs::{collections::Map, prelude::*, task::Scope};
use obdclass::{Handle, Uuid};
use recovery::Recovery;

/// For how long a client is gone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Departure {
    /// It has left or was evicted, and that has been committed.
    ForGood,
    /// The target is stopping, or the client is absent from a recovery. What is stored for it stays.
    ForNow,
}

/// The layer that keeps things on behalf of a target's clients.
pub trait TargetObserver: Send + Sync {
    /// The client with this export is gone, and what it held is to be released.
    fn client_gone(&self, export: Handle, departure: Departure);

    /// All that was to be replayed has been, and ordinary requests are about to be served. This is
    /// called once after each start.
    fn recovery_over(&self, _target: &Target) {}

    /// How many modifying requests a client that connects now may have in flight.
    fn max_changes(&self) -> u16 {
        8
    }

    /// The space that is promised to a client which connects and asks, if the target promises any.
    fn grant(&self, _export: &Export, _wanted: u32) -> Option<u32> {
        None
    }
}

/// The connections of one target.
pub struct Target {
    pub(crate) rpc: Arc<Ptlrpc>,
    uuid: Uuid,
    /// How often it has been started.
    instance: u32,
    is_durable: bool,
    /// Taken at the stop: a request may keep the target for longer than the ledger's module stays.
    ledger: Mutex<Option<Arc<dyn Ledger>>>,
    /// Locked before an export's session, which is locked before `roster` and `recovery`.
    clients: Monitor<Clients>,
    pub(crate) roster: Monitor<Roster<Arc<Export>>>,
    recovery: Recovery,
    tasks: Scope,
}

impl Target {
    /// Accepts connects to `uuid` until [`Self::stop`], which the owner must call. With a `history`,
    /// it first waits for the clients that it had before.
    pub fn start(
        rpc: &Arc<Ptlrpc>,
        uuid: Uuid,
        observer: Arc<dyn TargetObserver>,
        history: Option<History>,
    ) -> Result<Arc<Self>> {
        let (instance, ledger, remembered) = match history {
            Some(History { instance, ledger, clients }) => (instance, Some(ledger), clients),
            None => (1, None, Vec::new()),
        };
        let committed = ledger.as_ref().map_or(0, |ledger| ledger.committed_transno());
        let target = new_arc(Self {
            rpc: rpc.clone(),
            uuid,
            instance,
            is_durable: ledger.is_some(),
            recovery: Recovery::new(&remembered, committed)?,
            ledger: new_mutex!(ledger)?,
            clients: new_monitor!(Clients::new(observer, remembered)?)?,
            roster: new_monitor!(Roster::new())?,
            tasks: Scope::new()?,
        })?;
        if !target.is_recovering() {
            target.observer().inspect(|observer| observer.recovery_over(&target));
        }
        let mut targets = rpc.targets.lock();
        if targets.get(&uuid).is_some() {
            return Err(EEXIST);
        }
        targets.insert(uuid, target.clone())?;
        drop(targets);
        Self::spawn_tasks(&target).inspect_err(|_| target.stop())?;
        Ok(target)
    }

    fn spawn_tasks(this: &Arc<Self>) -> Result {
        this.rpc.lnet().listen_for_deaths();
        this.tasks.spawn(evictor::run(this.clone()))?;
        this.tasks.spawn(departure::clear_up(this.clone()))?;
        this.tasks.spawn(recovery::run(this.clone()))?;
        notice::announce_restart(this)
    }

    /// Drops all clients, and refuses further ones. Their records stay, for the next start.
    pub fn stop(&self) {
        self.rpc.targets.lock().remove(&self.uuid);
        self.tasks.cancel();
        self.recovery.progress.lock().is_halted = true;
        let mut clients = self.clients.lock();
        // All are cut off before any lock is released, or another would be told that it has it.
        while let Some((_, export)) = clients.connected.pop_first() {
            let record = export.session.lock().record;
            self.strike_off(&mut clients, &export);
            // Room was reserved when the client was indexed.
            let _ = clients.departed.push(record);
        }
        let (observer, departed) =
            (clients.observer.take(), core::mem::take(&mut clients.departed));
        *self.ledger.lock() = None;
        drop(clients);
        for (observer, record) in observer.iter().cycle().zip(departed) {
            observer.client_gone(record.export, Departure::ForNow);
        }
    }

    /// Its UUID.
    pub fn uuid(&self) -> Uuid {
        self.uuid
    }

    /// Its name, as log lines have it.
    pub fn name(&self) -> &str {
        self.uuid.short()
    }

    /// The node's RPC layer.
    pub fn rpc(&self) -> &Ptlrpc {
        &self.rpc
    }

    /// The export of `client`.
    pub fn export_of(&self, client: Uuid) -> Option<Arc<Export>> {
        self.clients.lock().connected.get(&client).cloned()
    }

    /// The handles of all clients that are connected or may yet come back, in order.
    pub fn known_exports(&self) -> Result<Vec<Handle>> {
        let clients = self.clients.lock();
        let awaited = clients.awaited.values().map(|it| it.record.export);
        let mut all = Map::new();
        for export in clients.connected.values().map(|it| it.handle).chain(awaited) {
            all.insert(export, export)?;
        }
        all.values().copied().try_vec()
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.ledger.lock().as_ref().is_none_or(|ledger| ledger.is_healthy())
    }

    fn observer(&self) -> Option<Arc<dyn TargetObserver>> {
        self.clients.lock().observer.clone()
    }
}
