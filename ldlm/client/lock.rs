// SPDX-License-Identifier: GPL-2.0

//! A lock as its holder sees it.

use crate::{
    wire::{self, Description},
    Claim, ResourceName,
};
use libcfs::prelude::*;
use lnet::Nid;
use obdclass::{Handle, Uuid};
use ptlrpc::{Epoch, Import};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Waiting,
    Granted,
    /// It gives no rights any more, or never did, for this reason.
    Gone(Error),
}

pub(super) struct LockState {
    pub(super) phase: Phase,
    pub(super) claim: Claim,
    pub(super) server_handle: Handle,
    /// Those who wait for the grant count too, so that a contested lock is used at least once.
    pub(super) users: usize,
    /// The server wants it back, so it takes no new users.
    pub(super) is_blocked: bool,
}

pub(crate) struct ClientLock {
    pub(super) handle: Handle,
    pub(super) server: Nid,
    pub(super) target: Uuid,
    pub(super) resource: ResourceName,
    pub(super) epoch: Epoch,
    pub(super) state: Monitor<LockState>,
}

impl ClientLock {
    pub(super) fn new(import: &Import, resource: ResourceName, claim: Claim) -> Result<Arc<Self>> {
        let (phase, server_handle) = (Phase::Waiting, Handle::default());
        new_arc(Self {
            handle: Handle::random(),
            server: import.spec().nid,
            target: import.spec().target,
            resource,
            epoch: import.epoch(),
            state: new_monitor!(LockState {
                phase,
                claim,
                server_handle,
                users: 0,
                is_blocked: false
            })?,
        })
    }

    /// Takes an enqueue's reply or a completion AST, which come in either order and may repeat.
    pub(super) fn hear(&self, flags: u32, description: &Description, handle: Handle) -> Result {
        let mut state = self.state.lock();
        state.notify();
        state.is_blocked |= flags & wire::BLOCKED != 0;
        if handle != Handle::default() {
            state.server_handle = handle;
        }
        if state.phase != Phase::Waiting || flags & (wire::WAITING | wire::WAITING_IN_LINE) != 0 {
            return Ok(());
        }
        if description.resource != self.resource || !description.claim.covers(state.claim) {
            return Err(EPROTO);
        }
        (state.phase, state.claim) = (Phase::Granted, description.claim);
        let (target, resource, lock) = (self.target.short(), self.resource, self.handle);
        event!("lock.granted target={target} resource={resource} lock={lock} {}", state.claim);
        Ok(())
    }

    pub(super) fn fail_unless_granted(&self, error: Error) -> Result {
        self.state.update(|state| {
            if state.phase == Phase::Granted {
                return Ok(());
            }
            state.phase = Phase::Gone(error);
            Err(error)
        })
    }

    pub(super) fn block(&self) {
        self.state.update(|state| state.is_blocked = true);
    }

    pub(super) fn end(&self, reason: Error) {
        self.state.update(|state| match state.phase {
            Phase::Gone(_) => {}
            phase => {
                state.phase = Phase::Gone(reason);
                if phase == Phase::Granted {
                    event!("lock.released lock={}", self.handle);
                }
            }
        });
    }
}

/// Keeps a lock from being given back.
pub struct LockUse(pub(super) Arc<ClientLock>);

impl LockUse {
    /// Joins `lock`, if it gives `wanted` and is here to stay.
    pub(super) fn join(lock: &Arc<ClientLock>, wanted: Claim) -> Option<Self> {
        let mut state = lock.state.lock();
        let is_open = !state.is_blocked && !matches!(state.phase, Phase::Gone(_));
        (is_open && state.claim.covers(wanted)).then(|| {
            state.users += 1;
            Self(lock.clone())
        })
    }

    /// The epoch that requests under this lock belong to.
    pub fn epoch(&self) -> Epoch {
        self.0.epoch
    }

    /// False after an eviction, from before the owner is told to empty its cache.
    pub fn is_valid(&self) -> bool {
        self.0.state.lock().phase == Phase::Granted
    }
}

impl Drop for LockUse {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.users -= 1;
        if state.users == 0 && state.is_blocked {
            state.notify();
        }
    }
}
