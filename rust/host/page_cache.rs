// SPDX-License-Identifier: GPL-2.0

//! The page cache. Nothing maps it, so no page is ever dirty.

use super::{machine, world};
use crate::{collections::Map, payload::Page, prelude::*, sync::MutexGuard};
use std::{cell::RefCell, ops::RangeInclusive};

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
        Pages(RefCell::new(self.0.lock()))
    }
}

/// A locked [`PageCache`].
pub struct Pages<'a>(RefCell<MutexGuard<'a, Map<u64, Page>>>);

impl Pages<'_> {
    /// How many there are.
    pub fn count(&self) -> usize {
        self.0.borrow().len()
    }

    /// False, as there are no devices.
    pub fn has_pinned(&self, _indices: RangeInclusive<u64>) -> bool {
        false
    }

    /// Page `index`, if it is there. Only here could it show that reclaim has taken it, so this is
    /// where the machine's memory pressure strikes.
    pub fn get(&self, index: u64) -> Option<Folio> {
        let mut pages = self.0.borrow_mut();
        let page = pages.get(&index).cloned()?;
        let percent = machine::with_current(|machine| machine.memory_pressure.get());
        if percent > 0 && world::with(|world| world.random.u8(..100)) < percent {
            pages.remove(&index);
            return None;
        }
        Some(Folio(page))
    }

    /// Sets page `index`.
    pub fn put(&mut self, index: u64, page: &Page) -> Result {
        self.0.get_mut().insert(index, page.clone()).map(drop)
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
        self.0.borrow().first_key_from(&index)
    }

    /// Drops the pages in `indices`.
    pub fn invalidate(&mut self, indices: RangeInclusive<u64>) {
        while let Some(index) = self.first_from(*indices.start()).filter(|it| indices.contains(it))
        {
            self.0.get_mut().remove(&index);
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
