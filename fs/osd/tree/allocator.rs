// SPDX-License-Identifier: GPL-2.0

//! Which blocks are free. This is not on the disk, but follows from the tree.

use core::{mem, ops::Range};
use libcfs::prelude::*;

const WORD: u64 = u64::BITS as u64;

/// A set of blocks, most of which have neighbours in it.
#[derive(Default)]
struct Runs(Vec<Range<u64>>);

impl Runs {
    fn add(&mut self, block: u64) -> Result {
        match self.0.last_mut() {
            Some(last) if last.end == block => last.end += 1,
            _ => self.0.push(block..block.saturating_add(1))?,
        }
        Ok(())
    }
}

#[derive(Default)]
pub(crate) struct Allocator {
    /// A bit for each block, set if it is in use.
    words: Vec<u64>,
    blocks: u64,
    /// No word before this one has a free block.
    cursor: usize,
    /// The blocks that only the tree under construction has.
    taken: Runs,
    /// The blocks that only the tree before it has.
    dropped: Runs,
}

impl Allocator {
    /// Follows the growth of the file.
    pub(crate) fn grow(&mut self, blocks: u64) -> Result {
        if blocks > self.blocks {
            self.words.resize(blocks.div_ceil(WORD) as usize, 0)?;
            self.blocks = blocks;
        }
        Ok(())
    }

    /// Notes a block that is found in use. False if it cannot be, or was noted before.
    pub(super) fn mark(&mut self, block: u64) -> bool {
        let word = self.words.get_mut((block / WORD) as usize).filter(|_| block < self.blocks);
        let bit = 1 << (block % WORD);
        word.is_some_and(|word| mem::replace(word, *word | bit) & bit == 0)
    }

    /// The lowest free block, which keeps the file dense and a commit's writes in order.
    pub(super) fn take(&mut self) -> Result<u64> {
        while self.words.get(self.cursor) == Some(&u64::MAX) {
            self.cursor += 1;
        }
        let word = self.words.get(self.cursor).ok_or(ENOSPC)?;
        let block = self.cursor as u64 * WORD + u64::from(word.trailing_ones());
        self.taken.add(block)?;
        self.mark(block).then_some(block).ok_or(ENOSPC)
    }

    /// Notes that the tree under construction does without `block`.
    pub(super) fn drop_block(&mut self, block: u64) -> Result {
        self.dropped.add(block)
    }

    /// Frees what only the old tree had, once the new one is durable and the old has no reader.
    pub(crate) fn retire_old_tree(&mut self) {
        self.taken = Runs::default();
        let dropped = mem::take(&mut self.dropped);
        self.free(dropped);
    }

    /// Frees what only the tree under construction had.
    pub(crate) fn abandon_new_tree(&mut self) {
        self.dropped = Runs::default();
        let taken = mem::take(&mut self.taken);
        self.free(taken);
    }

    fn free(&mut self, runs: Runs) {
        for block in runs.0.into_iter().flatten() {
            let index = (block / WORD) as usize;
            if let Some(word) = self.words.get_mut(index) {
                *word &= !(1 << (block % WORD));
                self.cursor = self.cursor.min(index);
            }
        }
    }
}
