// SPDX-License-Identifier: GPL-2.0

//! A lock as its server sees it.

use super::{holder::Holder, timer::CallbackTimer};
use crate::{
    wire::{self, Description, LockReply},
    Claim, ResourceName,
};
use core::sync::atomic::AtomicU64;
use libcfs::{
    future::{boxed, BoxFuture},
    prelude::*,
    random_u64,
    time::within,
};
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
    /// Tells apart the locks that have had one `handle`.
    salt: u32,
}

impl Remote {
    pub(super) fn new(holder: Arc<Holder>, handle: Handle, is_revocable: bool) -> Self {
        Self { holder, handle, is_revocable, salt: (random_u64() as u32).max(1) }
    }

    /// The server's name for the lock.
    pub(super) fn name(&self) -> Handle {
        Handle(self.holder.names_of(self.handle).start().0 | u64::from(self.salt))
    }
}

/// Another lock's wait for a lock.
pub(super) struct Dispute {
    pub(super) wanted: Claim,
    pub(super) since: Instant,
    /// That of the blocking AST.
    pub(super) timer: Option<CallbackTimer>,
}

impl Dispute {
    pub(super) fn start(wanted: Claim) -> Option<Box<Self>> {
        new_box(Self { wanted, since: now(), timer: None }).ok()
    }
}

/// With its monitor this takes 128 bytes in the kernel, and one more would make that 192.
pub(super) struct LockState {
    pub(super) phase: Phase,
    pub(super) claim: Claim,
    /// `None` while the server itself holds it.
    pub(super) remote: Option<Remote>,
    pub(super) is_wanted: bool,
    /// There if it is wanted, unless memory is short.
    pub(super) dispute: Option<Box<Dispute>>,
    pub(super) has_task: bool,
}

impl LockState {
    pub(super) fn is_granted(&self) -> bool {
        matches!(self.phase, Phase::Completing | Phase::Granted)
    }

    /// Whether there is an AST to send, or a cancel to wait for.
    pub(super) fn needs_task(&self) -> bool {
        self.phase == Phase::Completing || (self.phase == Phase::Granted && self.dispute.is_some())
    }

    pub(super) fn timer(&mut self) -> Option<&mut CallbackTimer> {
        self.dispute.as_mut()?.timer.as_mut()
    }

    pub(super) fn belongs_to(&self, export: Handle) -> bool {
        self.remote.as_ref().is_some_and(|remote| remote.holder.export.handle() == export)
    }
}

pub(super) struct ServerLock {
    /// What events call it, and a client the file lock that it stands in for.
    pub(super) handle: Handle,
    pub(super) resource: ResourceName,
    /// Its place among the locks of its resource, or 0. The resource's shard guards it.
    pub(super) order: AtomicU64,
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
            remote,
            is_wanted: false,
            dispute: None,
            has_task: false,
        })?;
        new_arc(Self { handle: Handle::random(), resource, order: 0.into(), state })
    }

    /// The lock as it truly stands, with the flags that say so.
    pub(super) fn describe(&self) -> (u32, Description) {
        let state = self.state.lock();
        // A revocable lock may be gone before its holder hears that it had it.
        let is_granted =
            state.is_granted() || state.remote.as_ref().is_some_and(|remote| remote.is_revocable);
        let flags = match (is_granted, state.is_wanted) {
            (false, _) => wire::WAITING,
            (true, false) => wire::CHANGED,
            (true, true) => wire::CHANGED | wire::BLOCKED,
        };
        (flags, Description { resource: self.resource, claim: state.claim, is_granted })
    }

    pub(super) fn reply(&self) -> LockReply {
        let (flags, description) = self.describe();
        let name = self.state.lock().remote.as_ref().map(Remote::name);
        LockReply::new(flags, &description, name.unwrap_or_default())
    }

    pub(super) async fn until_granted(&self) {
        self.state.wait_until(LockState::is_granted).await;
    }

    /// Not `async`, so that it is compiled once and not into each kind of target.
    #[inline(never)]
    pub(super) fn until_settled_within(&self, limit: Duration) -> Result<BoxFuture<'_, ()>> {
        let settled = self.state.wait_until(|state| state.phase != Phase::Waiting);
        boxed(async move { _ = within(limit, settled).await })
    }

    pub(super) async fn until_cancelled(&self) {
        self.state.wait_until(|state| state.phase == Phase::Cancelled).await;
    }
}
