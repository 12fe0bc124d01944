// SPDX-License-Identifier: GPL-2.0

//! A lock as its server sees it.

use super::{holder::Holder, timer::CallbackTimer};
use crate::{
    wire::{self, Description, LockReply},
    Claim, ResourceName,
};
use libcfs::prelude::*;
use obdclass::Handle;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// Whoever asks for it is still there to see how it stands.
    New,
    Waiting,
    /// Granted after a wait, which the client has yet to confirm.
    Completing,
    Granted,
    Cancelled,
}

/// The client that a lock belongs to.
#[derive(Clone)]
pub(super) struct Remote {
    pub(super) holder: Arc<Holder>,
    /// The client's name for the lock.
    pub(super) handle: Handle,
    /// The client takes no callbacks, and asks before each use whether it still has the lock.
    pub(super) is_revocable: bool,
}

pub(super) struct LockState {
    pub(super) phase: Phase,
    pub(super) claim: Claim,
    /// Its place among the locks of its resource; 0 while it has none.
    pub(super) order: u64,
    /// `None` while the server itself holds it.
    pub(super) remote: Option<Remote>,
    /// What is waiting for this lock, and since when.
    pub(super) wanted: Option<(Claim, Instant)>,
    /// The timer of the blocking AST.
    pub(super) timer: Option<CallbackTimer>,
    pub(super) has_task: bool,
}

impl LockState {
    pub(super) fn is_granted(&self) -> bool {
        matches!(self.phase, Phase::Completing | Phase::Granted)
    }

    /// Whether there is an AST to send, or a cancel to wait for.
    pub(super) fn needs_task(&self) -> bool {
        self.phase == Phase::Completing || (self.phase == Phase::Granted && self.wanted.is_some())
    }

    pub(super) fn belongs_to(&self, export: Handle) -> bool {
        self.remote.as_ref().is_some_and(|remote| remote.holder.export.handle() == export)
    }
}

pub(super) struct ServerLock {
    pub(super) handle: Handle,
    pub(super) resource: ResourceName,
    pub(super) state: Monitor<LockState>,
}

impl ServerLock {
    pub(super) fn new(
        resource: ResourceName,
        claim: Claim,
        remote: Option<Remote>,
    ) -> Result<Arc<Self>> {
        let state = new_monitor!(LockState {
            phase: Phase::New,
            claim,
            order: 0,
            remote,
            wanted: None,
            timer: None,
            has_task: false,
        })?;
        new_arc(Self { handle: Handle::random(), resource, state })
    }

    /// The lock as it truly stands, with the flags that say so.
    pub(super) fn describe(&self) -> (u32, Description) {
        let state = self.state.lock();
        // A revocable lock may be gone before its holder hears that it had it.
        let is_granted =
            state.is_granted() || state.remote.as_ref().is_some_and(|remote| remote.is_revocable);
        let flags = match (is_granted, state.wanted) {
            (false, _) => wire::WAITING,
            (true, None) => wire::CHANGED,
            (true, Some(_)) => wire::CHANGED | wire::BLOCKED,
        };
        (flags, Description { resource: self.resource, claim: state.claim, is_granted })
    }

    pub(super) fn reply(&self) -> LockReply {
        let (flags, description) = self.describe();
        LockReply::new(flags, &description, self.handle)
    }

    pub(super) async fn until_granted(&self) {
        self.state.wait_until(LockState::is_granted).await;
    }

    pub(super) async fn until_cancelled(&self) {
        self.state.wait_until(|state| state.phase == Phase::Cancelled).await;
    }
}
