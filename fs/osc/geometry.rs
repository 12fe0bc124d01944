// SPDX-License-Identifier: GPL-2.0

//! The arithmetic of striping.

use libcfs::{payload::PAGE_SIZE, prelude::*};

pub(crate) const PAGE: u64 = PAGE_SIZE as u64;

/// Where a file's bytes are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub(crate) count: u64,
    /// The bytes that an object gets in each turn.
    unit: u64,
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
    pub fn share(self, index: u64, size: u64) -> u64 {
        let (turns, rest) = (size / self.unit / self.count, size % (self.unit * self.count));
        turns * self.unit + rest.saturating_sub(index * self.unit).min(self.unit)
    }

    /// The size of a file whose object `index` has `size` bytes, as far as that tells.
    pub fn file_size(self, index: u64, size: u64) -> Option<u64> {
        let Some(last) = size.checked_sub(1) else { return Some(0) };
        let turn_start = (last / self.unit).checked_mul(self.unit * self.count)?;
        turn_start.checked_add(index * self.unit + last % self.unit + 1)
    }

    pub(crate) fn object_of_page(self, page: u64) -> usize {
        let turn = page.checked_div(self.unit / PAGE);
        turn.and_then(|turn| turn.checked_rem(self.count)).unwrap_or(0) as usize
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
}
