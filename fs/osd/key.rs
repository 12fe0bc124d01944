// SPDX-License-Identifier: GPL-2.0

//! The one ordered key space that holds records, objects and their pages.

use core::{cmp::Ordering, ops::Deref};
use libcfs::prelude::*;

/// The longest key of a record, in bytes.
pub const MAX_KEY: usize = 320;

/// Names a table. Each target numbers its own, and a table exists once it has a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Table(pub u8);

// The first byte of a key.
const RECORD: u8 = 0;
const OBJECT: u8 = 1;
const PAGE: u8 = 2;

/// The bytes of a record's key that name its table.
pub(crate) const TABLE_PREFIX: usize = 2;

const SHORT: usize = 46;

/// A key, ordered by its bytes. Most need no allocation.
#[derive(Clone)]
pub(crate) enum Key {
    Short(u8, [u8; SHORT]),
    Long(Arc<Vec<u8>>),
}

impl Key {
    pub(crate) fn record(table: Table, key: &[u8]) -> Result<Self> {
        if key.len() > MAX_KEY {
            return Err(EINVAL);
        }
        Self::join(&[RECORD, table.0], key)
    }

    /// Above every record of `table`, and below those of the next.
    pub(crate) fn end_of(table: Table) -> Self {
        match table.0.checked_add(1) {
            Some(next) => Self::short(&[&[RECORD, next]]),
            None => Self::short(&[&[OBJECT]]),
        }
    }

    pub(crate) fn object(id: u128) -> Self {
        Self::short(&[&[OBJECT], &id.to_be_bytes()])
    }

    /// No page has the index `u64::MAX`, so that key ends those of an object.
    pub(crate) fn page(id: u128, index: u64) -> Self {
        Self::short(&[&[PAGE], &id.to_be_bytes(), &index.to_be_bytes()])
    }

    /// The lowest key above this one.
    pub(crate) fn successor(&self) -> Result<Self> {
        Self::join(self, &[0])
    }

    pub(crate) fn join(head: &[u8], tail: &[u8]) -> Result<Self> {
        if head.len() + tail.len() <= SHORT {
            return Ok(Self::short(&[head, tail]));
        }
        let mut bytes = Vec::with_capacity(head.len() + tail.len())?;
        bytes.extend_from_slice(head)?;
        bytes.extend_from_slice(tail)?;
        new_arc(bytes).map(Self::Long)
    }

    fn short(parts: &[&[u8]]) -> Self {
        let (mut bytes, mut len) = ([0; SHORT], 0);
        for part in parts {
            bytes[len..][..part.len()].copy_from_slice(part);
            len += part.len();
        }
        Self::Short(len as u8, bytes)
    }
}

/// The object and the index, if `key` is that of a page.
pub(crate) fn page_of(key: &[u8]) -> Option<(u128, u64)> {
    let (id, index) = key.strip_prefix(&[PAGE])?.split_first_chunk()?;
    Some((u128::from_be_bytes(*id), u64::from_be_bytes(index.try_into().ok()?)))
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(len, bytes) => &bytes[..usize::from(*len)],
            Self::Long(bytes) => bytes,
        }
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        let (Self::Short(len, bytes), Self::Short(other_len, other_bytes)) = (self, other) else {
            return (**self).cmp(&**other);
        };
        // Both are padded with zeros. This runs at each level of every tree, and a call of `memcmp`
        // would be most of its cost.
        for start in [0, 8, 16, 24, 32, SHORT - 8] {
            let word = |all: &[u8]| all[start..].first_chunk().map(|it| u64::from_be_bytes(*it));
            if word(bytes) != word(other_bytes) {
                return word(bytes).cmp(&word(other_bytes));
            }
        }
        len.cmp(other_len)
    }
}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Key {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_ordered_as_their_bytes_are() {
        let mut all = std::vec::Vec::new();
        for len in 0..SHORT + 3 {
            for (fill, last) in [(0, 0), (0, 1), (0, 255), (1, 0), (255, 255)] {
                all.push(Key::join(&std::vec![fill; len], &[last]).unwrap());
            }
        }
        for (one, other) in all.iter().flat_map(|one| all.iter().map(move |other| (one, other))) {
            assert_eq!(one.cmp(other), (**one).cmp(&**other), "{:?} {:?}", &**one, &**other);
        }
    }
}
