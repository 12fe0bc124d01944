// SPDX-License-Identifier: GPL-2.0

//! Serving a client's request for a lock.

use super::{
    glimpse,
    lock::{Phase, Remote, ServerLock},
    namespace::Shard,
    LocalLock, Namespace,
};
use crate::{
    wire::{self, Description, LockReply, LockRequest},
    Part,
};
use libcfs::{
    future::{boxed_with, race, Either},
    prelude::*,
};
use obdclass::Handle;
use ptlrpc::{wire::Segments, Export, Incoming, Response};

/// Keeps a lock's ASTs back while the reply to its enqueue can still tell of the grant.
struct AstsHeldBack<'a>(&'a Arc<Namespace>, &'a Arc<ServerLock>);

impl Drop for AstsHeldBack<'_> {
    fn drop(&mut self) {
        self.1.state.lock().has_task = false;
        Namespace::attend(self.0, self.1);
    }
}

/// An enqueue that is being served.
///
/// A target that carries out an intent takes its locks with [`Namespace::lock`], and answers with
/// either [`Self::hand_over`] or the status [`wire::NO_LOCK`]. The reply that is stored with a change
/// has no lock, as it may be repeated after a restart.
pub struct Enqueue<'a> {
    namespace: &'a Arc<Namespace>,
    request: &'a Incoming,
    /// What the client asks for.
    pub wanted: Description,
    flags: u32,
    remote: Remote,
}

impl<'a> Enqueue<'a> {
    /// Checks `request`, and carries out the cancels that it brings along.
    pub fn accept(namespace: &'a Arc<Namespace>, request: &'a Incoming) -> Result<Self> {
        let (export, raw) = (request.export()?, request.message.field::<LockRequest>(0)?);
        let (wanted, flags) = (Description::decode(&raw.description)?, raw.flags.get());
        let cancels = LockRequest::listed_handles(&request.message)?.skip(1);
        Namespace::cancel_listed(namespace, export, cancels);
        let (holder, [handle, _]) = (namespace.holder(export)?, raw.handles());
        let remote = Remote::new(holder, handle, flags & wire::REVOCABLE != 0);
        let this = Self { namespace, request, wanted, flags, remote };
        if this.has_intent() && !request.is_replay() {
            // The client never heard of what an earlier copy granted, so it cannot give that back,
            // and carrying the intent out again could wait for it.
            Namespace::cancel_listed(namespace, export, this.earlier().map(|(name, _)| name));
        }
        Ok(this)
    }

    /// Whether the client wants an operation carried out.
    pub fn has_intent(&self) -> bool {
        // Lustre's clients set the flag for the lock that they read a directory under, too.
        let is_bare = matches!(self.wanted.claim.part, Part::Bits(_))
            && self.request.message.segment(1).is_err();
        self.has(wire::HAS_INTENT) && !self.has(wire::REPLAY) && !is_bare
    }

    /// Makes `local` the client's lock, whatever it had asked for.
    pub fn hand_over(&self, local: LocalLock) -> Result<LockReply> {
        let mut holdings = self.remote.holder.holdings.lock();
        holdings.record(&local.lock, &self.remote)?;
        local.lock.state.lock().remote = Some(self.remote.clone());
        Ok(local.lock.reply())
    }

    /// Grants or queues the lock. The only intent that this knows is the glimpse of an object.
    pub async fn serve(self) -> Result<Response> {
        let Description { resource, claim, .. } = self.wanted;
        let is_object = matches!(claim.part, Part::Bytes(_));
        let reply = match self.earlier() {
            _ if self.has_intent() && !is_object => return Err(EOPNOTSUPP),
            _ if self.has_intent() => {
                let value =
                    boxed_with(|| glimpse::gather(self.namespace, self.request, resource))?.await?;
                let segments = Segments::of(&LockReply::default())?.and(&value)?;
                return Ok(Response::new(segments).with_count(wire::NO_LOCK));
            }
            Some((_, lock)) => lock.reply(),
            None if self.has(wire::REPLAY) => boxed_with(|| self.restore())?.await?,
            // Such a client could not hear of a later grant.
            None if self.remote.is_revocable => match self.hand_over(self.wait_for_lock().await?) {
                // Another of its readers was first. Asking again finds that lock.
                Err(EEXIST) => self.earlier().ok_or(EINPROGRESS)?.1.reply(),
                reply => reply?,
            },
            None => {
                let lock = self.create(|shard, lock| self.ask(shard, lock))?;
                if self.has(wire::PATIENT) && self.export().has_extensions() {
                    self.linger(&lock).await;
                }
                lock.reply()
            }
        };
        let segments = Segments::of(&reply)?;
        Ok(Response::new(match is_object {
            true => segments.and(&self.namespace.value_block(resource))?,
            false => segments.and(b"")?,
        }))
    }

    fn has(&self, flags: u32) -> bool {
        self.flags & flags != 0
    }

    fn export(&self) -> &Export {
        &self.remote.holder.export
    }

    /// The lock that an earlier copy of the request has made, unless that is gone.
    fn earlier(&self) -> Option<(Handle, Arc<ServerLock>)> {
        self.remote.holder.holdings.lock().find(&self.remote)
    }

    async fn wait_for_lock(&self) -> Result<LocalLock> {
        Namespace::lock(self.namespace, self.request, self.wanted.resource, self.wanted.claim).await
    }

    /// Gives a lock that waits a moment in which to be granted without a completion AST.
    async fn linger(&self, lock: &Arc<ServerLock>) {
        let _held_back = {
            let mut state = lock.state.lock();
            if state.phase != Phase::Waiting || state.has_task {
                return;
            }
            state.has_task = true;
            AstsHeldBack(self.namespace, lock)
        };
        let patience = Duration::from_millis(self.namespace.thresholds.grant_wait_ms.get().into());
        if let Ok(moment) = lock.until_settled_within(patience) {
            self.request.while_parked(moment).await;
        }
        let mut state = lock.state.lock();
        if state.phase == Phase::Completing {
            state.phase = Phase::Granted;
        }
    }

    fn create(
        &self,
        place: impl FnOnce(&mut Shard, &Arc<ServerLock>) -> Result,
    ) -> Result<Arc<ServerLock>> {
        let Description { resource, claim, .. } = self.wanted;
        let lock = ServerLock::new(resource, claim, Some(self.remote.clone()))?;
        let mut holdings = self.remote.holder.holdings.lock();
        holdings.record(&lock, &self.remote)?;
        let placed = place(&mut self.namespace.shard(resource).lock(), &lock);
        placed.inspect_err(|_| drop(holdings.forget(self.remote.name())))?;
        Ok(lock)
    }

    fn would_wait(&self, shard: &Shard) -> bool {
        let resource = shard.resources.get(&self.wanted.resource);
        resource.is_some_and(|resource| resource.would_wait(self.wanted.claim))
    }

    fn ask(&self, shard: &mut Shard, lock: &Arc<ServerLock>) -> Result {
        let (resource, extent) = (self.wanted.resource, self.wanted.claim.extent());
        let thresholds = &self.namespace.thresholds;
        if self.would_wait(shard) {
            if self.has(wire::NO_WAIT) {
                return Err(EAGAIN);
            }
            shard.contention.note(resource, self.export().handle(), now(), thresholds);
        }
        if self.has(wire::DENY_ON_CONTENTION)
            && extent.end - extent.start < thresholds.max_nolock_bytes.get().into()
            && shard.contention.is_contended(resource, now())
        {
            return Err(EUSERS);
        }
        Namespace::add(self.namespace, shard, lock, !self.has(wire::NO_GROWTH))
    }

    /// Gives back a lock from before the target's restart. A client that goes without it would
    /// cache unprotected, so it is evicted.
    async fn restore(&self) -> Result<LockReply> {
        let was_waiting = self.has(wire::WAITING_IN_LINE) || !self.wanted.is_granted;
        let restored = match self.export().absent_from() {
            Some(first_missed) => self.retake(first_missed).await,
            None if !self.request.is_part_of_recovery() => return Err(EPROTO),
            None if !self.export().target().is_recovering() => Err(ENOLCK),
            None => {
                let lock = self.create(|shard, lock| {
                    if was_waiting {
                        lock.state.lock().phase = Phase::Waiting;
                        return self.namespace.deferred.lock().push(lock.clone());
                    }
                    (!self.would_wait(shard)).then_some(()).ok_or(EAGAIN)?;
                    Namespace::add(self.namespace, shard, lock, false)
                });
                lock.map(|lock| lock.reply())
            }
        };
        restored.map_err(|error| self.request.fail_replay(error))
    }

    /// For a client that missed the recovery: others may have used the resource since.
    async fn retake(&self, first_missed: u64) -> Result<LockReply> {
        // After a reconnect the client asks anew, and would wait for what this got.
        let Either::Second(local) =
            race(self.request.until_abandoned(), self.wait_for_lock()).await
        else {
            return Err(ESTALE);
        };
        let local = local?;
        if self.namespace.owner()?.version(self.wanted.resource)? >= first_missed {
            return Err(EOVERFLOW);
        }
        self.hand_over(local)
    }
}
