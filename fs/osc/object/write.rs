// SPDX-License-Identifier: GPL-2.0

//! Writing into the cache. The caller has the turn, and the bytes of one call fit one request.

use super::{pages_touching, Contents, DirtyPage, Object};
use crate::{cache::Open, placement::PAGE, transfer::MAX_PAGES, Modified, Room};
use core::{ops::Range, sync::atomic::Ordering::Relaxed};
use ldlm::LockUse;
use libcfs::{
    future::boxed_with,
    payload::{Page, Payload},
    prelude::*,
};
use ptlrpc::Epoch;

/// What the first and the last page have had, where a write leaves some of that.
type Edges = [Option<Page>; 2];

/// The pages of `bytes` once `data` is written there. Whole ones are shared and not copied.
fn merge(bytes: &Range<u64>, data: &Payload, [mut head, mut tail]: Edges) -> Result<Vec<Page>> {
    let pages = pages_touching(bytes);
    let merged = pages.clone().map(|index| {
        let (from, to) = (bytes.start.max(index * PAGE), bytes.end.min((index + 1) * PAGE));
        let part = data.slice((from - bytes.start) as usize, (to - from) as usize);
        if let Some(page) = part.as_page() {
            return Ok(page.clone());
        }
        let old = match index {
            _ if index == *pages.start() => head.take(),
            _ if index == *pages.end() => tail.take(),
            _ => None,
        };
        let mut page = old.map_or_else(Page::zeroed, Ok)?;
        part.copy_to(&mut page.bytes_mut()?[(from % PAGE) as usize..]);
        Ok(page)
    });
    merged.try_vec_of_results()
}

impl Object {
    /// Waits for room to make `pages` dirty. The caller has no lock.
    /// There is none if the target might refuse them, and so has to be asked first.
    pub async fn reserve(&self, pages: usize) -> Result<Option<Room>> {
        let shared = &self.open.shared;
        if self.attachment.parent().is_some_and(|it| shared.quotas.restrict(it.owners)) {
            return Ok(None);
        }
        if shared.has_too_much_uncommitted() {
            boxed_with(|| shared.commit_all())?.await?;
        }
        Room::reserve(shared, pages).await
    }

    /// Writes `data` from `offset` on. After a failure nothing has changed.
    pub async fn write(&self, lock: &LockUse, _room: &Room, offset: u64, data: &Payload) -> Result {
        let bytes = offset..offset + data.len() as u64;
        let edges = boxed_with(|| self.edges(lock, &bytes))?.await?;
        let pages = merge(&bytes, data, edges)?;
        let has_room = self.client.0.owner.admits_clean(pages.len());
        // The object and the page cache change in one step.
        let attachment = self.open.attachment();
        let mut cache = attachment.file.pages.lock();
        let right = || lock.is_valid().then(|| lock.epoch());
        self.open.store(offset / PAGE, &pages, bytes.end, Some(Modified::now()), &right)?;
        let may_add = has_room && !attachment.is_retired.load(Relaxed);
        for (index, page) in pages_touching(&bytes).zip(&pages) {
            let index = attachment.placement.file_page(index);
            if may_add || cache.get(index).is_some() {
                // It fails only for a page that is not cached, which then stays so.
                let _ = cache.put(index, page);
            }
        }
        Ok(())
    }

    async fn edges(&self, lock: &LockUse, bytes: &Range<u64>) -> Result<Edges> {
        let pages = pages_touching(bytes);
        // With the turn, they stay clean.
        self.open.attachment().hand_back(pages.clone());
        let mut edges = [None, None];
        let (is_single, ends_within) = (pages.start() == pages.end(), bytes.end % PAGE != 0);
        if bytes.start % PAGE != 0 || (is_single && ends_within) {
            edges[0] = self.old_page(lock, *pages.start()).await?;
        }
        if ends_within && !is_single {
            edges[1] = self.old_page(lock, *pages.end()).await?;
        }
        Ok(edges)
    }

    /// Page `index`, unless it has never been written.
    pub async fn old_page(&self, lock: &LockUse, index: u64) -> Result<Option<Page>> {
        let attachment = self.open.attachment();
        let cached = attachment.file.pages.lock().get(attachment.placement.file_page(index));
        if let Some(folio) = cached {
            return folio.to_page().map(Some);
        }
        if self.end(lock, index * PAGE + 1).await? <= index * PAGE {
            return Ok(None);
        }
        Ok(self.fetch(lock, index, 1).await?.pop())
    }
}

impl Contents {
    /// Returns how many of `pages` were not dirty. Only adding those can fail, and is undone then.
    fn put_dirty(&mut self, first: u64, pages: &[Page]) -> Result<usize> {
        let written = self.written + 1;
        let entries =
            || (first..).zip(pages.iter().map(|it| DirtyPage { page: it.clone(), written }));
        let mut added = Vec::with_capacity(pages.len())?;
        let adding = entries().try_for_each(|(index, entry)| {
            if self.dirty.get(&index).is_none() {
                self.dirty.insert(index, entry)?;
                added.push(index)?;
            }
            Ok(())
        });
        if let Err(error) = adding {
            added.iter().for_each(|index| _ = self.dirty.remove(index));
            return Err(error);
        }
        if added.len() < pages.len() {
            for (index, entry) in entries() {
                self.dirty.get_mut(&index).map(|old| core::mem::replace(old, entry));
            }
        }
        self.written = written;
        Ok(added.len())
    }
}

impl Open {
    /// Takes `pages` for writing back, as far as byte `end`, which is in the last or just behind it.
    /// `right` gives the epoch of their lock; without one, this fails with `EIO`.
    pub(super) fn store(
        &self,
        first: u64,
        pages: &[Page],
        end: u64,
        modified: Option<Modified>,
        right: &dyn Fn() -> Option<Epoch>,
    ) -> Result {
        let writer = new_arc(self.clone())?;
        let mut contents = self.lock();
        let epoch = right().ok_or(EIO)?;
        Self::start_writer(&writer, &mut contents)?;
        let earlier_end = if contents.dirty.is_empty() { 0 } else { contents.dirty_end };
        let added = contents.put_dirty(first, pages)?;
        self.shared.grant.add_dirty(added);
        let modified = modified.unwrap_or(contents.modified);
        (contents.epoch, contents.dirty_end) = (Some(epoch), earlier_end.max(end));
        contents.modified = modified;
        contents.size.note_write(end, added, modified);
        contents.fetches.spoil(&(first..=first + pages.len() as u64 - 1));
        if contents.dirty.len() >= MAX_PAGES {
            // Waiting would not make the requests any larger.
            contents.wanted = contents.written;
            contents.notify();
        }
        Ok(())
    }
}
