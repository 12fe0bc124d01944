// SPDX-License-Identifier: GPL-2.0

//! The requests of an object target, which its server and its client share.

mod io;

pub use io::{IoExtent, IoFlags, IoObject, IoRequest};

use super::mds::Fid;
use crate::Channel;
use libcfs::{checksum::Checksum, prelude::*};
use lnet::layouts;
use zerocopy::little_endian::{I64, U32, U64};

/// Everything but reads and writes.
pub const REQUESTS: Channel = Channel { request_portal: 28, reply_portal: 4 };
/// Reads and writes.
pub const IO: Channel = Channel { request_portal: 6, reply_portal: 4 };
/// Where Lustre's clients send `OST_STATFS`, which has no segments. [`REQUESTS`] takes it too, and the
/// reply is a [`Statfs`](super::mds::query::Statfs).
pub const STATFS: Channel = Channel { request_portal: 7, reply_portal: 4 };
/// The data of reads and writes.
pub const BULK_PORTAL: u32 = 8;

/// Among the flags of a truncate: the client has no lock, so the target is to take one.
const WITHOUT_LOCK: u32 = 0x800;
/// Among the flags of a read or a write: the kind of its checksum, as a number.
const CHECKSUM_KIND: u32 = 0xf000;
/// There too: an earlier request has had this data, and has used its grant.
const REPEATED: u32 = 0x8_0000;
/// Among the flags of the reply to a write, for the user, the group and the project.
const OVER_QUOTA: [u32; 3] = [0x100, 0x200, 0x80];
/// Among the flags of a write: its data is in the request, and there is no bulk transfer.
const INLINE: u32 = 0x40_0000;

const VALID_ID: u64 = 1;
/// For the times in their order: mtime, atime and ctime.
const VALID_TIMES: [u64; 3] = [1 << 2, 1 << 1, 1 << 3];
const VALID_SIZE: u64 = 1 << 4;
const VALID_BLOCKS: u64 = 1 << 5;
const VALID_OWNERS: u64 = (1 << 9) | (1 << 10) | (1 << 56);
const VALID_FLAGS: u64 = 1 << 11;
const VALID_CHECKSUM: u64 = 1 << 20;
const VALID_SEQUENCE: u64 = 1 << 24;
const VALID_PARENT: u64 = 1 << 25;
const VALID_GRANT: u64 = 1 << 27;
const VALID_LAYOUT: u64 = 1 << 55;
/// In the order of [`OVER_QUOTA`].
const VALID_QUOTAS: [u64; 3] = [1 << 29, 1 << 30, 1 << 22];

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
        io_epoch: U64,
        stripe_index: U32,
        parent_version: U32,
        handle: U64,
        stripe_size: U32,
        stripe_count: U32,
        component_extent: [U64; 2],
        component_id: U32,
        layout_version: U32,
        unused: [U64; 2],
        project: U32,
        reserved: [U32; 5],
    }
}

const _: () = assert!(size_of::<Attributes>() == 208);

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
    /// What it has used for data that it has yet to write.
    pub dirty: u64,
}

/// The user, the group and the project whose quotas a file counts against.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owners(pub [u32; 3]);

/// The file that an object belongs to. Lustre stores this with the object, to repair layouts from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parent {
    /// The file.
    pub fid: Fid,
    /// Its owners, which a new object takes over for good.
    pub owners: Owners,
    /// The object's place in its component.
    pub stripe_index: u32,
    /// The bytes that it gets in each turn.
    pub stripe_size: u32,
    /// The objects in the component.
    pub stripe_count: u32,
}

fn flag_of(kind: Checksum) -> u32 {
    0x1000 << kind as u32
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
        self.has_flag(WITHOUT_LOCK)
    }

    /// The same for such a truncate.
    pub fn without_lock(self) -> Self {
        self.with_flags(WITHOUT_LOCK)
    }

    /// The same for a write that is sent anew after a failure.
    pub fn repeated(self) -> Self {
        self.with_flags(REPEATED)
    }

    /// The same for a write or a truncate of an object of `parent`.
    pub fn with_parent(mut self, parent: Parent) -> Self {
        let [sequence, rest] = parent.fid.words();
        let Owners([uid, gid, project]) = parent.owners;
        self.valid |= VALID_OWNERS | VALID_PARENT | VALID_LAYOUT;
        (self.owners, self.project) = ([uid.into(), gid.into()], project.into());
        self.parent_sequence.set(sequence);
        self.parent_object.set(rest as u32);
        self.parent_version.set((rest >> 32) as u32);
        self.stripe_index.set(parent.stripe_index);
        self.stripe_size.set(parent.stripe_size);
        self.stripe_count.set(parent.stripe_count);
        self
    }

    /// In the reply to a write: whether each of the [`Owners`] is near its limit, if it says.
    pub fn over_quota(&self) -> [Option<bool>; 3] {
        [0, 1, 2].map(|kind| self.has(VALID_QUOTAS[kind]).then(|| self.has_flag(OVER_QUOTA[kind])))
    }

    /// What the client of a read or a write says of its grant, if anything.
    pub fn grant_report(&self) -> Option<GrantReport> {
        self.has(VALID_GRANT).then_some(GrantReport {
            unused: self.grant.get(),
            wanted: self.grant_wanted.get(),
            dropped: self.grant_dropped.get(),
            dirty: self.blocks.get(),
        })
    }

    /// The same in a request that says so.
    pub fn with_grant_report(mut self, report: GrantReport) -> Self {
        self.valid |= VALID_GRANT | VALID_BLOCKS;
        self.grant.set(report.unused);
        self.grant_wanted.set(report.wanted);
        self.grant_dropped.set(report.dropped);
        self.blocks.set(report.dirty);
        self
    }

    /// How many more bytes this reply promises.
    pub fn added_grant(&self) -> u64 {
        self.grant_report().map_or(0, |report| report.unused)
    }

    /// The same in a reply that promises `bytes` more.
    pub fn with_grant(self, bytes: u64) -> Self {
        Self { valid: self.valid | VALID_GRANT, grant: bytes.into(), ..self }
    }

    /// The checksum of the data, if there is one. In a request to read, only the kind counts.
    pub fn checksum(&self) -> Result<Option<(Checksum, u32)>> {
        if !self.has(VALID_CHECKSUM) {
            return Ok(None);
        }
        let number = if self.has(VALID_FLAGS) { self.flags.get() & CHECKSUM_KIND } else { 0 };
        let kind = match number {
            // A peer that has agreed to no kind has only this one.
            0 => Checksum::Adler,
            _ => *Checksum::ALL.iter().find(|&&it| flag_of(it) == number).ok_or(EPROTO)?,
        };
        Ok(Some((kind, self.checksum.get())))
    }

    /// The same with the `sum` of a `kind`.
    pub fn with_checksum(self, kind: Checksum, sum: u32) -> Self {
        let valid = self.valid | VALID_CHECKSUM;
        Self { valid, checksum: sum.into(), ..self }.with_flags(flag_of(kind))
    }

    fn with_flags(self, flags: u32) -> Self {
        Self { valid: self.valid | VALID_FLAGS, flags: self.flags | flags, ..self }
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
