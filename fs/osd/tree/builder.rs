// SPDX-License-Identifier: GPL-2.0

//! Writes a tree from left to right, out of new entries and subtrees that exist already.

use super::{
    allocator::Allocator,
    node::{self, Entry, Node, CAPACITY, MAX_ENTRY, MAX_LEVELS, MIN_FILL},
};
use crate::{
    layer::{Value, MAX_VALUE},
    volume::{Pointer, Volume},
    BLOCK_SIZE,
};
use libcfs::{payload::Page, prelude::*};
use zerocopy::{FromZeros, IntoBytes};

/// The entries of one level that are in no node yet.
#[derive(Default)]
struct Pending {
    encoded: Vec<u8>,
    /// What they would take in a node.
    size: usize,
}

pub(super) struct Builder<'a> {
    volume: &'a Volume,
    pub(super) allocator: &'a mut Allocator,
    /// From the leaves up. The last can only hold the root.
    levels: Vec<Pending>,
}

impl<'a> Builder<'a> {
    pub(super) fn new(volume: &'a Volume, allocator: &'a mut Allocator) -> Result<Self> {
        let levels = (0..=MAX_LEVELS).map(|_| Pending::default()).try_vec()?;
        Ok(Self { volume, allocator, levels })
    }

    /// Appends a new value.
    pub(super) fn add(&mut self, key: &[u8], value: &Value) -> Result {
        let blocks = node::blocks_for(value.len());
        let mut pointers = [Pointer::new_zeroed(); MAX_VALUE / BLOCK_SIZE];
        for (pointer, part) in pointers[..blocks].iter_mut().zip(value.chunks(BLOCK_SIZE)) {
            *pointer = self.write_block(part)?;
        }
        let body = if blocks == 0 { value } else { pointers[..blocks].as_bytes() };
        self.push(0, Entry { key, value_len: value.len(), body })
    }

    /// Appends an entry of a node of `level` as it is, and so all that it leads to.
    pub(super) fn push(&mut self, level: u8, entry: Entry<'_>) -> Result {
        let pending = self.levels.get_mut(usize::from(level)).ok_or(EFBIG)?;
        entry.encode(&mut pending.encoded)?;
        pending.size += entry.size();
        // Whether or not more follows, what stays behind must be enough for a node.
        if pending.size >= CAPACITY + MIN_FILL {
            self.write_node(level, CAPACITY)?;
        }
        Ok(())
    }

    /// Ends the nodes below `level`, as must be done before pushing there. False if one of them is
    /// too empty, and needs the entries that follow it.
    pub(super) fn close_below(&mut self, level: u8) -> Result<bool> {
        for lower in 0..level {
            if (1..MIN_FILL).contains(&self.size(lower)) {
                return Ok(false);
            }
            self.close(lower)?;
        }
        Ok(true)
    }

    /// Returns the root.
    pub(super) fn finish(mut self) -> Result<Option<Pointer>> {
        for level in 0..MAX_LEVELS {
            self.close(level)?;
            if (level + 2..=MAX_LEVELS).all(|upper| self.size(upper) == 0) {
                match Entry::decode(&self.levels[usize::from(level) + 1].encoded) {
                    None => return Ok(None),
                    Some((only, [])) => return Ok(only.pointers().first().copied()),
                    Some(_) => {}
                }
            }
        }
        Err(EFBIG)
    }

    fn size(&self, level: u8) -> usize {
        self.levels[usize::from(level)].size
    }

    fn close(&mut self, level: u8) -> Result {
        if self.size(level) > CAPACITY {
            self.write_node(level, (self.size(level) + MAX_ENTRY) / 2)?;
        }
        if self.size(level) > 0 {
            self.write_node(level, CAPACITY)?;
        }
        Ok(())
    }

    /// Makes a node of as many pending entries as take at most `limit` bytes.
    fn write_node(&mut self, level: u8, limit: usize) -> Result {
        let pending = &mut self.levels[usize::from(level)];
        let (mut rest, mut count, mut size) = (&pending.encoded[..], 0, 0);
        while let Some((entry, after)) =
            Entry::decode(rest).filter(|it| size + it.0.size() <= limit)
        {
            (rest, count, size) = (after, count + 1, size + entry.size());
        }
        let (left, used) = (rest.len(), pending.encoded.len() - rest.len());
        let node = Node::build(level, count, &pending.encoded[..used])?;
        pending.encoded.copy_within(used.., 0);
        pending.encoded.truncate(left);
        pending.size -= size;

        let pointer = self.volume.write_node(self.allocator.take()?, node.clone())?;
        let key = node.entry(0).ok_or(EINVAL)?.key;
        self.push(level + 1, Entry { key, value_len: BLOCK_SIZE, body: pointer.as_bytes() })
    }

    fn write_block(&mut self, bytes: &[u8]) -> Result<Pointer> {
        let block = self.allocator.take()?;
        if let Ok(whole) = bytes.try_into() {
            return self.volume.write(block, whole);
        }
        let mut padded = Page::zeroed()?;
        padded.bytes_mut()?[..bytes.len()].copy_from_slice(bytes);
        self.volume.write(block, padded.bytes())
    }
}
