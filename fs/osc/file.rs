// SPDX-License-Identifier: GPL-2.0

//! What the objects of one file share. It outlasts the file for as long as they have unwritten data.

use crate::{
    placement::{Placement, PAGE},
    turns::Turns,
    Losses,
};
use core::{
    ops::RangeInclusive,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};
use libcfs::{page_cache::PageCache, prelude::*};
use ptlrpc::wire::{
    mds::Fid,
    ost::{Owners, Parent},
};

/// A file's pages. One is there only while a lock on its object covers it.
///
/// A write goes both here and to its object's dirty pages, so only a mapping makes a folio dirty.
pub struct FileCache {
    /// The pages.
    pub pages: PageCache,
    /// Where losses of its data are noted.
    pub losses: Arc<Losses>,
    /// Orders this client's writes, truncates and faults. A turn is taken before any lock.
    pub turns: Turns,
    /// What the log calls it.
    pub name: Text,
    identity: Mutex<Option<(Fid, Owners)>>,
    /// Where the file ends, if that is within a page which a mapping has made dirty. Otherwise 0.
    mapped_end: AtomicU64,
    /// Only then can a device be writing to its pages.
    has_mapped_writes: AtomicBool,
}

impl FileCache {
    /// For a file that has `pages`.
    pub fn new(pages: PageCache, losses: Arc<Losses>, name: Text) -> Result<Arc<Self>> {
        new_arc(Self {
            pages,
            losses,
            turns: Turns::new()?,
            name,
            identity: new_mutex!(None)?,
            mapped_end: 0.into(),
            has_mapped_writes: false.into(),
        })
    }

    /// Sets what its writes say of it.
    pub fn identify(&self, fid: Fid, owners: Owners) {
        *self.identity.lock() = Some((fid, owners));
    }

    /// Hands all pages that mappings have made dirty to their objects, and write-protects them.
    pub fn hand_back(&self) {
        if self.has_mapped_writes.load(Relaxed) {
            self.pages.lock().write_back(0..=u64::MAX);
        }
    }

    /// A mapping is about to make page `index` dirty, of which `len` bytes are within the file.
    pub fn note_mapped_write(&self, index: u64, len: u64) {
        self.has_mapped_writes.store(true, Relaxed);
        if len < PAGE {
            self.mapped_end.store(index * PAGE + len, Relaxed);
        } else if index >= self.mapped_end.load(Relaxed) / PAGE {
            self.mapped_end.store(0, Relaxed);
        }
    }

    /// How many bytes of the dirty page `index` are within the file.
    pub fn dirty_len(&self, index: u64) -> usize {
        let end = self.mapped_end.load(Relaxed);
        (if end > 0 && end / PAGE == index { end % PAGE } else { PAGE }) as usize
    }

    /// The file is about to have at least `size` bytes. The caller has the turn for the last of them.
    pub fn prepare_to_extend(&self, size: u64) {
        if (1..size).contains(&self.mapped_end.load(Relaxed)) {
            self.hand_back_last_page();
            self.mapped_end.fetch_max(size, Relaxed);
        }
    }

    /// Before the file can grow, as that would bring to light what a mapping has stored behind its
    /// end. This also has the next store fault, and so find out whether it is within the file.
    pub(crate) fn hand_back_last_page(&self) {
        let end = self.mapped_end.load(Relaxed);
        if end % PAGE != 0 {
            self.pages.lock().write_back(end / PAGE..=end / PAGE);
        }
    }
}

/// Ties an object to its file. Its methods take the object's page numbers.
///
/// A dirty folio comes back through the object, whose contents must not be locked during a call.
pub(crate) struct Attachment {
    pub(crate) file: Arc<FileCache>,
    pub(crate) placement: Placement,
    /// The file has other objects now, so nothing of this one may enter its cache.
    pub(crate) is_retired: AtomicBool,
}

impl Attachment {
    pub(crate) fn parent(&self) -> Option<Parent> {
        let (fid, owners) = (*self.file.identity.lock())?;
        Some(Parent {
            fid,
            owners,
            stripe_index: self.placement.index as u32,
            stripe_size: self.placement.geometry.unit as u32,
            stripe_count: self.placement.geometry.count as u32,
        })
    }

    pub(crate) fn invalidate(&self, pages: RangeInclusive<u64>) {
        let cache = &mut self.file.pages.lock();
        self.placement.for_cached_runs(cache, pages, |cache, run| cache.invalidate(run));
    }

    /// As [`FileCache::hand_back`].
    pub(crate) fn hand_back(&self, pages: RangeInclusive<u64>) {
        if self.file.has_mapped_writes.load(Relaxed) {
            let cache = &mut self.file.pages.lock();
            self.placement.for_cached_runs(cache, pages, |cache, run| cache.write_back(run));
        }
    }

    pub(crate) fn has_pinned(&self, pages: RangeInclusive<u64>) -> bool {
        let mut has_pinned = false;
        if self.file.has_mapped_writes.load(Relaxed) {
            let cache = &mut self.file.pages.lock();
            self.placement
                .for_cached_runs(cache, pages, |cache, run| has_pinned |= cache.has_pinned(run));
        }
        has_pinned
    }

    /// The object's share of the file's cached pages, if they were spread evenly.
    pub(crate) fn cached_pages(&self) -> usize {
        self.file.pages.lock().count().div_ceil(self.placement.geometry.count as usize)
    }
}
