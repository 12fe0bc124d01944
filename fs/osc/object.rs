// SPDX-License-Identifier: GPL-2.0

//! The cached pages of one object.

mod write_back;

use crate::{
    cache::{Open, Shared},
    mirror::Mirror,
    size::{KnownSize, Modified, Usage},
    transfer::{Locker, Remote, MAX_PAGES},
};
use core::{ops::RangeInclusive, sync::atomic::Ordering::Relaxed};
use ldlm::{LockUse, RevocableLock};
use libcfs::{
    collections::Map,
    payload::{Page, PAGE_SIZE},
    prelude::*,
};
use ptlrpc::{wire::ost::ObjectId, Epoch};

/// Writes are numbered, and `committed <= flushed <= written`.
#[derive(Default)]
pub(crate) struct Contents {
    pages: Map<u64, Page>,
    /// The pages that the target lacks, each with the number of its latest write.
    dirty: Map<u64, u64>,
    /// The epoch of the locks that the dirty pages were written under.
    epoch: Option<Epoch>,
    /// Behind the last dirty byte, or further if the object reaches that far.
    dirty_end: u64,
    /// What the pages are cached under, if the client takes no callbacks.
    revocable: Option<RevocableLock>,
    pub(crate) written: u64,
    /// Somebody waits for the writes up to this one.
    wanted: u64,
    flushed: u64,
    committed: u64,
    /// That of the latest change that the target has answered.
    transno: u64,
    has_writer: bool,
    /// An append or a truncate of this client is under way. The lock keeps only other clients out.
    pub(crate) is_held: bool,
    /// Why data was lost, until a sync has said so. A mirror is told instead.
    error: Option<Error>,
    /// It stays for as long as there is anything to lose.
    pub(crate) mirror: Option<Arc<dyn Mirror>>,
    /// The epoch of the locks that the mirror's pages were made dirty under.
    pub(crate) mirror_epoch: Option<Epoch>,
    pub(crate) size: KnownSize,
    /// When the last dirty page was written, if there is a mirror.
    modified: Modified,
}

impl Contents {
    pub(crate) fn is_empty(&self) -> bool {
        // Nobody is left to ask about a mirrored object, and most are never synced.
        let settled = if self.mirror.is_some() { self.flushed } else { self.committed };
        self.pages.is_empty() && self.error.is_none() && settled == self.written
    }

    fn note_loss(&mut self, cause: Error) {
        match &self.mirror {
            Some(mirror) => mirror.note_loss(cause),
            None => self.error = Some(cause),
        }
    }

    fn remove_page(&mut self, shared: &Shared, index: u64) {
        shared.cached_pages.fetch_sub(self.pages.remove(&index).is_some().into(), Relaxed);
        shared.dirty_pages.fetch_sub(self.dirty.remove(&index).is_some().into(), Relaxed);
    }

    fn remove_all(&mut self, shared: &Shared) {
        while let Some(index) = self.pages.first_key_from(&0) {
            self.remove_page(shared, index);
        }
    }

    /// Makes room for the pages first, as only that can fail and can be undone.
    fn store(&mut self, shared: &Shared, first: u64, pages: &[Page], end: u64) -> Result {
        let earlier_end = if self.dirty.is_empty() { 0 } else { self.dirty_end };
        let (number, mut added) = (self.written + 1, Vec::with_capacity(pages.len())?);
        let make_room = (first..).zip(pages).try_for_each(|(index, page)| {
            if self.dirty.get(&index).is_none() {
                added.push(index)?;
                self.dirty.insert(index, number)?;
                shared.dirty_pages.fetch_add(1, Relaxed);
            }
            self.keep(shared, index, page)
        });
        if let Err(error) = make_room {
            added.iter().for_each(|&index| self.remove_page(shared, index));
            return Err(error);
        }
        for (index, page) in (first..).zip(pages) {
            self.pages.insert(index, page.clone())?;
            self.dirty.insert(index, number)?;
        }
        (self.written, self.dirty_end) = (number, earlier_end.max(end));
        if self.mirror.is_some() {
            self.modified = Modified::now();
        }
        self.size.note_write(end, added.len(), self.modified);
        shared.allowance.spend(added.len());
        Ok(())
    }

    /// Caches `page` unless there is one at `index`.
    fn keep(&mut self, shared: &Shared, index: u64, page: &Page) -> Result {
        if self.pages.get(&index).is_none() {
            self.pages.insert(index, page.clone())?;
            shared.cached_pages.fetch_add(1, Relaxed);
        }
        Ok(())
    }
}

pub(crate) struct Object(pub(crate) Open);

impl Object {
    pub(crate) fn id(&self) -> ObjectId {
        self.0.id
    }

    fn remote(&self, epoch: Epoch) -> Remote<'_> {
        Remote { shared: &self.0.shared, epoch, object: self.id() }
    }

    /// What it has at least, by what the target lacks.
    pub(crate) fn unwritten(&self) -> Usage {
        let Contents { dirty, dirty_end, modified, .. } = &*self.0.lock();
        let sectors = (dirty.len() * (PAGE_SIZE / 512)) as u64;
        let usage = Usage { size: *dirty_end, sectors, modified: *modified };
        Some(usage).filter(|_| sectors > 0).unwrap_or_default()
    }

    /// The target has answered a change other than a write. If an eviction loses it, a sync fails.
    pub(crate) fn note_change(&self, epoch: Epoch, transno: u64) {
        let mut contents = self.0.lock();
        contents.transno = contents.transno.max(transno);
        contents.written += 1;
        if !contents.has_writer {
            contents.flushed = contents.written;
        }
        if !self.0.shared.import.admits(epoch) {
            contents.note_loss(EIO);
        }
    }

    pub(crate) fn revocable_lock(&self) -> Option<RevocableLock> {
        self.0.lock().revocable
    }

    /// Empties the cache unless that was filled under `lock`. Returns the pages if it has them all.
    pub(crate) fn revalidate(
        &self,
        lock: RevocableLock,
        first: u64,
        count: usize,
    ) -> Result<Option<Vec<Page>>> {
        let mut contents = self.0.lock();
        if contents.revocable.replace(lock) != Some(lock) {
            contents.remove_all(&self.0.shared);
        }
        let cached = (first..).take(count).map_while(|index| contents.pages.get(&index).cloned());
        Ok(Some(cached.try_vec()?).filter(|pages| pages.len() == count))
    }

    pub(crate) fn keep_under(&self, lock: RevocableLock, first: u64, pages: &[Page]) -> Result {
        let mut contents = self.0.lock();
        let pages = if contents.revocable == Some(lock) { pages } else { &[] };
        (first..)
            .zip(pages)
            .try_for_each(|(index, page)| contents.keep(&self.0.shared, index, page))
    }

    /// Fails with `ESTALE` if an eviction has voided `lock`.
    pub(crate) fn write(&self, lock: &LockUse, first: u64, pages: &[Page]) -> Result {
        let end = (first + pages.len() as u64) * PAGE_SIZE as u64;
        self.write_up_to(end, first, pages, &|| lock.is_valid().then(|| lock.epoch()))
    }

    /// Byte `end` is in the last of `pages`, or just behind it, and the object need not grow further.
    /// `right` gives the epoch of the lock, if that is still valid.
    pub(crate) fn write_up_to(
        &self,
        end: u64,
        first: u64,
        pages: &[Page],
        right: &dyn Fn() -> Option<Epoch>,
    ) -> Result {
        // Shared, so that a failed spawn does not close the object while its contents are locked.
        let writer = new_arc(Self(self.0.clone()))?;
        let mut contents = self.0.lock();
        let epoch = right().ok_or(ESTALE)?;
        if !contents.has_writer {
            let writer = writer.clone();
            self.0.shared.tasks.spawn(async move { writer.write_back().await })?;
            contents.has_writer = true;
        }
        contents.store(&self.0.shared, first, pages, end)?;
        contents.epoch = Some(epoch);
        if contents.mirror.is_some() && contents.dirty.len() >= MAX_PAGES {
            // Waiting would not make the requests any larger.
            contents.wanted = contents.written;
            contents.notify();
        }
        Ok(())
    }

    pub(crate) async fn read(&self, lock: &LockUse, first: u64, count: usize) -> Result<Vec<Page>> {
        let (shared, indices) = (&self.0.shared, || first..first + count as u64);
        let (cached, written) = {
            let contents = self.0.lock();
            (
                indices().map(|index| contents.pages.get(&index).cloned()).try_vec()?,
                contents.written,
            )
        };
        if cached.iter().all(Option::is_some) {
            return cached.into_iter().flatten().try_vec();
        }
        let fetched = self.remote(lock.epoch()).read(first, count, Locker::Client).await?;
        let pages = cached.iter().zip(fetched).map(|(ours, theirs)| ours.clone().unwrap_or(theirs));
        let pages = pages.try_vec()?;
        let mut contents = self.0.lock();
        if lock.is_valid() && contents.written == written && shared.has_room_for(count) {
            // A page that was cached and is no longer may be one whose write-back has failed.
            let mut fetched = indices().zip(&pages).zip(&cached).filter(|(_, ours)| ours.is_none());
            fetched.try_for_each(|((index, page), _)| contents.keep(shared, index, page))?;
        }
        Ok(pages)
    }

    /// Has the writes so far sent without delay, and returns their number.
    pub(crate) fn start_flush(&self) -> u64 {
        self.0.update(|contents| {
            contents.wanted = contents.written;
            contents.wanted
        })
    }

    /// Waits until the writes so far have reached the target or been lost, and returns their number.
    pub(crate) async fn flush(&self) -> u64 {
        let wanted = self.start_flush();
        self.0.wait_until(move |contents| contents.flushed >= wanted).await;
        wanted
    }

    pub(crate) fn take_error(&self) -> Result {
        self.0.lock().error.take().map_or(Ok(()), Err)
    }

    pub(crate) fn note_committed(&self, number: u64) -> Result {
        let mut contents = self.0.lock();
        contents.committed = contents.committed.max(number);
        contents.error.take().map_or(Ok(()), Err)
    }

    /// Its contents must not be locked during a call, as a mirror hands pages back.
    pub(crate) fn mirror(&self) -> Option<Arc<dyn Mirror>> {
        self.0.lock().mirror.clone()
    }

    /// Empties the mirror and drops the clean pages in `indices`, and returns whether there are
    /// dirty ones.
    pub(crate) fn forget(&self, indices: RangeInclusive<u64>) -> bool {
        self.mirror().inspect(|mirror| mirror.invalidate(indices.clone()));
        let (mut contents, mut from) = (self.0.lock(), *indices.start());
        contents.size.forget();
        // Another client may be about to cut off what has been written back.
        let behind_dirty = contents.dirty.iter().last().map_or(0, |(index, _)| index + 1);
        contents.dirty_end = contents.dirty_end.min(behind_dirty * PAGE_SIZE as u64);
        while let Some(index) =
            contents.pages.first_key_from(&from).filter(|it| indices.contains(it))
        {
            if contents.dirty.get(&index).is_none() {
                contents.remove_page(&self.0.shared, index);
            }
            from = index + 1;
        }
        contents.dirty.first_key_from(indices.start()).is_some_and(|it| indices.contains(&it))
    }

    pub(crate) fn discard(&self) {
        self.mirror().inspect(|mirror| mirror.invalidate(0..=u64::MAX / PAGE_SIZE as u64));
        self.0.update(|contents| {
            let (import, transno) = (&self.0.shared.import, core::mem::take(&mut contents.transno));
            if !contents.dirty.is_empty() {
                self.report_loss(contents, contents.dirty.len(), EIO);
            } else if contents.committed < contents.written {
                // What the target had but had not committed may be gone as well.
                match &contents.mirror {
                    None => contents.note_loss(EIO),
                    Some(_) if import.has_spared(transno) || import.is_closed() => {}
                    Some(mirror) => {
                        let (name, file) = (&import.spec().name, mirror.name());
                        warn!("{name}: {file} may have lost writes that were not committed");
                        contents.note_loss(EIO);
                    }
                }
            }
            contents.size.forget();
            contents.remove_all(&self.0.shared);
            (contents.flushed, contents.committed) = (contents.written, contents.written);
        });
    }

    pub(crate) fn report_loss(&self, contents: &mut Contents, pages: usize, cause: Error) {
        let (spec, object) = (self.0.shared.import.spec(), self.id());
        let name = &spec.name;
        match contents.mirror.as_ref().map(|mirror| mirror.name()) {
            Some(file) => {
                error!("{name}: dirty page discard: {pages} pages of {file} are lost: {cause}")
            }
            None => error!(
                "{name}: dirty page discard: {pages} pages of object {object} are lost: {cause}"
            ),
        }
        contents.note_loss(if cause == ESHUTDOWN { EIO } else { cause });
        event!("data.discarded target={} object={object} pages={pages}", spec.target.short());
    }
}
