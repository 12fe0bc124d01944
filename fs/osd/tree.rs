// SPDX-License-Identifier: GPL-2.0

//! The committed contents of a store: a B+ tree that is never changed in place.

pub(crate) mod allocator;
pub(crate) mod merge;
pub(crate) mod node;
pub(crate) mod survey;

mod builder;

use crate::{
    key::Key,
    layer::Value,
    space::Usage,
    volume::{Pointer, Volume},
    BLOCK, BLOCK_SIZE,
};
use libcfs::{prelude::*, sync::Permit};
use node::{Entry, Node, MAX_LEVELS, MIN_FANOUT, MIN_FILL};

/// The most bytes that the nodes can take whose leaves have `leaf_bytes` of entries. Only the last
/// node of a level is less than [`MIN_FILL`] full.
pub(crate) fn size_limit(leaf_bytes: u64) -> u64 {
    let leaves = leaf_bytes * BLOCK / MIN_FILL as u64;
    leaves + leaves / (MIN_FANOUT as u64 - 1) + 2 * u64::from(MAX_LEVELS) * BLOCK
}

/// One version of the tree.
pub(crate) struct Tree {
    pub(crate) volume: Arc<Volume>,
    pub(crate) root: Option<Pointer>,
    pub(crate) usage: Usage,
    /// Keeps its blocks from being reused while somebody reads them.
    pub(crate) _in_use: Option<Permit>,
}

/// Where a key is, or would be.
struct Place {
    leaf: Node,
    /// Of the first entry that is not below the key.
    index: usize,
    /// The branch entry that has the first key of the next leaf.
    next: Option<(Node, usize)>,
}

impl Place {
    fn entry(&self, key: &[u8]) -> Option<Entry<'_>> {
        self.leaf.entry(self.index).filter(|entry| entry.key == key)
    }
}

impl Tree {
    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        let Some(place) = self.find(key)? else { return Ok(None) };
        place.entry(key).map(|entry| self.load(entry)).transpose()
    }

    pub(crate) fn contains(&self, key: &[u8]) -> Result<bool> {
        Ok(self.find(key)?.is_some_and(|place| place.entry(key).is_some()))
    }

    pub(crate) fn first_key_from(&self, from: &[u8]) -> Result<Option<Key>> {
        let Some(Place { leaf, index, next }) = self.find(from)? else { return Ok(None) };
        let in_next_leaf = || next.as_ref().and_then(|(branch, index)| branch.entry(*index));
        leaf.entry(index).or_else(in_next_leaf).map(|entry| Key::join(entry.key, &[])).transpose()
    }

    fn find(&self, key: &[u8]) -> Result<Option<Place>> {
        let Some(root) = self.root else { return Ok(None) };
        let (mut node, mut next) = (self.volume.read_node(root)?, None);
        while node.level() > 0 {
            let after = node.count_keys(|other| other <= key);
            let child = self.child(&node, node.entry(after.saturating_sub(1)).ok_or(EIO)?)?;
            if after.max(1) < node.len() {
                next = Some((node, after.max(1)));
            }
            node = child;
        }
        Ok(Some(Place { index: node.count_keys(|other| other < key), leaf: node, next }))
    }

    /// The node that `entry` of `branch` leads to.
    fn child(&self, branch: &Node, entry: Entry<'_>) -> Result<Node> {
        let pointer = *entry.pointers().first().ok_or(EIO)?;
        let child = self.volume.read_node(pointer)?;
        let fits = child.level() + 1 == branch.level()
            && child.entry(0).is_some_and(|first| first.key == entry.key);
        fits.then_some(child).ok_or_else(|| self.volume.damaged(pointer, "misplaced node"))
    }

    fn load(&self, entry: Entry<'_>) -> Result<Value> {
        match entry.pointers() {
            [] => Value::copy(entry.body),
            [page] if entry.value_len == BLOCK_SIZE => self.volume.read(*page).map(Value::Page),
            pointers => {
                let mut bytes = Vec::with_capacity(pointers.len() * BLOCK_SIZE)?;
                for pointer in pointers {
                    bytes.extend_from_slice(self.volume.read(*pointer)?.bytes())?;
                }
                bytes.truncate(entry.value_len);
                new_arc(bytes).map(Value::Bytes)
            }
        }
    }
}
