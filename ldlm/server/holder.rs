// SPDX-License-Identifier: GPL-2.0

//! A client as the holder of locks.

use super::{lock::ServerLock, timer::CallbackTimer};
use libcfs::{collections::Map, prelude::*};
use obdclass::Handle;
use ptlrpc::{adaptive::Estimate, Export};

const MAX_LOCKS_PER_CLIENT: usize = 1 << 18;

/// Locked before a shard of the namespace, which is locked before a lock's state.
pub(super) struct Holdings {
    /// Each with the client's handle for it.
    locks: Map<Handle, (Arc<ServerLock>, Handle)>,
    /// From the client's handles to ours, so that a resent enqueue finds its lock.
    by_client_handle: Map<Handle, Handle>,
    is_gone: bool,
    /// How long it has taken to give locks back.
    pub(super) cancel_time: Estimate,
}

impl Holdings {
    pub(super) fn find(&self, client_handle: Handle) -> Option<Arc<ServerLock>> {
        self.locks.get(self.by_client_handle.get(&client_handle)?).map(|(lock, _)| lock.clone())
    }

    pub(super) fn record(&mut self, lock: &Arc<ServerLock>, client_handle: Handle) -> Result {
        if self.is_gone {
            return Err(ENOTCONN);
        }
        if self.locks.len() >= MAX_LOCKS_PER_CLIENT {
            return Err(ENOLCK);
        }
        if self.by_client_handle.get(&client_handle).is_some() {
            return Err(EEXIST);
        }
        self.locks.insert(lock.handle, (lock.clone(), client_handle))?;
        let named = self.by_client_handle.insert(client_handle, lock.handle);
        named.map(drop).inspect_err(|_| drop(self.locks.remove(&lock.handle)))
    }

    pub(super) fn forget(&mut self, handle: Handle) -> Option<Arc<ServerLock>> {
        let (lock, client_handle) = self.locks.remove(&handle)?;
        self.by_client_handle.remove(&client_handle);
        Some(lock)
    }

    /// Takes no more locks, and hands over those that there are.
    pub(super) fn close(&mut self) -> impl Iterator<Item = Arc<ServerLock>> + '_ {
        (self.is_gone, self.by_client_handle) = (true, Map::new());
        core::iter::from_fn(|| self.locks.pop_first().map(|(_, (lock, _))| lock))
    }
}

pub(super) struct Holder {
    pub(super) export: Arc<Export>,
    pub(super) holdings: Mutex<Holdings>,
}

impl Holder {
    pub(super) fn new(export: Arc<Export>) -> Result<Arc<Self>> {
        let holdings = new_mutex!(Holdings {
            locks: Map::new(),
            by_client_handle: Map::new(),
            is_gone: false,
            cancel_time: Estimate::new(0),
        })?;
        new_arc(Self { export, holdings })
    }

    /// A timer of half as long again as the client has recently needed, but at least the floor.
    pub(super) fn start_timer(&self) -> CallbackTimer {
        let rpc = self.export.target().rpc();
        let usual = seconds(self.holdings.lock().cancel_time.get(rpc.bounds().without_floor()));
        let period = (usual * 3 / 2).max(rpc.params.ldlm_enqueue_min.seconds());
        CallbackTimer::start(now(), period, period.max(rpc.params.at_max.seconds()))
    }
}
