// SPDX-License-Identifier: GPL-2.0

//! Telling a target that has restarted which locks this client has.

use super::{
    cache::{CacheOwner, LockCache},
    lock::{ClientLock, Phase, ServerName},
};
use crate::wire::{self, Description, LockRequest};
use libcfs::{future::boxed_with, prelude::*};
use obdclass::Handle;
use ptlrpc::{
    wire::{Opcode, Segments},
    Recovery, Request,
};

impl<O: CacheOwner> LockCache<O> {
    /// Replays the locks. After a failure this is called again, and the target knows the repeats.
    pub async fn replay(&self, recovery: &Recovery<'_>) -> Result {
        let locks = self.locks.lock().all().cloned().try_vec()?;
        let mut replays = Vec::with_capacity(locks.len())?;
        for lock in locks {
            if let Some(description) = self.prepare(&lock, recovery.is_late()) {
                replays.push((lock, description))?;
            }
        }
        for (lock, description) in replays {
            let standing =
                if description.is_granted { wire::WAITING } else { wire::WAITING_IN_LINE };
            let handles = [lock.handle, Handle::default()];
            let raw = LockRequest::new(wire::REPLAY | standing, &description, handles);

            let (channel, segments) = (self.import.spec().channel, Segments::of(&raw)?);
            let reply =
                recovery.call(&Request::new(Opcode::LDLM_ENQUEUE, channel, segments)).await?;
            lock.take_reply(&reply, false)?;
        }
        boxed_with(|| self.file_locks.replay(recovery))?.await
    }

    /// What to replay of `lock`, if anything.
    fn prepare(&self, lock: &ClientLock, is_late: bool) -> Option<Description> {
        let (description, is_in_use, was_answered) = lock.state.update(|state| {
            let was_answered = state.is_answered;
            state.name = ServerName::Outdated;
            let is_granted = state.phase == Phase::Granted;
            if is_late {
                // Others may have had the resource, so nobody new relies on this lock.
                state.is_leaving = true;
                if !is_granted || !state.claim.mode.is_write() {
                    lock.end_locked(state, EAGAIN);
                }
            }
            let description =
                Description { resource: state.resource, claim: state.claim, is_granted };
            let is_gone = matches!(state.phase, Phase::Gone(_));
            ((!is_gone).then_some(description).ok_or(description), state.users > 0, was_answered)
        });
        let (Ok(about) | Err(about)) = description;
        if is_late && !self.owner.forget_clean(about.resource, about.claim) && !is_in_use {
            lock.end(EAGAIN);
            return None;
        }
        // An enqueue that was never answered is sent again after the recovery.
        description.ok().filter(|description| description.is_granted || was_answered)
    }
}
