// SPDX-License-Identifier: GPL-2.0

//! The walk over a whole tree that checks it, and finds out which blocks are in use.

use super::{allocator::Allocator, node::Node, Tree};
use crate::{space::Usage, volume::Pointer, BLOCK};
use libcfs::prelude::*;

/// Reads every node of a tree in a file of `file_size` bytes, but no value.
pub(crate) fn survey(tree: &Tree, file_size: u64) -> Result<(Allocator, Usage)> {
    let mut survey = Survey { tree, allocator: Allocator::default(), usage: Usage::NONE };
    survey.allocator.grow((file_size / BLOCK).max(1))?;
    // The superblock's.
    survey.allocator.mark(0);
    if let Some(root) = tree.root {
        survey.mark(root)?;
        survey.visit(root, &tree.volume.read_node(root)?, None)?;
    }
    Ok((survey.allocator, survey.usage))
}

struct Survey<'a> {
    tree: &'a Tree,
    allocator: Allocator,
    usage: Usage,
}

impl Survey<'_> {
    fn visit(&mut self, pointer: Pointer, node: &Node, end: Option<&[u8]>) -> Result {
        if end.is_some_and(|end| node.count_keys(|key| key < end) < node.len()) {
            return Err(self.tree.volume.damaged(pointer, "keys out of order"));
        }
        for (entry, end) in node.children(end) {
            entry.pointers().iter().try_for_each(|pointer| self.mark(*pointer))?;
            match entry.pointers() {
                [child] if node.level() > 0 => {
                    self.visit(*child, &self.tree.child(node, entry)?, end)?
                }
                _ => self.usage = self.usage + Usage::of_entry(entry.key.len(), entry.value_len),
            }
        }
        Ok(())
    }

    fn mark(&mut self, pointer: Pointer) -> Result {
        match self.allocator.mark(pointer.block()) {
            true => Ok(()),
            false => Err(self.tree.volume.damaged(pointer, "used twice, or outside the file")),
        }
    }
}
