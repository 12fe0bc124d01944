// SPDX-License-Identifier: GPL-2.0

//! A client as the holder of locks.

use super::{
    lock::{Remote, ServerLock},
    timer::CallbackTimer,
};
use core::ops::RangeInclusive;
use libcfs::{collections::Map, prelude::*, random_u64};
use obdclass::Handle;
use ptlrpc::{adaptive::Estimate, Export};

const MAX_LOCKS_PER_CLIENT: usize = 1 << 18;

/// Locked before a shard of the namespace, which is locked before a lock's state.
pub(super) struct Holdings {
    /// By our name, each with the client's handle for it.
    locks: Map<Handle, (Arc<ServerLock>, Handle)>,
    is_gone: bool,
    /// How long it has taken to give locks back.
    pub(super) cancel_time: Estimate,
}

impl Holdings {
    /// The lock that the client has the same handle for as for `remote`, with our name for it.
    pub(super) fn find(&self, remote: &Remote) -> Option<(Handle, Arc<ServerLock>)> {
        let names = remote.holder.names_of(remote.handle);
        let next = |name: &Handle| self.locks.first_key_from(&Handle(name.0.checked_add(1)?));
        let listed = core::iter::successors(self.locks.first_key_from(names.start()), next);
        listed.take_while(|name| names.contains(name)).find_map(|name| {
            let (lock, handle) = self.locks.get(&name)?;
            (*handle == remote.handle).then(|| (name, lock.clone()))
        })
    }

    pub(super) fn record(&mut self, lock: &Arc<ServerLock>, remote: &Remote) -> Result {
        if self.is_gone {
            return Err(ENOTCONN);
        }
        if self.locks.len() >= MAX_LOCKS_PER_CLIENT {
            return Err(ENOLCK);
        }
        if self.find(remote).is_some() || self.locks.get(&remote.name()).is_some() {
            return Err(EEXIST);
        }
        self.locks.insert(remote.name(), (lock.clone(), remote.handle)).map(drop)
    }

    pub(super) fn forget(&mut self, name: Handle) -> Option<Arc<ServerLock>> {
        self.locks.remove(&name).map(|(lock, _)| lock)
    }

    /// Takes no more locks, and hands over those that there are.
    pub(super) fn close(&mut self) -> impl Iterator<Item = Arc<ServerLock>> + '_ {
        self.is_gone = true;
        core::iter::from_fn(|| self.locks.pop_first().map(|(_, (lock, _))| lock))
    }
}

pub(super) struct Holder {
    pub(super) export: Arc<Export>,
    pub(super) holdings: Mutex<Holdings>,
    /// Odd, and unknown to the client.
    multiplier: u64,
}

impl Holder {
    pub(super) fn new(export: Arc<Export>) -> Result<Arc<Self>> {
        let holdings = new_mutex!(Holdings {
            locks: Map::new(),
            is_gone: false,
            cancel_time: Estimate::new(0),
        })?;
        new_arc(Self { export, holdings, multiplier: random_u64() | 1 })
    }

    /// Our names for the client's `handle` start with a hash of it. So one table serves both a
    /// cancel, which has our name, and a resent enqueue, which has only the client's.
    pub(super) fn names_of(&self, handle: Handle) -> RangeInclusive<Handle> {
        let (hash, salts) = (handle.0.wrapping_mul(self.multiplier), u64::from(u32::MAX));
        Handle(hash & !salts)..=Handle(hash | salts)
    }

    /// A timer of half as long again as the client has recently needed, but at least the floor.
    pub(super) fn start_timer(&self) -> CallbackTimer {
        let rpc = self.export.target().rpc();
        let usual = seconds(self.holdings.lock().cancel_time.get(rpc.bounds().without_floor()));
        let period = (usual * 3 / 2).max(rpc.params.ldlm_enqueue_min.seconds());
        CallbackTimer::start(now(), period, period.max(rpc.params.at_max.seconds()))
    }
}
