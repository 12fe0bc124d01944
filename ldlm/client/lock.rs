// SPDX-License-Identifier: GPL-2.0

//! A lock as its holder sees it.

use crate::{
    wire::{self, Description, LockReply, ValueBlock},
    Claim, ResourceName,
};
use libcfs::prelude::*;
use obdclass::Handle;
use ptlrpc::{Epoch, Import, Reply};

/// Answers glimpses for a cache, whatever that cache's owner is.
pub(super) trait ValueSource: Send + Sync {
    fn value_block(&self, resource: ResourceName) -> ValueBlock;
}

/// What a lock needs of the cache that it is in.
pub(super) struct Home {
    pub(super) import: Arc<Import>,
    /// There only while this many locks have tasks, as an AST may keep a lock for longer than the
    /// module of the cache's owner stays.
    pub(super) source: Mutex<(Option<Arc<dyn ValueSource>>, usize)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Waiting,
    Granted,
    /// It gives no rights any more, or never did, for this reason.
    Gone(Error),
}

/// What the server calls a lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ServerName {
    /// Nothing has been heard yet.
    Unknown,
    /// The target has restarted, so only a reply can tell: an AST may be from before.
    Outdated,
    Known(Handle),
}

pub(super) struct LockState {
    pub(super) phase: Phase,
    /// The reply to an intent may change it.
    pub(super) resource: ResourceName,
    pub(super) claim: Claim,
    pub(super) name: ServerName,
    /// Its enqueue has been answered, and so will not be sent again.
    pub(super) is_answered: bool,
    /// Those who wait for the grant count too, so that a contested lock is used at least once.
    pub(super) users: usize,
    /// It is to be given back, so it takes no new users.
    pub(super) is_leaving: bool,
    /// The server wants it back, and a timer runs there.
    pub(super) is_called_back: bool,
}

impl LockState {
    fn call_back(&mut self) {
        (self.is_leaving, self.is_called_back) = (true, true);
    }

    /// A group lock is never called back, so it cannot be left in the cache.
    pub(super) fn is_due(&self) -> bool {
        self.users == 0 && (self.is_leaving || self.claim.mode.is_group())
    }
}

pub(crate) struct ClientLock {
    pub(super) handle: Handle,
    pub(super) epoch: Epoch,
    pub(super) home: Arc<Home>,
    /// Locked after the cache's list, and before the import's status.
    pub(super) state: Monitor<LockState>,
}

impl ClientLock {
    /// A lock that waits, and its first user.
    pub(super) fn create(home: Arc<Home>, resource: ResourceName, claim: Claim) -> Result<LockUse> {
        let state = new_monitor!(LockState {
            phase: Phase::Waiting,
            resource,
            claim,
            name: ServerName::Unknown,
            is_answered: false,
            users: 1,
            is_leaving: false,
            is_called_back: false,
        })?;
        let epoch = home.import.epoch();
        new_arc(Self { handle: Handle::random(), epoch, home, state }).map(LockUse)
    }

    /// Takes the reply to an enqueue or to a replay. With `is_free`, the server may have chosen
    /// another lock than was asked for. `EAGAIN` means that the target has restarted since.
    pub(super) fn take_reply(&self, reply: &Reply, is_free: bool) -> Result {
        let answer: LockReply = reply.message.field(0)?;
        let description = Description::decode(&answer.description)?;
        self.state.update(|state| {
            if !self.home.import.is_current(reply) {
                return Err(EAGAIN);
            }
            (state.name, state.is_answered) =
                (ServerName::Known(Handle(answer.handle.get())), true);
            if is_free {
                (state.resource, state.claim) = (description.resource, description.claim);
            }
            self.hear(state, answer.flags.get(), &description)
        })
    }

    /// Waits until it is clear whether an AST comes from the target's present run.
    pub(super) async fn until_named(&self) {
        let is_clear = |state: &LockState| {
            state.name != ServerName::Outdated || matches!(state.phase, Phase::Gone(_))
        };
        self.state.wait_until(is_clear).await;
    }

    /// Takes a completion AST, which may overtake the enqueue's reply and may come again.
    pub(super) fn complete(&self, flags: u32, description: &Description, name: Handle) -> Result {
        self.state.update(|state| {
            match (state.phase, state.name) {
                (Phase::Gone(_), _) => return Err(EINVAL),
                (_, ServerName::Outdated) => return Err(ESTALE),
                _ if name == Handle::default() => {}
                (_, ServerName::Known(known)) if known != name => return Err(ESTALE),
                _ => state.name = ServerName::Known(name),
            }
            self.hear(state, flags, description)
        })
    }

    /// Takes a blocking AST. Its handle allows a cancel even if the enqueue then fails here.
    pub(super) fn call_back(&self, name: Handle) -> Result {
        self.state.update(|state| {
            if let Phase::Gone(_) = state.phase {
                return Err(EINVAL);
            }
            if state.name == ServerName::Unknown && name != Handle::default() {
                state.name = ServerName::Known(name);
            }
            state.call_back();
            Ok(())
        })
    }

    fn hear(&self, state: &mut LockState, flags: u32, description: &Description) -> Result {
        if flags & wire::BLOCKED != 0 {
            state.call_back();
        }
        if state.phase != Phase::Waiting || flags & (wire::WAITING | wire::WAITING_IN_LINE) != 0 {
            return Ok(());
        }
        if description.resource != state.resource || !description.claim.covers(state.claim) {
            return Err(EPROTO);
        }
        (state.phase, state.claim) = (Phase::Granted, description.claim);

        let (target, resource, lock) =
            (self.home.import.spec().target, state.resource, self.handle);
        event!(
            "lock.granted target={} resource={resource} lock={lock} {}",
            target.short(),
            state.claim
        );
        Ok(())
    }

    /// If a completion AST came first, the lock is in use and has to be given back properly.
    pub(super) fn fail_unless_granted(&self, error: Error) {
        self.state.update(|state| {
            if state.phase == Phase::Waiting {
                state.phase = Phase::Gone(error);
            }
        });
    }

    /// Has it given back when its users are done.
    pub(super) fn dismiss(&self) {
        self.state.update(|state| state.is_leaving = true);
    }

    pub(super) fn end(&self, reason: Error) {
        self.state.update(|state| self.end_locked(state, reason));
    }

    pub(super) fn end_locked(&self, state: &mut LockState, reason: Error) {
        if state.phase == Phase::Granted {
            event!("lock.released lock={}", self.handle);
        }
        if !matches!(state.phase, Phase::Gone(_)) {
            state.phase = Phase::Gone(reason);
        }
    }
}

/// Keeps a lock from being given back.
pub struct LockUse(pub(super) Arc<ClientLock>);

impl LockUse {
    /// Joins `lock`, if it gives `wanted` and is here to stay.
    pub(super) fn join(lock: &Arc<ClientLock>, wanted: Claim) -> Option<Self> {
        let mut state = lock.state.lock();
        let is_open =
            !state.is_leaving && !state.is_due() && !matches!(state.phase, Phase::Gone(_));
        (is_open && state.claim.covers(wanted)).then(|| {
            state.users += 1;
            Self(lock.clone())
        })
    }

    /// The epoch that requests under this lock belong to.
    pub fn epoch(&self) -> Epoch {
        self.0.epoch
    }

    /// What it is on, and what it gives.
    pub fn description(&self) -> (ResourceName, Claim) {
        let state = self.0.state.lock();
        (state.resource, state.claim)
    }

    /// False once the target has forgotten it, from before the owner is told to empty its cache.
    pub fn is_valid(&self) -> bool {
        self.0.state.lock().phase == Phase::Granted
    }

    /// Whether the server wants it back.
    pub fn is_called_back(&self) -> bool {
        self.0.state.lock().is_called_back
    }

    /// A way to tell whether it is still held, which does not keep it.
    pub fn watch(&self) -> LockWatch {
        LockWatch(self.0.clone())
    }

    /// Completes when the server wants it back.
    pub async fn until_called_back(&self) {
        self.0.state.wait_until(|state| state.is_called_back).await;
    }
}

impl Drop for LockUse {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.users -= 1;
        if state.is_due() {
            state.notify();
        }
    }
}

impl Clone for LockUse {
    fn clone(&self) -> Self {
        self.0.state.lock().users += 1;
        Self(self.0.clone())
    }
}

/// Tells whether what came with a lock is still true, and lets that lock go whenever it is wanted.
#[derive(Clone)]
pub struct LockWatch(Arc<ClientLock>);

impl LockWatch {
    /// Whether the lock is granted, and is not on its way back.
    pub fn is_held(&self) -> bool {
        let state = self.0.state.lock();
        state.phase == Phase::Granted && !state.is_leaving
    }

    /// Whether it is held, and the target cannot have evicted this client for its silence.
    pub fn is_certain(&self) -> bool {
        self.is_held() && self.0.home.import.is_trusted(self.0.epoch)
    }

    /// The same, after asking the target if it has not been heard of for long.
    pub async fn confirm(&self) -> bool {
        self.is_held()
            && self.0.home.import.until_trusted(self.0.epoch).await.is_ok()
            && self.is_held()
    }
}
