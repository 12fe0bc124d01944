// SPDX-License-Identifier: GPL-2.0

//! A client as the holder of locks, and each of its locks.

use super::timer::CallbackTimer;
use crate::{
    wire::{self, Description},
    Claim, ResourceName,
};
use libcfs::{collections::Map, prelude::*};
use obdclass::Handle;
use ptlrpc::{adaptive::Estimate, Export};

/// Locked before a shard of the namespace, which is locked before a lock's state.
pub(super) struct Holdings {
    pub(super) locks: Map<Handle, Arc<ServerLock>>,
    /// From the client's handles to ours, so that a resent enqueue finds its lock.
    pub(super) by_client_handle: Map<Handle, Handle>,
    pub(super) is_gone: bool,
    /// How long it has taken to give locks back.
    pub(super) cancel_time: Estimate,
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
        let usual = seconds(self.holdings.lock().cancel_time.get(rpc.bounds()));
        let period = (usual * 3 / 2).max(rpc.params.ldlm_enqueue_min.seconds());
        CallbackTimer::start(now(), period, period.max(rpc.params.at_max.seconds()))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// Its enqueue is being served, so the reply will tell how it stands.
    New,
    Waiting,
    /// Granted after a wait, which the client has yet to confirm.
    Completing,
    Granted,
    Cancelled,
}

pub(super) struct LockState {
    pub(super) phase: Phase,
    pub(super) claim: Claim,
    /// What is waiting for this lock, and since when.
    pub(super) wanted: Option<(Claim, Instant)>,
    /// The timer of the blocking AST.
    pub(super) timer: Option<CallbackTimer>,
    pub(super) has_task: bool,
}

impl LockState {
    /// Whether there is an AST to send, or a cancel to wait for.
    pub(super) fn needs_task(&self) -> bool {
        self.phase == Phase::Completing || (self.phase == Phase::Granted && self.wanted.is_some())
    }
}

pub(super) struct ServerLock {
    pub(super) handle: Handle,
    pub(super) client_handle: Handle,
    pub(super) resource: ResourceName,
    pub(super) holder: Arc<Holder>,
    pub(super) state: Monitor<LockState>,
}

impl ServerLock {
    pub(super) fn new(
        holder: &Arc<Holder>,
        client_handle: Handle,
        wanted: &Description,
    ) -> Result<Arc<Self>> {
        let (phase, claim) = (Phase::New, wanted.claim);
        let state =
            new_monitor!(LockState { phase, claim, wanted: None, timer: None, has_task: false })?;
        let (handle, resource, holder) = (Handle::random(), wanted.resource, holder.clone());
        new_arc(Self { handle, client_handle, resource, holder, state })
    }

    /// The lock as it truly stands, with the flags that say so.
    pub(super) fn describe(&self, state: &LockState) -> (u32, Description) {
        let is_granted = matches!(state.phase, Phase::Completing | Phase::Granted);
        let flags = match (is_granted, state.wanted) {
            (false, _) => wire::WAITING,
            (true, None) => wire::CHANGED,
            (true, Some(_)) => wire::CHANGED | wire::BLOCKED,
        };
        (flags, Description { resource: self.resource, claim: state.claim, is_granted })
    }
}
