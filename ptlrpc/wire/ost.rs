// SPDX-License-Identifier: GPL-2.0

//! The requests of an object target, which its server and its client share.

use super::{Message, Segments};
use crate::Channel;
use libcfs::prelude::*;
use lnet::{layouts, MAX_PAYLOAD};
use zerocopy::{
    little_endian::{I64, U32, U64},
    FromBytes,
};

/// Everything but reads and writes.
pub const REQUESTS: Channel = Channel { request_portal: 28, reply_portal: 4 };
/// Reads and writes.
pub const IO: Channel = Channel { request_portal: 6, reply_portal: 4 };
/// Where Lustre's clients send `OST_STATFS`, which has no segments. [`REQUESTS`] takes it too, and the
/// reply is a [`Statfs`](super::mds::query::Statfs).
pub const STATFS: Channel = Channel { request_portal: 7, reply_portal: 4 };
/// The data of reads and writes.
pub const BULK_PORTAL: u32 = 8;

/// In an extent: the client has no lock, so the target is to take one.
const SERVER_LOCK: u32 = 0x200;

/// The same among the flags of a truncate.
const TRUNCATE_WITHOUT_LOCK: u32 = 0x800;
/// In an extent: it takes space that the target has promised.
const FROM_GRANT: u32 = 0x20;
/// Among the flags of a read or a write: the kind of its checksum.
const ADLER: u32 = 0x2000;
/// Among the flags of a write: its data is in the request, and there is no bulk transfer.
const INLINE: u32 = 0x40_0000;

const VALID_ID: u64 = 1;
/// For the times in their order: mtime, atime and ctime.
const VALID_TIMES: [u64; 3] = [1 << 2, 1 << 1, 1 << 3];
const VALID_SIZE: u64 = 1 << 4;
const VALID_BLOCKS: u64 = 1 << 5;
const VALID_FLAGS: u64 = 1 << 11;
const VALID_CHECKSUM: u64 = 1 << 20;
const VALID_SEQUENCE: u64 = 1 << 24;
const VALID_GRANT: u64 = 1 << 27;

layouts! {
    /// Names an object.
    pub struct RawObjectId {
        words: [U64; 2],
    }

    /// An object's name and attributes; Lustre's `obdo`.
    pub struct Attributes {
        valid: U64,
        id: RawObjectId,
        parent_sequence: U64,
        /// Its size. In a sync or a truncate, the first byte that is meant.
        pub size: U64,
        times: [I64; 3],
        /// Its sectors. In a sync or a truncate, the last byte that is meant.
        pub blocks: U64,
        grant: U64,
        block_size: U32,
        grant_wanted: U32,
        owners: [U32; 2],
        flags: U32,
        checksum: U32,
        parent_object: U32,
        grant_dropped: U32,
        rest: [U64; 12],
    }

    /// The object of a read or write, and how many extents follow.
    pub struct IoObject {
        id: RawObjectId,
        /// The number of bulk transfers less one, in the upper half.
        transfers: U32,
        extent_count: U32,
    }

    /// One extent of a read or write.
    pub struct IoExtent {
        /// Its first byte.
        pub offset: U64,
        /// Its length.
        pub len: U32,
        flags: U32,
    }
}

/// Names an object within its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ObjectId(pub [u64; 2]);

impl ObjectId {
    /// Object `number` of the target's first sequence.
    pub const fn numbered(number: u64) -> Self {
        Self([number, 0])
    }

    /// Its number in a store.
    pub fn number(self) -> u128 {
        (u128::from(self.0[1]) << 64) | u128::from(self.0[0])
    }

    /// The next in order.
    pub fn successor(self) -> Option<Self> {
        let [high, low] = self.0;
        low.checked_add(1)
            .map(|low| [high, low])
            .or(high.checked_add(1).map(|high| [high, 0]))
            .map(Self)
    }
}

impl core::fmt::Display for ObjectId {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        write!(f, "{}:{}", self.0[0], self.0[1])
    }
}

/// The times of an object that a message has, in seconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Times {
    /// When its contents changed.
    pub mtime: Option<i64>,
    /// When it was read.
    pub atime: Option<i64>,
    /// When anything about it changed.
    pub ctime: Option<i64>,
}

/// What a read or a write says of the space that its client has been promised, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GrantReport {
    /// What the client has not used yet.
    pub unused: u64,
    /// What it would like that to be.
    pub wanted: u32,
    /// What it has used for data that it will not send after all.
    pub dropped: u32,
}

impl Attributes {
    /// Nothing but the name of `object`.
    pub fn naming(object: ObjectId) -> Self {
        let id = RawObjectId { words: object.0.map(U64::new) };
        Self { valid: (VALID_ID | VALID_SEQUENCE).into(), id, ..Self::default() }
    }

    /// `object` with its size and its sectors.
    pub fn sized(object: ObjectId, size: u64, blocks: u64) -> Self {
        let valid = (VALID_ID | VALID_SEQUENCE | VALID_SIZE | VALID_BLOCKS).into();
        Self { valid, size: size.into(), blocks: blocks.into(), ..Self::naming(object) }
    }

    /// The bytes of `object` from `first` on, for a sync or a truncate.
    pub fn rest_of(object: ObjectId, first: u64) -> Self {
        Self::sized(object, first, u64::MAX)
    }

    /// The same with `times`, for a setattr, a truncate or a write.
    pub fn with_times(mut self, Times { mtime, atime, ctime }: Times) -> Self {
        for (index, time) in [mtime, atime, ctime].into_iter().enumerate() {
            self.valid |= time.map_or(0, |_| VALID_TIMES[index]);
            self.times[index].set(time.unwrap_or(0));
        }
        self
    }

    /// Its times.
    pub fn times(&self) -> Times {
        let time = |index: usize| self.has(VALID_TIMES[index]).then_some(self.times[index].get());
        Times { mtime: time(0), atime: time(1), ctime: time(2) }
    }

    /// Whether the client of a truncate has no lock.
    pub fn is_without_lock(&self) -> bool {
        self.has_flag(TRUNCATE_WITHOUT_LOCK)
    }

    /// What the client of a read or a write says of its grant, if anything.
    pub fn grant_report(&self) -> Option<GrantReport> {
        let (wanted, dropped) = (self.grant_wanted.get(), self.grant_dropped.get());
        self.has(VALID_GRANT).then_some(GrantReport { unused: self.grant.get(), wanted, dropped })
    }

    /// The same in a reply that promises `bytes` more.
    pub fn with_grant(self, bytes: u64) -> Self {
        Self { valid: self.valid | VALID_GRANT, grant: bytes.into(), ..self }
    }

    /// Whether the client of a read or a write will compare the checksum of its data with the reply's.
    pub fn wants_checksum(&self) -> bool {
        self.has(VALID_CHECKSUM)
    }

    /// The same in a reply whose data has the Adler-32 `sum`. Other kinds have to be agreed on.
    pub fn with_checksum(self, sum: u32) -> Self {
        let valid = self.valid | VALID_CHECKSUM | VALID_FLAGS;
        Self { valid, flags: self.flags | ADLER, checksum: sum.into(), ..self }
    }

    fn has(&self, valid: u64) -> bool {
        self.valid.get() & valid != 0
    }

    fn has_flag(&self, flag: u32) -> bool {
        self.has(VALID_FLAGS) && self.flags.get() & flag != 0
    }

    /// The object.
    pub fn object(&self) -> ObjectId {
        ObjectId(self.id.words.map(U64::get))
    }
}

impl IoExtent {
    /// `len` bytes from `offset` on.
    pub fn new(offset: u64, len: u32) -> Self {
        Self { offset: offset.into(), len: len.into(), flags: 0.into() }
    }

    /// Whether it takes space that the target has promised.
    pub fn is_from_grant(&self) -> bool {
        self.flags.get() & FROM_GRANT != 0
    }

    /// The same bytes, for a client that has no lock on them.
    pub fn without_lock(self) -> Self {
        Self { flags: self.flags | SERVER_LOCK, ..self }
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

    /// The segments as they travel. The two empty ones are for a capability and for inline data.
    pub fn encode(&self) -> Result<Segments> {
        self.encode_with(Times::default())
    }

    /// The same for a write that gives the object `times`.
    pub fn encode_with(&self, times: Times) -> Result<Segments> {
        self.encode_inline(times, &[])
    }

    /// The same for a write that brings its `data` along, unless that is empty.
    pub fn encode_inline(&self, times: Times, data: &[u8]) -> Result<Segments> {
        let extent_count = (self.extents.len() as u32).into();
        let mut attributes = Attributes::naming(self.object).with_times(times);
        if !data.is_empty() {
            attributes.valid |= VALID_FLAGS;
            attributes.flags |= INLINE;
        }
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
        self.extents.iter().any(|extent| extent.flags.get() & SERVER_LOCK != 0)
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
