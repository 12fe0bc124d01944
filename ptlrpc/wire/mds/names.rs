// SPDX-License-Identifier: GPL-2.0

//! The two ways to name a file: by its FID, and by its place in a directory.

use core::fmt;
use libcfs::prelude::*;
use lnet::layouts;
use zerocopy::little_endian::{U32, U64};

/// The longest name in a directory.
pub const MAX_NAME: usize = 255;
/// The longest target of a symbolic link.
pub const MAX_LINK_TARGET: usize = 4095;

layouts! {
    /// Names a file for good. A client makes them from a sequence that a target has given it.
    #[derive(PartialOrd, Ord)]
    pub struct Fid {
        sequence: U64,
        object: U32,
        version: U32,
    }
}

impl Fid {
    /// The root directory of our targets, which is where Lustre has it.
    pub const ROOT: Self = Self::new(0x2_0000_0007, 1);
    /// The first sequence that clients may be given.
    pub const FIRST_SEQUENCE: u64 = 0x2_0000_0400;
    /// The last object of a sequence. They count from 1.
    pub const LAST_OBJECT: u32 = 0x2_0000;

    /// Object number `object` of `sequence`.
    pub const fn new(sequence: u64, object: u32) -> Self {
        Self { sequence: U64::new(sequence), object: U32::new(object), version: U32::ZERO }
    }

    /// The FID that has these [`Self::words`].
    pub fn from_words([sequence, rest]: [u64; 2]) -> Self {
        Self { version: ((rest >> 32) as u32).into(), ..Self::new(sequence, rest as u32) }
    }

    /// Its sequence and the rest, as the names of locks and of objects have them.
    pub fn words(self) -> [u64; 2] {
        [self.sequence.get(), (u64::from(self.version.get()) << 32) | u64::from(self.object.get())]
    }

    /// Its number in a store.
    pub fn number(self) -> u128 {
        let [sequence, rest] = self.words();
        (u128::from(sequence) << 64) | u128::from(rest)
    }

    /// The FID, unless it is the zeros that stand for none.
    pub fn if_set(self) -> Option<Self> {
        Some(self).filter(|fid| *fid != Self::default())
    }
}

impl fmt::Display for Fid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (object, version) = (self.object.get(), self.version.get());
        write!(f, "[{:#x}:{object:#x}:{version:#x}]", self.sequence.get())
    }
}

impl fmt::Debug for Fid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A name in a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place<'a> {
    /// The directory.
    pub directory: Fid,
    /// The name.
    pub name: &'a [u8],
}

impl<'a> Place<'a> {
    /// Whether the name is `.` or `..`.
    pub fn is_dots(&self) -> bool {
        matches!(self.name, b"." | b"..")
    }

    pub(super) fn decode(directory: Fid, segment: &'a [u8]) -> Result<Self> {
        let place = Self { directory, name: super::string(segment)? };
        place.checked_name().map(|_| place)
    }

    pub(super) fn checked_name(&self) -> Result<&'a [u8]> {
        match self.name {
            [] => Err(ENOENT),
            name if name.len() > MAX_NAME => Err(ENAMETOOLONG),
            name if name.contains(&b'/') || name.contains(&0) => Err(EINVAL),
            name => Ok(name),
        }
    }
}
