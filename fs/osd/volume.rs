// SPDX-License-Identifier: GPL-2.0

//! The blocks of a store's file, each checked against the pointer that leads to it.

use crate::{tree::node::Node, BLOCK, BLOCK_SIZE};
use libcfs::{crc32c, disk::Disk, payload::Page, prelude::*};
use zerocopy::little_endian::{U32, U64};
use zerocopy_derive::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// The checksum is kept apart from its block, so that a lost or misdirected write shows too.
#[derive(Clone, Copy, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Pointer {
    block: U64,
    checksum: U32,
}

impl Pointer {
    pub(crate) fn block(self) -> u64 {
        self.block.get()
    }
}

pub(crate) struct Volume {
    pub(crate) disk: Disk,
    pub(crate) target: Text,
    /// Nodes that have been checked. A block has one slot, which it shares with others; the page
    /// cache makes a miss cheap.
    cache: Mutex<Vec<Option<(Pointer, Node)>>>,
}

impl Volume {
    pub(crate) fn new(disk: Disk, target: &str, cache_size: usize) -> Result<Self> {
        let slots = Vec::filled(None, (cache_size / BLOCK_SIZE).max(1))?;
        Ok(Self { disk, target: Text::copy(target)?, cache: new_mutex!(slots)? })
    }

    pub(crate) fn read(&self, pointer: Pointer) -> Result<Page> {
        let (block, mut page) = (pointer.block(), Page::zeroed()?);
        let offset =
            block.checked_mul(BLOCK).ok_or_else(|| self.damaged(pointer, "no such block"))?;
        match self.disk.read_at(offset, page.bytes_mut()?) {
            Ok(()) if crc32c(page.bytes()) == pointer.checksum.get() => Ok(page),
            Ok(()) => Err(self.damaged(pointer, "wrong checksum")),
            Err(ENOMEM) => Err(ENOMEM),
            Err(error) => {
                error!("{}: cannot read block {block} of the store: {error}", self.target);
                Err(EIO)
            }
        }
    }

    pub(crate) fn write(&self, block: u64, bytes: &[u8; BLOCK_SIZE]) -> Result<Pointer> {
        self.disk.write_at(block * BLOCK, bytes)?;
        Ok(Pointer { block: block.into(), checksum: crc32c(bytes).into() })
    }

    pub(crate) fn read_node(&self, pointer: Pointer) -> Result<Node> {
        let cached = self.with_slot(pointer, |slot| slot.clone());
        if let Some((_, node)) = cached.filter(|cached| cached.0 == pointer) {
            return Ok(node);
        }
        let node = Node::parse(self.read(pointer)?);
        let node = node.ok_or_else(|| self.damaged(pointer, "malformed node"))?;
        self.with_slot(pointer, |slot| slot.replace((pointer, node.clone())));
        Ok(node)
    }

    pub(crate) fn write_node(&self, block: u64, node: Node) -> Result<Pointer> {
        let pointer = self.write(block, node.bytes())?;
        self.with_slot(pointer, |slot| slot.replace((pointer, node)));
        Ok(pointer)
    }

    /// Logs what is wrong with a block, and returns the error for it.
    pub(crate) fn damaged(&self, pointer: Pointer, cause: &str) -> Error {
        error!("{}: block {} of the store is damaged: {cause}", self.target, pointer.block());
        EIO
    }

    fn with_slot<R>(
        &self,
        pointer: Pointer,
        visit: impl FnOnce(&mut Option<(Pointer, Node)>) -> R,
    ) -> R {
        let mut slots = self.cache.lock();
        let index = pointer.block() as usize % slots.len();
        visit(&mut slots[index])
    }
}
