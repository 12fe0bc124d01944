// SPDX-License-Identifier: GPL-2.0

//! Reading, writing and syncing objects, in whole pages.

use crate::{cache::Cache, transfer};
use ldlm::{Claim, Extent, LockCache, LockUse, Mode};
use libcfs::{
    future::{boxed, BoxFuture},
    payload::{Page, PAGE_SIZE},
    prelude::*,
};
use ptlrpc::wire::ost::ObjectId;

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

impl Client {
    /// Puts `pages` into the cache, from page `first` of `object` on. If they are lost before they
    /// reach the target, the next [`Self::sync`] says so.
    pub async fn write(&self, object: ObjectId, first: u64, pages: &[Page]) -> Result {
        let object = self.0.owner.open(object)?;
        loop {
            let lock = self.lock(object.id(), Mode::ProtectedWrite, first, pages.len()).await?;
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
        let (import, object) = (self.0.owner.import(), self.0.owner.open(object)?);
        let mode = if policy == ReadPolicy::ForUpdate {
            Mode::ProtectedWrite
        } else {
            Mode::ProtectedRead
        };
        loop {
            let lock = self.lock(object.id(), mode, first, count).await?;
            let outcome = match policy {
                ReadPolicy::Direct => {
                    object.flush().await;
                    transfer::read(import, lock.epoch(), object.id(), first, count).await
                }
                _ => object.read(&lock, first, count).await,
            };
            // An eviction takes nothing from a reader, who can simply start again.
            if import.admits(lock.epoch()) {
                return outcome;
            }
        }
    }

    /// Waits until the target has committed all that was written to `object`. Fails, once, if any
    /// of that has been lost.
    pub async fn sync(&self, object: ObjectId) -> Result {
        let (import, object) = (self.0.owner.import(), self.0.owner.open(object)?);
        loop {
            let epoch = import.epoch();
            let flushed = object.flush().await;
            object.take_error()?;
            match transfer::sync(import, epoch, object.id()).await {
                Ok(()) => return object.note_committed(flushed),
                // Whether the eviction has cost anything shows once the cache has been emptied.
                Err(EIO) if !import.admits(epoch) => import.until_epoch_after(epoch).await?,
                Err(error) => return Err(error),
            }
        }
    }

    async fn lock(
        &self,
        object: ObjectId,
        mode: Mode,
        first: u64,
        count: usize,
    ) -> Result<LockUse> {
        let bytes =
            |pages: u64| pages.checked_mul(PAGE_SIZE as u64).filter(|&end| end <= i64::MAX as u64);
        let end = first.checked_add(count as u64).and_then(bytes).ok_or(EFBIG)?;
        if count == 0 {
            return Err(EINVAL);
        }
        let extent = Extent { start: first * PAGE_SIZE as u64, end: end - 1 };
        self.request_lock(object, Claim { mode, extent })?.await
    }

    /// Neither generic nor `async`, so that the lock's task is compiled into this module and not
    /// into the caller's, which it would keep loaded.
    #[inline(never)]
    fn request_lock(
        &self,
        object: ObjectId,
        claim: Claim,
    ) -> Result<BoxFuture<'_, Result<LockUse>>> {
        boxed(LockCache::lock(&self.0, object.into(), claim))
    }
}
