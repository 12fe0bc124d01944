// SPDX-License-Identifier: GPL-2.0

//! Reads and writes.

use super::{Attributes, ObjectId, RawObjectId, INLINE};
use crate::wire::{Message, Segments};
use libcfs::prelude::*;
use lnet::{layouts, MAX_PAYLOAD};
use zerocopy::{
    little_endian::{U32, U64},
    FromBytes,
};

layouts! {
    /// The object of a read or write, and how many extents follow: Lustre's `obd_ioobj`.
    pub struct IoObject {
        id: RawObjectId,
        /// The number of bulk transfers less one, in the upper half.
        transfers: U32,
        extent_count: U32,
    }

    /// One extent of a read or write: Lustre's `niobuf_remote`.
    pub struct IoExtent {
        /// Its first byte.
        pub offset: U64,
        /// Its length.
        pub len: U32,
        flags: U32,
    }
}

/// How an extent is to be read or written: Lustre's `OBD_BRW_` flags.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct IoFlags(u32);

impl IoFlags {
    /// A program waits for the outcome, so quotas are enforced.
    pub const SYNC: Self = Self(0x8);
    /// It takes space that the target has promised.
    pub const FROM_GRANT: Self = Self(0x20);
    /// The client has no lock, so the target is to take one.
    pub const SERVER_LOCK: Self = Self(0x200);
    /// The client keeps the data for a replay, so the answer need not wait for a commit.
    pub const ASYNC: Self = Self(0x400);
    /// The writer may exceed quotas.
    pub const PRIVILEGED: Self = Self(0x4_0000);

    /// These and `more`.
    pub const fn and(self, more: Self) -> Self {
        Self(self.0 | more.0)
    }

    /// Whether all of `wanted` are among them.
    pub const fn has(self, wanted: Self) -> bool {
        self.0 & wanted.0 == wanted.0
    }
}

impl IoExtent {
    /// `len` bytes from `offset` on.
    pub fn new(offset: u64, len: u32, flags: IoFlags) -> Self {
        Self { offset: offset.into(), len: len.into(), flags: flags.0.into() }
    }

    /// Whether it has `flags`.
    pub fn has(&self, flags: IoFlags) -> bool {
        IoFlags(self.flags.get()).has(flags)
    }
}

/// The segments of a read or a write. Its extents ascend, do not overlap, and fit one transfer.
pub struct IoRequest<'a> {
    /// The object.
    pub object: ObjectId,
    /// Where the bytes of the bulk transfer belong.
    pub extents: &'a [IoExtent],
}

impl<'a> IoRequest<'a> {
    /// The most extents in one request.
    pub const MAX_EXTENTS: usize = 256;
    /// The most bytes that a write brings along in its request.
    pub const MAX_INLINE: usize = 8192;

    /// Checks a request from a peer.
    pub fn decode(message: &'a Message) -> Result<Self> {
        let (attributes, object): (Attributes, IoObject) = (message.field(0)?, message.field(1)?);
        let extents = <[IoExtent]>::ref_from_bytes(message.segment(2)?).or(Err(EPROTO))?;
        let ascending = extents.iter().try_fold(0, |end, extent| {
            let (offset, len) = (extent.offset.get(), extent.len.get());
            // The last page is read whole, although no object has its last byte.
            let next_end = offset.checked_add(len.into()).filter(|&end| end <= 1 << 63);
            next_end.filter(|_| offset >= end && len > 0)
        });
        let request = Self { object: attributes.object(), extents };
        let is_valid = (1..=Self::MAX_EXTENTS).contains(&extents.len())
            && extents.len() == object.extent_count.get() as usize
            && ascending.is_some()
            && request.data_len() <= MAX_PAYLOAD;
        is_valid.then_some(request).ok_or(EPROTO)
    }

    /// The segments as they travel, with the object's `attributes`. A write may bring its `data`
    /// along. The empty segment is for a capability.
    pub fn encode(&self, attributes: Attributes, data: &[u8]) -> Result<Segments> {
        let extent_count = (self.extents.len() as u32).into();
        let attributes = if data.is_empty() { attributes } else { attributes.with_flags(INLINE) };
        let object = IoObject { id: attributes.id, transfers: 0.into(), extent_count };
        Segments::of(&attributes)?.and(&object)?.and(self.extents)?.and(b"")?.and(data)
    }

    /// The data that this write has brought along in `message`, if it says that it has.
    pub fn inline_data(&self, message: &'a Message) -> Result<Option<&'a [u8]>> {
        if !message.field::<Attributes>(0)?.has_flag(INLINE) {
            return Ok(None);
        }
        let data = message.segment(4)?;
        (data.len() == self.data_len()).then_some(Some(data)).ok_or(EPROTO)
    }

    /// Whether the client has no lock.
    pub fn is_without_lock(&self) -> bool {
        self.extents.iter().any(|extent| extent.has(IoFlags::SERVER_LOCK))
    }

    /// The first and the last byte.
    pub fn span(&self) -> (u64, u64) {
        let last = |extent: &IoExtent| extent.offset.get() + u64::from(extent.len.get()) - 1;
        (self.extents.first().map_or(0, |it| it.offset.get()), self.extents.last().map_or(0, last))
    }

    /// The bytes in all extents.
    pub fn data_len(&self) -> usize {
        self.extents.iter().map(|extent| extent.len.get() as usize).sum()
    }
}
