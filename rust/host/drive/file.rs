// SPDX-License-Identifier: GPL-2.0

//! A simulated file: what a reader sees, what is durable, and the changes between the two.

use crate::{
    disk::SECTOR_SIZE,
    error::{code::EIO, Result},
};
use fastrand::Rng;
use std::{
    collections::{BTreeMap, VecDeque},
    iter,
    ops::Range,
    sync::Arc,
};

const BLOCK_SIZE: usize = 4096;

type Block = Arc<[u8; BLOCK_SIZE]>;

/// Sparse bytes. Images share the blocks that they have in common.
#[derive(Clone, Default)]
struct Image {
    size: u64,
    blocks: BTreeMap<u64, Block>,
}

impl Image {
    fn block_mut(&mut self, index: u64) -> &mut Block {
        self.blocks.entry(index).or_insert_with(|| Arc::new([0; BLOCK_SIZE]))
    }
}

enum Change {
    Size(u64),
    /// A block's index and its new contents.
    Block(u64, Block),
}

#[derive(Default)]
pub(super) struct File {
    visible: Image,
    durable: Image,
    unsynced: VecDeque<Change>,
    /// How many changes have left `unsynced`.
    settled: u64,
    pub(super) is_locked: bool,
    /// The machine in whose cache the unsynced changes are.
    pub(super) last_user: usize,
    pub(super) crashes: u64,
}

impl File {
    pub(super) fn size(&self) -> u64 {
        self.visible.size
    }

    pub(super) fn contents(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.size() as usize];
        self.read(0, &mut bytes).expect("a file has as many bytes as its size");
        bytes
    }

    pub(super) fn read(&self, offset: u64, bytes: &mut [u8]) -> Result {
        offset.checked_add(bytes.len() as u64).filter(|end| *end <= self.size()).ok_or(EIO)?;
        for (index, in_block, in_bytes) in pieces(offset, bytes.len()) {
            match self.visible.blocks.get(&index) {
                Some(block) => bytes[in_bytes].copy_from_slice(&block[in_block]),
                None => bytes[in_bytes].fill(0),
            }
        }
        Ok(())
    }

    pub(super) fn write(&mut self, offset: u64, bytes: &[u8]) {
        self.grow(offset + bytes.len() as u64);
        for (index, in_block, in_bytes) in pieces(offset, bytes.len()) {
            let block = self.visible.block_mut(index);
            Arc::make_mut(block)[in_block].copy_from_slice(&bytes[in_bytes]);
            self.unsynced.push_back(Change::Block(index, block.clone()));
        }
    }

    pub(super) fn grow(&mut self, size: u64) {
        if size > self.visible.size {
            self.visible.size = size;
            self.unsynced.push_back(Change::Size(size));
        }
    }

    pub(super) fn changes_made(&self) -> u64 {
        self.settled + self.unsynced.len() as u64
    }

    /// Makes the first `count` changes that were ever made durable.
    pub(super) fn persist(&mut self, count: u64) {
        for change in self.unsynced.drain(..count.saturating_sub(self.settled) as usize) {
            match change {
                Change::Size(size) => self.durable.size = size,
                Change::Block(index, block) => drop(self.durable.blocks.insert(index, block)),
            }
        }
        self.settled = self.settled.max(count);
    }

    /// Each unsynced change is kept, lost or torn, whatever became of those before it.
    pub(super) fn crash(&mut self, random: &mut Rng) {
        self.settled = self.changes_made();
        let durable = &mut self.durable;
        for change in self.unsynced.drain(..) {
            match (change, random.u8(..3)) {
                (_, 0) => {}
                (Change::Size(size), _) => durable.size = size,
                (Change::Block(index, block), 1) => drop(durable.blocks.insert(index, block)),
                (Change::Block(index, block), _) => {
                    let old = Arc::make_mut(durable.block_mut(index)).chunks_mut(SECTOR_SIZE);
                    let sectors = old.zip(block.chunks(SECTOR_SIZE)).filter(|_| random.bool());
                    sectors.for_each(|(old, new)| old.copy_from_slice(new));
                }
            }
        }
        // What was written past a size that was lost must not come back when the file grows.
        let (last, end) = (durable.size / BLOCK_SIZE as u64, durable.size as usize % BLOCK_SIZE);
        durable.blocks.retain(|index, _| *index <= last);
        durable.blocks.entry(last).and_modify(|block| Arc::make_mut(block)[end..].fill(0));
        self.visible = durable.clone();
        (self.is_locked, self.crashes) = (false, self.crashes + 1);
    }
}

/// For each block of a transfer: its index, its bytes, and where they are in the transfer.
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let mut done = 0;
    iter::from_fn(move || {
        let position = offset + done as u64;
        let start = position as usize % BLOCK_SIZE;
        let count = (BLOCK_SIZE - start).min(len - done);
        done += count;
        (count > 0)
            .then(|| (position / BLOCK_SIZE as u64, start..start + count, done - count..done))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn a_crash_keeps_what_was_synced_and_loses_reorders_and_tears_the_rest() {
        let mut outcomes = BTreeSet::new();
        for seed in 0..100 {
            let mut file = File::default();
            file.write(0, &[1; 3 * BLOCK_SIZE]);
            let synced = file.changes_made();
            file.write(BLOCK_SIZE as u64, &[2; 2 * BLOCK_SIZE]);
            file.persist(synced);
            file.crash(&mut Rng::with_seed(seed));

            let bytes = file.contents();
            assert!(bytes.chunks(SECTOR_SIZE).all(|it| it == [1; 512] || it == [2; 512]));
            let fate = |block: &[u8]| match (block.contains(&1), block.contains(&2)) {
                (true, true) => "torn",
                (true, false) => "old",
                _ => "new",
            };
            outcomes.insert(bytes.chunks(BLOCK_SIZE).map(fate).collect::<Vec<_>>());
        }
        assert!(outcomes.iter().all(|fates| fates[0] == "old"));
        assert_eq!(outcomes.len(), 9);
    }
}
