// SPDX-License-Identifier: GPL-2.0

//! Writes the next tree, in one pass over a layer and those nodes of the last tree that it touches.

use super::{
    allocator::Allocator,
    builder::Builder,
    node::{Entry, Node},
    Tree,
};
use crate::{
    key::Key,
    layer::{Change, Layer},
    space::Usage,
    volume::Pointer,
};
use core::ops::Range;
use libcfs::prelude::*;

/// The root and the usage of `tree` with `layer` on top. Only free blocks are written.
pub(crate) fn merge(
    tree: &Tree,
    layer: &Layer,
    allocator: &mut Allocator,
) -> Result<(Option<Pointer>, Usage)> {
    let (changes, cuts) = (layer.changes().try_vec()?, layer.cuts().try_vec()?);
    let builder = Builder::new(&tree.volume, allocator)?;
    let mut merge =
        Merge { tree, layer, changes: &changes, cuts: &cuts, builder, usage: tree.usage };
    if let Some(root) = tree.root {
        merge.builder.allocator.drop_block(root.block())?;
        merge.rewrite(&tree.volume.read_node(root)?, None)?;
    }
    merge.add_changes_before(None)?;
    Ok((merge.builder.finish()?, merge.usage))
}

struct Merge<'a> {
    tree: &'a Tree,
    layer: &'a Layer,
    /// Those that the pass has not reached.
    changes: &'a [(&'a Key, &'a Change)],
    /// Those that it has not left behind.
    cuts: &'a [Range<Key>],
    builder: Builder<'a>,
    usage: Usage,
}

/// `None` is the end of all keys.
fn is_before(key: &[u8], end: Option<&[u8]>) -> bool {
    end.is_none_or(|end| key < end)
}

impl Merge<'_> {
    fn rewrite(&mut self, node: &Node, end: Option<&[u8]>) -> Result {
        if node.level() == 0 {
            return self.rewrite_leaf(node, end);
        }
        for (entry, end) in node.children(end) {
            if !self.touches(entry.key, end) && self.builder.close_below(node.level())? {
                self.builder.push(node.level(), entry)?;
            } else {
                self.drop_blocks(entry)?;
                self.rewrite(&self.tree.child(node, entry)?, end)?;
            }
        }
        Ok(())
    }

    fn rewrite_leaf(&mut self, leaf: &Node, end: Option<&[u8]>) -> Result {
        for entry in leaf.entries() {
            self.add_changes_before(Some(entry.key))?;
            let is_changed = self.changes.first().is_some_and(|(key, _)| key[..] == *entry.key);
            if is_changed || self.layer.is_cut(entry.key) {
                self.drop_blocks(entry)?;
                self.usage = self.usage - Usage::of_entry(entry.key.len(), entry.value_len);
            } else {
                self.builder.push(0, entry)?;
            }
        }
        self.add_changes_before(end)
    }

    /// Whether the layer changes anything in the subtree from `first` to `end`.
    fn touches(&mut self, first: &[u8], end: Option<&[u8]>) -> bool {
        while let Some((_, rest)) = self.cuts.split_first().filter(|it| *it.0.end <= *first) {
            self.cuts = rest;
        }
        self.changes.first().is_some_and(|(key, _)| is_before(key, end))
            || self.cuts.first().is_some_and(|cut| is_before(&cut.start, end))
    }

    fn add_changes_before(&mut self, end: Option<&[u8]>) -> Result {
        while let Some(((key, change), rest)) = self.changes.split_first() {
            if !is_before(key, end) {
                break;
            }
            if let Some(value) = change {
                self.builder.add(key, value)?;
                self.usage = self.usage + Usage::of(key, change);
            }
            self.changes = rest;
        }
        Ok(())
    }

    fn drop_blocks(&mut self, entry: Entry<'_>) -> Result {
        entry.pointers().iter().try_for_each(|it| self.builder.allocator.drop_block(it.block()))
    }
}
