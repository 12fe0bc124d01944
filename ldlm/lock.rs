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

impl fmt::Display for ResourceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [first, second, third, fourth] = self.0;
        write!(f, "[{first:#x}:{second:#x}:{third:#x}].{fourth:#x}")
    }
}

/// What a lock allows. The numbers are those of the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Reading and writing, by one holder.
    ProtectedWrite = 2,
    /// Reading, by any number.
    ProtectedRead = 4,
}

impl Mode {
    fn excludes(self, other: Self) -> bool {
        self == Self::ProtectedWrite || other == Self::ProtectedWrite
    }

    fn allows(self, wanted: Self) -> bool {
        self == Self::ProtectedWrite || wanted == Self::ProtectedRead
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ProtectedWrite => "PW",
            Self::ProtectedRead => "PR",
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

    fn contains(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }
}

/// What a lock gives, or a request asks for, on one resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    /// What may be done.
    pub mode: Mode,
    /// To which bytes.
    pub extent: Extent,
}

impl Claim {
    pub(crate) fn conflicts_with(self, other: Self) -> bool {
        self.mode.excludes(other.mode) && self.extent.overlaps(other.extent)
    }

    pub(crate) fn covers(self, wanted: Self) -> bool {
        self.mode.allows(wanted.mode) && self.extent.contains(wanted.extent)
    }

    /// The widest claim around this one that comes no closer to any of `others`.
    pub(crate) fn grown_between(self, others: impl Iterator<Item = Self>) -> Self {
        let mut extent = Extent::ALL;
        for other in others.filter(|other| self.mode.excludes(other.mode)) {
            if other.extent.overlaps(self.extent) {
                return self;
            } else if other.extent.end < self.extent.start {
                extent.start = extent.start.max(other.extent.end + 1);
            } else {
                extent.end = extent.end.min(other.extent.start - 1);
            }
        }
        Self { extent, ..self }
    }
}

/// As events have it.
impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mode={} start={} end={}", self.mode, self.extent.start, self.extent.end)
    }
}
