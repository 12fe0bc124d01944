// SPDX-License-Identifier: GPL-2.0

//! What changes cost, so that a transaction is refused before it is accepted and never after.

use crate::{
    layer::Change,
    tree::{self, node},
    BLOCK,
};
use core::ops;

const MIN_RESERVE: u64 = 1 << 20;
const RESERVE_RATIO: u64 = 32;

/// How full a store is, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Statfs {
    /// What it could hold if it were empty.
    pub total: u64,
    /// What is not in use, the reserve included.
    pub free: u64,
    /// What ordinary transactions can still take.
    pub available: u64,
}

impl Statfs {
    pub(crate) fn new(total: u64, used: u64) -> Self {
        let limit = total.saturating_sub(MIN_RESERVE) / (RESERVE_RATIO + 1) * RESERVE_RATIO;
        Self { total, free: total.saturating_sub(used), available: limit.saturating_sub(used) }
    }
}

/// The bytes that only essential transactions may take, in a store that uses `used`.
pub(crate) fn reserve(used: u64) -> u64 {
    MIN_RESERVE + used / RESERVE_RATIO
}

/// The size of a set of keys and values.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    entries: u64,
    /// What the entries take in the leaves of a tree.
    leaf_bytes: u64,
    /// What the values that are too long for a leaf take.
    blocks: u64,
}

impl Usage {
    pub(crate) const NONE: Self = Self { entries: 0, leaf_bytes: 0, blocks: 0 };
    pub(crate) const DELETION: Self = Self { entries: 1, ..Self::NONE };

    /// About what a map and the allocator add to an entry.
    const ENTRY_OVERHEAD: u64 = 160;

    pub(crate) fn of(key: &[u8], change: &Change) -> Self {
        change.as_ref().map_or(Self::DELETION, |value| Self::of_entry(key.len(), value.len()))
    }

    pub(crate) fn of_entry(key_len: usize, value_len: usize) -> Self {
        let (leaf_bytes, blocks) =
            (node::entry_size(key_len, value_len), node::blocks_for(value_len));
        Self { entries: 1, leaf_bytes: leaf_bytes as u64, blocks: blocks as u64 }
    }

    pub(crate) fn is_only_deletions(self) -> bool {
        self.leaf_bytes == 0
    }

    /// The size of a file that always has room for the superblock, the values, and two trees: the
    /// last that was committed, and the one that is being written.
    pub(crate) fn on_disk(self) -> u64 {
        (1 + self.blocks) * BLOCK + 2 * tree::size_limit(self.leaf_bytes)
    }

    pub(crate) fn in_memory(self) -> u64 {
        self.entries * Self::ENTRY_OVERHEAD + self.leaf_bytes + self.blocks * BLOCK
    }
}

impl ops::Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            entries: self.entries + other.entries,
            leaf_bytes: self.leaf_bytes + other.leaf_bytes,
            blocks: self.blocks + other.blocks,
        }
    }
}

impl ops::Sub for Usage {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            entries: self.entries.saturating_sub(other.entries),
            leaf_bytes: self.leaf_bytes.saturating_sub(other.leaf_bytes),
            blocks: self.blocks.saturating_sub(other.blocks),
        }
    }
}
