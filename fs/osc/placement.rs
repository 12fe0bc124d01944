// SPDX-License-Identifier: GPL-2.0

//! Where an object's bytes are in its file.

use core::ops::{Range, RangeInclusive};
use libcfs::{page_cache::Pages, payload::PAGE_SIZE, prelude::*};

pub(crate) const PAGE: u64 = PAGE_SIZE as u64;

/// How bytes are dealt out to objects.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub(crate) count: u64,
    /// The bytes that an object gets in each turn.
    pub(crate) unit: u64,
}

impl Geometry {
    /// `count` objects that get `pages_per_turn` pages each in turn.
    pub fn new(count: usize, pages_per_turn: u32) -> Result<Self> {
        let (count, unit) = (count as u64, u64::from(pages_per_turn) * PAGE);
        let is_valid = count.checked_mul(unit).is_some_and(|turn| turn > 0);
        is_valid.then_some(Self { count, unit }).ok_or(EINVAL)
    }

    /// The object that has the file's byte `position`, its place there, and how many bytes of the
    /// file lie in a row from there on.
    pub fn locate(self, position: u64) -> (usize, u64, u64) {
        let index =
            position.checked_div(self.unit).and_then(|it| it.checked_rem(self.count)).unwrap_or(0);
        let in_a_row = match self.count {
            1 => u64::MAX - position,
            _ => self.unit - position.checked_rem(self.unit).unwrap_or(0),
        };
        (index as usize, self.share(index, position), in_a_row)
    }

    /// How many of the file's first `size` bytes object `index` has.
    fn share(self, index: u64, size: u64) -> u64 {
        let (turns, rest) = (size / self.unit / self.count, size % (self.unit * self.count));
        turns * self.unit + rest.saturating_sub(index * self.unit).min(self.unit)
    }

    /// The size of a file whose object `index` has `size` bytes, as far as that tells.
    fn file_size(self, index: u64, size: u64) -> Option<u64> {
        let Some(last) = size.checked_sub(1) else { return Some(0) };
        let turn_start = (last / self.unit).checked_mul(self.unit * self.count)?;
        turn_start.checked_add(index * self.unit + last % self.unit + 1)
    }
}

/// One object's part in a file.
#[derive(Clone)]
pub struct Placement {
    /// That of its component. It goes by the file's offsets, so a later component begins with holes.
    pub geometry: Geometry,
    /// Its place among the component's objects.
    pub index: u64,
    /// The bytes of the file that the component has, in whole pages.
    pub extent: Range<u64>,
}

impl Placement {
    /// The size that it has in a file of `size` bytes without holes.
    pub fn share(&self, size: u64) -> u64 {
        if size <= self.extent.start {
            return 0;
        }
        self.geometry.share(self.index, size.min(self.extent.end))
    }

    /// The size of the file, as far as the object's `size` tells.
    pub fn file_size(&self, size: u64) -> Result<u64> {
        self.geometry.file_size(self.index, size).ok_or(EFBIG)
    }

    /// The file's page that is the object's page `index`.
    pub(crate) fn file_page(&self, index: u64) -> u64 {
        let behind = self.file_size(index.saturating_mul(PAGE).saturating_add(1));
        behind.unwrap_or(u64::MAX) / PAGE
    }

    /// Calls `visit` for each run of the file's pages that is among the object's `pages`. Going by
    /// what is cached bounds the work, as most locks reach to the end of the object.
    pub(crate) fn for_cached_runs<'a>(
        &self,
        cache: &mut Pages<'a>,
        pages: RangeInclusive<u64>,
        mut visit: impl FnMut(&mut Pages<'a>, RangeInclusive<u64>),
    ) {
        let mut from = self.file_page(*pages.start()).max(self.extent.start / PAGE);
        let last = self.file_page(*pages.end()).min(self.extent.end.saturating_sub(1) / PAGE);
        while let Some(first) = cache.first_from(from).filter(|&first| first <= last) {
            let (stripe, _, in_a_row) = self.geometry.locate(first * PAGE);
            from = first + in_a_row / PAGE;
            if stripe as u64 == self.index {
                visit(cache, first..=last.min(from - 1));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_add_up_and_give_the_size_back() {
        let geometry = Geometry { count: 3, unit: 10 };
        for size in 0..100 {
            let shares = [0, 1, 2].map(|index| geometry.share(index, size));
            let counted =
                [0, 1, 2].map(|it| (0..size).filter(|byte| byte / 10 % 3 == it).count() as u64);
            assert_eq!(shares, counted);
            let ends = (0..).zip(shares).map(|(index, share)| geometry.file_size(index, share));
            assert_eq!(ends.max(), Some(Some(size)));
        }
    }

    #[test]
    fn an_object_of_a_later_component_has_only_its_own_pages_of_the_file() {
        let geometry = Geometry::new(2, 2).unwrap();
        let placement = Placement { geometry, index: 1, extent: 4 * PAGE..12 * PAGE };
        let cache = libcfs::page_cache::PageCache::new().unwrap();
        let mut cache = cache.lock();
        let page = libcfs::payload::Page::zeroed().unwrap();
        (0..20).for_each(|index| cache.put(index, &page).unwrap());
        let mut runs = std::vec::Vec::new();
        placement.for_cached_runs(&mut cache, 0..=u64::MAX, |_, run| runs.push(run));
        placement.for_cached_runs(&mut cache, 3..=4, |_, run| runs.push(run));
        assert_eq!(runs, [6..=7, 10..=11, 7..=7, 10..=10]);
        assert_eq!([4, 7, 99].map(|pages| placement.share(pages * PAGE) / PAGE), [0, 3, 6]);
    }
}
