// SPDX-License-Identifier: GPL-2.0

//! An object's size and times: finding them out, and changing them.

use super::{locking::claim, Cover, Object, ALL_PAGES};
use crate::{
    placement::PAGE,
    size::{Generation, Modified, Usage},
    transfer::{describe, request},
};
use core::ops::Range;
use ldlm::{Extent, LockCache, LockUse, Mode};
use libcfs::{
    future::{boxed, BoxFuture},
    prelude::*,
};
use ptlrpc::{
    wire::{
        ost::{Attributes, Times},
        Opcode,
    },
    Request,
};

/// A lock on these keeps others from making the object longer.
const LAST_BYTES: Range<u64> = u64::MAX - 1..u64::MAX;

impl Object {
    /// Its size or `wanted`, whichever is less, if that is known. The caller has a lock.
    pub fn known_end(&self, wanted: u64) -> Option<u64> {
        let known = &self.open.lock().size;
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
            let (generation, unwritten) = (self.generation(), self.open.unwritten());
            let stored = self.open.remote(lock.epoch()).attributes().await?;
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
        self.open.lock().size.exact()?;
        let _lock = self.cached_lock(LAST_BYTES).await?;
        self.open.lock().size.exact()
    }

    /// Its size, with what any client has cached. This is a glimpse, which waits for no lock.
    pub async fn usage(&self) -> Result<Usage> {
        let import = self.import();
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

    /// Not `async`, so that the task of a lock that it brings is compiled into this module.
    #[inline(never)]
    fn glimpse(&self) -> Result<BoxFuture<'_, Result<Usage>>> {
        boxed(self.ask_for_usage())
    }

    async fn ask_for_usage(&self) -> Result<Usage> {
        let (locks, resource) = (&self.client.0, self.open.id.into());
        // A lock that goes after this ends the generation.
        let generation = self.generation();
        let held = locks.granted(resource, claim(Mode::ProtectedRead, &LAST_BYTES));
        let unwritten = self.open.unwritten();
        let (value, granted) = match crate::takes_callbacks() {
            true => LockCache::glimpse(locks, resource).await?,
            false => (ldlm::glimpse(self.import(), resource).await?, None),
        };
        let modified = Modified { ctime: value.ctime.get(), mtime: value.mtime.get() };
        let seen = Usage { size: value.size.get(), sectors: value.blocks.get(), modified };
        let locked = granted.as_ref().map(|lock| lock.description().1).or(held);
        let kept = locked.and_then(|it| self.learn(generation, seen, unwritten, it.extent()));
        Ok(kept.unwrap_or(seen.with(unwritten)))
    }

    fn generation(&self) -> Generation {
        self.open.lock().size.generation
    }

    /// Adds our own writes to what was `seen`, and keeps it, unless `generation` is over.
    fn learn(
        &self,
        generation: Generation,
        seen: Usage,
        unwritten: Usage,
        locked: Extent,
    ) -> Option<Usage> {
        let (known, seen) = (&mut self.open.lock().size, seen.with(unwritten));
        (known.generation == generation).then(|| {
            known.learn(seen, locked);
            seen.with(known.at_least())
        })
    }

    /// Cuts it to `size` bytes, or extends it with a hole. The caller has the turn, and all of it covered.
    pub async fn truncate(&self, cover: &Cover, size: u64) -> Result {
        let cut_off = size / PAGE..=*ALL_PAGES.end();
        self.open.forget(cut_off.clone());
        let rest = Attributes::rest_of(self.open.id, size);
        let attributes = describe(rest, Modified::now(), self.attachment.parent());
        let punch = match cover {
            Cover::Lock(_) => request(Opcode::OST_PUNCH, attributes)?.with_spare_tag(),
            Cover::Target => request(Opcode::OST_PUNCH, attributes.without_lock())?,
        };
        let outcome = self.change(cover, punch).await;
        // Reads may have brought the old pages back.
        self.open.forget(cut_off);
        outcome
    }

    /// Sets its times. A lock on all of it has others write back first, and forget those they know.
    pub async fn set_modified(&self, cover: &Cover, modified: Modified) -> Result {
        let attributes = Attributes::naming(self.open.id).with_times(modified.times());
        self.change(cover, request(Opcode::OST_SETATTR, attributes)?.with_spare_tag()).await?;
        let mut contents = self.open.lock();
        contents.modified = modified;
        contents.size.note_times(modified);
        Ok(())
    }

    /// Makes a change after all writes so far. If an eviction loses it, the file is told.
    async fn change(&self, cover: &Cover, request: Request) -> Result {
        self.open.flush().await;
        let epoch = cover.epoch(self.import());
        let transno = self.open.remote(epoch).submit(request).await?;
        {
            let mut contents = self.open.lock();
            contents.transno = contents.transno.max(transno);
            contents.written += 1;
            if !contents.has_writer {
                contents.flushed = contents.written;
            }
        }
        self.open.shared.note_uncommitted(self.open.remote(epoch), transno, 0).await;
        self.import().admits(epoch).then_some(()).ok_or(EIO)
    }
}
