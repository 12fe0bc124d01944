// SPDX-License-Identifier: GPL-2.0

//! What a lock is about, and which locks exclude each other.

use core::fmt;

/// Names what is locked, within one target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ResourceName(pub [u64; 4]);

impl From<ptlrpc::wire::ost::ObjectId> for ResourceName {
    fn from(object: ptlrpc::wire::ost::ObjectId) -> Self {
        Self([object.0[0], object.0[1], 0, 0])
    }
}

impl From<ptlrpc::wire::mds::Fid> for ResourceName {
    fn from(file: ptlrpc::wire::mds::Fid) -> Self {
        let [sequence, rest] = file.words();
        Self([sequence, rest, 0, 0])
    }
}

impl fmt::Display for ResourceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [first, second, third, fourth] = self.0;
        write!(f, "[{first:#x}:{second:#x}:{third:#x}].{fourth:#x}")
    }
}

/// What a lock allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Everything, while nobody else does anything.
    Exclusive,
    /// Reading and writing, by one holder.
    ProtectedWrite,
    /// Reading, by any number, while nobody writes.
    ProtectedRead,
    /// Writing, by any number.
    ConcurrentWrite,
    /// Reading what others may be writing.
    ConcurrentRead,
    /// Nothing.
    Null,
    /// Everything, for all who name this group. It is never called back.
    Group(u64),
}

impl Mode {
    /// Whether it allows changes.
    pub fn is_write(self) -> bool {
        !matches!(self, Self::ProtectedRead | Self::ConcurrentRead | Self::Null)
    }

    pub(crate) fn is_group(self) -> bool {
        matches!(self, Self::Group(_))
    }

    pub(crate) fn excludes(self, other: Self) -> bool {
        use Mode::*;
        match (self, other) {
            (Null, _) | (_, Null) => false,
            (Group(ours), Group(theirs)) => ours != theirs,
            (Exclusive | Group(_), _) | (_, Exclusive | Group(_)) => true,
            (ConcurrentRead, _) | (_, ConcurrentRead) => false,
            (ProtectedWrite, _) => true,
            _ => self != other,
        }
    }

    fn allows(self, wanted: Self) -> bool {
        use Mode::*;
        match (self, wanted) {
            _ if self == wanted => true,
            (_, Group(_) | Exclusive) | (Null, _) => false,
            (Group(_) | Exclusive | ProtectedWrite, _) => true,
            _ => matches!(wanted, ConcurrentRead | Null),
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Exclusive => "EX",
            Self::ProtectedWrite => "PW",
            Self::ProtectedRead => "PR",
            Self::ConcurrentWrite => "CW",
            Self::ConcurrentRead => "CR",
            Self::Null => "NL",
            Self::Group(group) => return write!(f, "GROUP{group}"),
        })
    }
}

/// A range of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The first byte.
    pub start: u64,
    /// The last byte.
    pub end: u64,
}

impl Extent {
    /// Every byte.
    pub const ALL: Self = Self { start: 0, end: u64::MAX };

    /// Whether the two share a byte.
    pub fn overlaps(self, other: Self) -> bool {
        self.start <= other.end && other.start <= self.end
    }

    pub(crate) fn contains(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }
}

/// The parts of an inode that can be locked separately.
pub mod bits {
    /// Its name.
    pub const LOOKUP: u64 = 0x1;
    /// Its size, link count and times, and a directory's entries.
    pub const UPDATE: u64 = 0x2;
    /// The right to keep it open.
    pub const OPEN: u64 = 0x4;
    /// Where its data is.
    pub const LAYOUT: u64 = 0x8;
    /// Its owner and mode.
    pub const PERMISSIONS: u64 = 0x10;
    /// These, and Lustre's bits for extended attributes and for data on the metadata target.
    pub const ALL: u64 = 0x7f;
}

/// Which part of a resource a lock is on. This decides the kind of lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// All of it: a plain lock.
    Whole,
    /// Some bytes of an object.
    Bytes(Extent),
    /// Some [`bits`] of an inode.
    Bits(u64),
}

/// What a lock gives, or a request asks for, on one resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    /// What may be done.
    pub mode: Mode,
    /// To which part.
    pub part: Part,
}

impl Claim {
    /// An extent lock. A group has the whole object, whatever it asks for.
    pub fn on_bytes(mode: Mode, extent: Extent) -> Self {
        Self { mode, part: Part::Bytes(if mode.is_group() { Extent::ALL } else { extent }) }
    }

    /// An inode-bits lock.
    pub fn on_bits(mode: Mode, wanted: u64) -> Self {
        Self { mode, part: Part::Bits(wanted & bits::ALL) }
    }

    /// Its bytes, which are all unless it is an extent lock.
    pub fn extent(self) -> Extent {
        match self.part {
            Part::Bytes(extent) => extent,
            _ => Extent::ALL,
        }
    }

    /// Its bits, which are all unless it is an inode-bits lock.
    pub fn bits(self) -> u64 {
        match self.part {
            Part::Bits(bits) => bits,
            _ => bits::ALL,
        }
    }

    pub(crate) fn covers(self, wanted: Self) -> bool {
        self.mode.allows(wanted.mode)
            && self.extent().contains(wanted.extent())
            && wanted.bits() & !self.bits() == 0
    }
}

/// As events have it.
impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Extent { start, end } = self.extent();
        write!(f, "mode={} start={start} end={end} bits={:#x}", self.mode, self.bits())
    }
}

#[cfg(test)]
mod tests {
    use super::Mode::{self, *};

    const MODES: [Mode; 8] = [
        Exclusive,
        ProtectedWrite,
        ProtectedRead,
        ConcurrentWrite,
        ConcurrentRead,
        Null,
        Group(1),
        Group(2),
    ];

    #[test]
    fn modes_exclude_each_other_as_in_lustre() {
        let row = |ours: Mode| MODES.map(|theirs| if ours.excludes(theirs) { b'x' } else { b'.' });
        let table = [
            b"xxxxx.xx",
            b"xxxx..xx",
            b"xx.x..xx",
            b"xxx...xx",
            b"x.....xx",
            b"........",
            b"xxxxx..x",
            b"xxxxx.x.",
        ];
        assert_eq!(MODES.map(row), table.map(|row| *row));
    }

    #[test]
    fn a_mode_stands_in_for_just_those_that_it_protects_no_worse() {
        let six = &MODES[..6];
        for (&held, &wanted) in six.iter().flat_map(|held| six.iter().map(move |it| (held, it))) {
            let protects = six.iter().all(|&other| held.excludes(other) || !wanted.excludes(other));
            assert_eq!(held.allows(wanted), protects, "{held} for {wanted}");
        }
    }
}
