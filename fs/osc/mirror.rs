// SPDX-License-Identifier: GPL-2.0

//! An object of a mounted file, whose clean pages are in the page cache and not in ours.
//!
//! The caller takes the locks, as it has to keep them until the page cache is up to date.

use crate::{
    object::Object,
    size::{Generation, Modified, Usage},
    Client,
};
use core::ops::{Range, RangeInclusive};
use ldlm::{Claim, Extent, LockCache, LockUse, Mode};
use libcfs::{
    future::{boxed, BoxFuture},
    payload::{Page, PAGE_SIZE},
    prelude::*,
};
use ptlrpc::wire::ost::{ObjectId, Times};

const PAGE: u64 = PAGE_SIZE as u64;

/// Copies of an object's pages, which are kept under its locks. No method waits for the network.
pub trait Mirror: Send + Sync {
    /// Drops the object's `pages`. Dirty ones go to [`MirroredObject::take_back`] first.
    fn invalidate(&self, pages: RangeInclusive<u64>);

    /// Has the dirty pages go there, and keeps them.
    fn write_back(&self);

    /// Data has been lost. This must not call back.
    fn note_loss(&self, cause: Error);

    /// What the log calls the file.
    fn name(&self) -> &str;
}

/// An object that has a [`Mirror`].
pub struct MirroredObject {
    client: Client,
    object: Object,
}

impl Client {
    /// Gives `object` a mirror, in place of any earlier one.
    pub fn mirror(&self, object: ObjectId, mirror: Arc<dyn Mirror>) -> Result<MirroredObject> {
        let object = self.0.owner.open(object)?;
        object.0.lock().mirror = Some(mirror);
        Ok(MirroredObject { client: self.clone(), object })
    }
}

fn claim(mode: Mode, bytes: &Range<u64>) -> Claim {
    let last = bytes.end.saturating_sub(1).max(bytes.start);
    Claim::on_bytes(mode, Extent { start: bytes.start & !(PAGE - 1), end: last | (PAGE - 1) })
}

impl MirroredObject {
    /// Its target.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Waits for a lock on the pages that have `bytes`.
    pub async fn lock(&self, mode: Mode, bytes: Range<u64>) -> Result<LockUse> {
        self.client.lock(self.object.id(), claim(mode, &bytes))?.await
    }

    /// A lock for reading `bytes` that the client has, or has asked for.
    pub async fn cached_lock(&self, bytes: Range<u64>) -> Option<LockUse> {
        self.client.0.cached(self.object.id().into(), claim(Mode::ProtectedRead, &bytes)).await
    }

    /// Its size or `wanted`, whichever is less, if that is known. The caller has a lock.
    pub fn known_end(&self, wanted: u64) -> Option<u64> {
        let known = &self.object.0.lock().size;
        let size = known.at_least().size;
        (size >= wanted || known.exact().is_some()).then_some(size.min(wanted))
    }

    /// The same by asking if need be. Nothing has been written between the result and `wanted`, as
    /// far as `lock` covers that, but other clients may have written further on.
    pub async fn end(&self, lock: &LockUse, wanted: u64) -> Result<u64> {
        loop {
            if let Some(end) = self.known_end(wanted) {
                return Ok(end);
            }
            let (generation, unwritten) = (self.generation(), self.object.unwritten());
            let stored = self.client.remote(self.object.id(), lock.epoch()).attributes().await?;
            let Times { ctime, mtime, .. } = stored.times();
            let modified = Modified { ctime: ctime.unwrap_or(0), mtime: mtime.unwrap_or(0) };
            let seen = Usage { size: stored.size.get(), sectors: stored.blocks.get(), modified };
            if let Some(seen) =
                self.learn(generation, seen, unwritten, lock.description().1.extent())
            {
                return Ok(seen.size.min(wanted));
            }
        }
    }

    /// Its size, if our locks keep others from changing that.
    pub async fn known_usage(&self) -> Option<Usage> {
        self.object.0.lock().size.exact()?;
        let _lock = self.cached_lock(u64::MAX - 1..u64::MAX).await?;
        self.object.0.lock().size.exact()
    }

    /// Its size, with what any client has cached. This is a glimpse, which waits for no lock.
    pub async fn usage(&self) -> Result<Usage> {
        let import = self.client.import();
        if let Some(known) = self.known_usage().await {
            return Ok(known);
        }
        loop {
            let epoch = import.epoch();
            match self.glimpse()?.await {
                Err(EIO) if !import.admits(epoch) => import.until_epoch_after(epoch).await?,
                outcome => return outcome,
            }
        }
    }

    /// Not `async`, for the reason that [`Client::lock`] gives.
    #[inline(never)]
    fn glimpse(&self) -> Result<BoxFuture<'_, Result<Usage>>> {
        boxed(self.ask_for_usage())
    }

    async fn ask_for_usage(&self) -> Result<Usage> {
        let (locks, resource) = (&self.client.0, self.object.id().into());
        // A lock that goes after this ends the generation.
        let generation = self.generation();
        let held = locks.granted(resource, claim(Mode::ProtectedRead, &(u64::MAX - 1..u64::MAX)));
        let unwritten = self.object.unwritten();
        let (value, granted) = LockCache::glimpse(locks, resource).await?;
        let modified = Modified { ctime: value.ctime.get(), mtime: value.mtime.get() };
        let seen = Usage { size: value.size.get(), sectors: value.blocks.get(), modified };
        let locked = granted.as_ref().map(|lock| lock.description().1).or(held);
        let kept = locked.and_then(|it| self.learn(generation, seen, unwritten, it.extent()));
        Ok(kept.unwrap_or(seen.with(unwritten)))
    }

    fn generation(&self) -> Generation {
        self.object.0.lock().size.generation
    }

    /// Adds our own writes to what was `seen`, and keeps it, unless `generation` is over.
    fn learn(
        &self,
        generation: Generation,
        seen: Usage,
        unwritten: Usage,
        locked: Extent,
    ) -> Option<Usage> {
        let (known, seen) = (&mut self.object.0.lock().size, seen.with(unwritten));
        (known.generation == generation).then(|| {
            known.learn(seen, locked);
            seen.with(known.at_least())
        })
    }

    /// Changes with each write and truncate. What was fetched before a change must not be cached.
    pub fn version(&self) -> u64 {
        self.object.0.lock().written
    }

    /// `count` pages from page `first` on, with our unwritten ones among them.
    pub async fn fetch(&self, lock: &LockUse, first: u64, count: usize) -> Result<Vec<Page>> {
        self.object.read(lock, first, count).await
    }

    /// Takes `pages` for writing back, as far as byte `end`, which is in the last or just behind it.
    /// Fails with `ESTALE` if an eviction has voided `lock`.
    pub fn store(&self, lock: &LockUse, first: u64, pages: &[Page], end: u64) -> Result {
        self.object.write_up_to(end, first, pages, &|| lock.is_valid().then(|| lock.epoch()))
    }

    /// Whether the mirror may make a page dirty under `lock`. That page has to be locked meanwhile.
    pub fn may_dirty(&self, lock: &LockUse) -> bool {
        let mut contents = self.object.0.lock();
        let is_valid = lock.is_valid();
        if is_valid {
            contents.mirror_epoch = Some(lock.epoch());
            self.object.0.shared.allowance.spend(1);
        }
        is_valid
    }

    /// Takes the first `len` bytes of the mirror's dirty page `index`, or reports them as lost.
    pub fn take_back(&self, index: u64, page: Result<Page>, len: usize) {
        let (import, epoch) = (self.client.import(), self.object.0.lock().mirror_epoch);
        let right = || epoch.filter(|&epoch| import.admits(epoch));
        let end = index * PAGE + len as u64;
        if let Err(error) = page.and_then(|it| self.object.write_up_to(end, index, &[it], &right)) {
            let cause = if error == ESTALE { EIO } else { error };
            self.object.report_loss(&mut self.object.0.lock(), 1, cause);
        }
    }

    /// Sets its times. The lock has others write back first, and forget the times that they know.
    pub async fn set_modified(&self, modified: Modified) -> Result {
        let lock = self.lock(Mode::ProtectedWrite, 0..u64::MAX).await?;
        self.object.flush().await;
        let transno =
            self.client.remote(self.object.id(), lock.epoch()).set_modified(modified).await?;
        self.object.note_change(lock.epoch(), transno);
        self.object.0.lock().size.note_times(modified);
        Ok(())
    }

    /// Waits until what has been stored has reached the target, or the mirror has been told why not.
    pub async fn flush(&self) {
        self.object.flush().await;
    }

    /// The same, and until the target has committed it.
    pub async fn sync(&self) -> Result {
        self.client.sync(self.object.id()).await
    }
}
