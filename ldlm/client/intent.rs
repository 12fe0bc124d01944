// SPDX-License-Identifier: GPL-2.0

//! Enqueues that ask for an operation, after which the target may or may not grant a lock.

use super::{
    cache::{CacheOwner, LockCache},
    lock::{ClientLock, LockUse},
    tenure::Tenure,
};
use crate::{
    wire::{self, Description, LockReply, LockRequest, ValueBlock},
    Claim, Extent, Mode, ResourceName,
};
use libcfs::prelude::*;
use obdclass::Handle;
use ptlrpc::{
    wire::{Opcode, Segments},
    Import, Reply, Request,
};

/// Ends a lock whose enqueue has failed or was abandoned.
struct Unanswered<'a>(&'a ClientLock);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.fail_unless_granted(ECANCELED);
    }
}

impl<O: CacheOwner> LockCache<O> {
    /// Sends the request that `compose` makes of an enqueue's first segment. The lock that comes
    /// with the reply, if any, is of the target's choosing.
    pub async fn call_with_intent(
        this: &Arc<Self>,
        resource: ResourceName,
        claim: Claim,
        compose: impl FnOnce(Segments) -> Result<Request>,
    ) -> Result<(Reply, Option<LockUse>)> {
        let using = ClientLock::create(this.home.clone(), resource, claim)?;
        let (lock, wanted) = (using.0.clone(), Description { resource, claim, is_granted: false });
        let raw = LockRequest::new(wire::HAS_INTENT, &wanted, [lock.handle, Handle::default()]);
        let request = compose(Segments::of(&raw)?)?;
        let _unanswered = Unanswered(&lock);
        Tenure::new(this, &lock).start(None)?;
        let reply = this.import.call(lock.epoch, &request).await?;
        let has_lock =
            reply.status()? as usize != wire::NO_LOCK && this.adopt(&lock, &reply).is_ok();
        let is_usable = has_lock && this.until_usable(&lock).await.is_ok();
        Ok((reply, is_usable.then_some(using)))
    }

    /// As [`glimpse`], but keeps the lock that Lustre grants if the object is free. Ours grant none.
    pub async fn glimpse(
        this: &Arc<Self>,
        resource: ResourceName,
    ) -> Result<(ValueBlock, Option<LockUse>)> {
        let import = &this.import;
        let (reply, lock) = if import.has_extensions() {
            (import.call(import.epoch(), &glimpse_request(import, resource)?).await?, None)
        } else {
            let compose =
                |lock| Ok(Request::new(Opcode::LDLM_ENQUEUE, import.spec().channel, lock));
            Self::call_with_intent(this, resource, whole_object(), compose).await?
        };
        Ok((reply.message.field(1)?, lock))
    }

    /// Under the list's lock, so that an eviction or a replay finds the lock or the reply is void.
    fn adopt(&self, lock: &Arc<ClientLock>, reply: &Reply) -> Result {
        let resource =
            Description::decode(&reply.message.field::<LockReply>(0)?.description)?.resource;
        let mut locks = self.locks.lock();
        lock.take_reply(reply, true)?;
        locks.list(lock, resource).inspect_err(|&error| lock.end(error))
    }
}

/// The attributes of an object, with what its writers have not flushed. They keep their locks.
pub async fn glimpse(import: &Import, resource: ResourceName) -> Result<ValueBlock> {
    import.call_in_any_epoch(&glimpse_request(import, resource)?).await?.message.field(1)
}

fn whole_object() -> Claim {
    Claim::on_bytes(Mode::ProtectedRead, Extent::ALL)
}

fn glimpse_request(import: &Import, resource: ResourceName) -> Result<Request> {
    let wanted = Description { resource, claim: whole_object(), is_granted: false };
    // Lustre grants this lock if it is free. Its first AST finds that we have not kept it.
    let raw = LockRequest::new(wire::HAS_INTENT, &wanted, [Handle::random(), Handle::default()]);
    Ok(Request::new(Opcode::LDLM_ENQUEUE, import.spec().channel, Segments::of(&raw)?))
}
