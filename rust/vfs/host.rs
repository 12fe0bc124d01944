// SPDX-License-Identifier: GPL-2.0

//! A page cache for the simulator. Nothing maps it, so no page is ever dirty.

use core::ops::RangeInclusive;
use libcfs::{collections::Map, payload::Page, prelude::*, sync::MutexGuard};

/// Runs `work`. The simulator has no reclaim to keep out.
pub fn without_reclaim<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// The cached pages of a file. A clone shares them.
#[derive(Clone)]
pub struct PageCache(Arc<Mutex<Map<u64, Page>>>);

impl PageCache {
    /// An empty one.
    pub fn new() -> Result<Self> {
        new_arc(new_mutex!(Map::new())?).map(Self)
    }

    /// Keeps others from adding and invalidating pages.
    pub fn lock(&self) -> Pages<'_> {
        Pages(self.0.lock())
    }
}

/// A locked [`PageCache`].
pub struct Pages<'a>(MutexGuard<'a, Map<u64, Page>>);

impl Pages<'_> {
    /// Page `index`, if it is there.
    pub fn get(&self, index: u64) -> Option<Folio> {
        self.0.get(&index).cloned().map(Folio)
    }

    /// Sets page `index`.
    pub fn put(&mut self, index: u64, page: &Page) -> Result {
        self.0.insert(index, page.clone()).map(drop)
    }

    /// Makes `page` itself page `index`. It comes back if there is one already, or if memory is short.
    pub fn adopt(&mut self, index: u64, page: Page) -> core::result::Result<Folio, Page> {
        if self.get(index).is_some() || self.put(index, &page).is_err() {
            return Err(page);
        }
        Ok(Folio(page))
    }

    /// No page from `index` on is below the result.
    pub fn first_from(&self, index: u64) -> Option<u64> {
        self.0.first_key_from(&index)
    }

    /// Drops the pages in `indices`.
    pub fn invalidate(&mut self, indices: RangeInclusive<u64>) {
        while let Some(index) = self.first_from(*indices.start()).filter(|it| indices.contains(it))
        {
            self.0.remove(&index);
        }
    }

    /// Has nothing to do, as there are no dirty pages.
    pub fn write_back(&mut self, _indices: RangeInclusive<u64>) {}
}

/// A page that is or was in a [`PageCache`].
pub struct Folio(Page);

impl Folio {
    /// Its contents.
    pub fn to_page(&self) -> Result<Page> {
        Ok(self.0.clone())
    }
}
