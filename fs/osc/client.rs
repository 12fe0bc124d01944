// SPDX-License-Identifier: GPL-2.0

//! Reading, writing and syncing objects, in whole pages.

use crate::{
    cache::Cache,
    transfer::{self, Locker, Remote},
};
use ldlm::{Claim, Extent, LockCache, LockUse, Mode};
use libcfs::{
    future::{boxed, boxed_with, join_all, BoxFuture},
    payload::{Page, PAGE_SIZE},
    prelude::*,
};
use ptlrpc::{
    wire::{
        mds::query::Statfs,
        ost::{self, Attributes, ObjectId},
        Opcode, Segments,
    },
    Epoch, Import, Request,
};

/// Where a read takes its data from, and under which lock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadPolicy {
    /// From the cache where possible, under a read lock.
    Cached,
    /// The same under a write lock, for a reader that is about to write.
    ForUpdate,
    /// From the target, after writing back.
    Direct,
}

/// A node's access to one object target. A clone shares it.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<LockCache<Cache>>);

pub(crate) fn bytes_of(first: u64, count: usize) -> Result<Extent> {
    let bytes =
        |pages: u64| pages.checked_mul(PAGE_SIZE as u64).filter(|&end| end <= i64::MAX as u64);
    let end = first.checked_add(count as u64).and_then(bytes).ok_or(EFBIG)?;
    (count > 0).then(|| Extent { start: first * PAGE_SIZE as u64, end: end - 1 }).ok_or(EINVAL)
}

impl Client {
    /// Puts `pages` into the cache, from page `first` of `object` on. If they are lost before they
    /// reach the target, the next [`Self::sync`] says so. Without a lock, this writes through.
    pub async fn write(&self, object: ObjectId, first: u64, pages: &[Page]) -> Result {
        let claim = Claim::on_bytes(Mode::ProtectedWrite, bytes_of(first, pages.len())?);
        let object = self.0.owner.open(object)?;
        loop {
            let Some(lock) = self.lock_if_worthwhile(object.id(), claim)?.await? else {
                return boxed_with(|| self.write_through(object.id(), first, pages))?.await;
            };
            match object.write(&lock, first, pages) {
                Err(ESTALE) => {}
                outcome => break outcome?,
            }
        }
        if self.0.owner.is_too_dirty() {
            object.flush().await;
        }
        Ok(())
    }

    /// `count` pages of `object` from page `first` on. What was never written reads as zeros.
    pub async fn read(
        &self,
        object: ObjectId,
        first: u64,
        count: usize,
        policy: ReadPolicy,
    ) -> Result<Vec<Page>> {
        let mode = if policy == ReadPolicy::ForUpdate {
            Mode::ProtectedWrite
        } else {
            Mode::ProtectedRead
        };
        let (claim, object) =
            (Claim::on_bytes(mode, bytes_of(first, count)?), self.0.owner.open(object)?);
        loop {
            let Some(lock) = self.lock_if_worthwhile(object.id(), claim)?.await? else {
                return boxed_with(|| self.read_through(&object, first, count, policy))?.await;
            };
            let outcome = match policy {
                ReadPolicy::Direct => {
                    object.flush().await;
                    self.remote(object.id(), lock.epoch()).read(first, count, Locker::Client).await
                }
                _ => object.read(&lock, first, count).await,
            };
            // Losing the lock takes nothing from a reader, who can simply start again.
            if lock.is_valid() && self.import().admits(lock.epoch()) {
                return outcome;
            }
        }
    }

    /// Waits until the target has committed all that was written to `object`. Fails, once, if any
    /// of that has been lost.
    pub async fn sync(&self, object: ObjectId) -> Result {
        let (import, object) = (self.import(), self.0.owner.open(object)?);
        loop {
            let epoch = import.epoch();
            let flushed = object.flush().await;
            object.take_error()?;
            match self.remote(object.id(), epoch).sync().await {
                Ok(()) => return object.note_committed(flushed),
                // Whether the eviction has cost anything shows once the cache has been emptied.
                Err(EIO) if !import.admits(epoch) => import.until_epoch_after(epoch).await?,
                Err(error) => return Err(error),
            }
        }
    }

    /// The size of `object` in bytes, with what any client has written into its cache.
    pub async fn size(&self, object: ObjectId) -> Result<u64> {
        Ok(ldlm::glimpse(self.import(), object.into()).await?.size.get())
    }

    /// Writes all objects back, and waits until the target has committed that.
    pub async fn sync_all(&self) -> Result {
        self.0.owner.flush_all().await;
        if self.import().has_uncommitted() {
            // A request that names no object means them all.
            let request = transfer::request(Opcode::OST_SYNC, Attributes::default())?;
            self.0.owner.0.call(None, request)?.await?;
        }
        Ok(())
    }

    /// How full the target is.
    pub async fn statfs(&self) -> Result<Statfs> {
        let request = Request::new(Opcode::OST_STATFS, ost::REQUESTS, Segments::default());
        self.0.owner.0.call(None, request)?.await?.message.field(0)
    }

    /// Makes an empty object. A write or a truncate does so too if there is none.
    pub async fn create(&self, object: ObjectId) -> Result {
        self.remote(object, self.import().epoch()).change(Opcode::OST_CREATE).await
    }

    /// Removes those of `objects` that exist, and waits until that is durable.
    pub async fn destroy(&self, objects: &[ObjectId]) -> Result {
        let (epoch, Some(&last)) = (self.import().epoch(), objects.last()) else { return Ok(()) };
        let destroys = objects.iter().map(|&it| self.remote(it, epoch).change(Opcode::OST_DESTROY));
        let outcomes = join_all(destroys)?.await;
        // Lustre minds if an object is gone already.
        outcomes.into_iter().filter(|outcome| *outcome != Err(ENOENT)).collect::<Result>()?;
        self.remote(last, epoch).sync().await
    }

    /// Its connection.
    pub fn import(&self) -> &Import {
        self.0.owner.import()
    }

    pub(crate) fn remote(&self, object: ObjectId, epoch: Epoch) -> Remote<'_> {
        Remote { shared: &self.0.owner.0, epoch, object }
    }

    /// These two are neither generic nor `async`, so that a lock's task is compiled into this module
    /// and not into the caller's, which it would keep loaded.
    #[inline(never)]
    pub(crate) fn lock(
        &self,
        object: ObjectId,
        claim: Claim,
    ) -> Result<BoxFuture<'_, Result<LockUse>>> {
        let flags = if self.0.owner.0.takes_shortcuts() { ldlm::wire::PATIENT } else { 0 };
        boxed(LockCache::lock_with(&self.0, object.into(), claim, flags))
    }

    /// No lock if the target is to lock for us.
    #[inline(never)]
    fn lock_if_worthwhile(
        &self,
        object: ObjectId,
        claim: Claim,
    ) -> Result<BoxFuture<'_, Result<Option<LockUse>>>> {
        let (locks, cache) = (&self.0, &self.0.owner);
        boxed(async move {
            if !cache.takes_callbacks() {
                return Ok(None);
            }
            if !cache.may_do_without_locks() || !self.import().agreed().await?.has_server_locks() {
                return self.lock(object, claim)?.await.map(Some);
            }
            if cache.is_contended(object) {
                return Ok(locks.cached(object.into(), claim).await);
            }
            match LockCache::lock_unless_contended(locks, object.into(), claim).await {
                Err(EUSERS) => cache.note_contention(object),
                outcome => return outcome.map(Some),
            }
            Ok(None)
        })
    }
}
