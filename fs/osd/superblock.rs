// SPDX-License-Identifier: GPL-2.0

//! The first sector of a store's file. Writing it is what commits.

use crate::{volume::Pointer, Sequence};
use core::fmt;
use libcfs::{
    crc32c,
    disk::{Disk, SECTOR_SIZE},
    prelude::*,
};
use zerocopy::{
    little_endian::{U32, U64},
    FromZeros as _, IntoBytes as _,
};
use zerocopy_derive::{FromBytes, Immutable, IntoBytes};

const MAGIC: [u8; 8] = *b"LUSTROSD";
const VERSION: u32 = 1;
const MAX_TARGET: usize = 64;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Superblock {
    magic: [u8; 8],
    version: U32,
    /// Of the whole sector, with zeros in this field.
    checksum: U32,
    /// Padded with zeros.
    target: [u8; MAX_TARGET],
    sequence: U64,
    file_size: U64,
    /// Block 0 if the store is empty.
    root: Pointer,
    unused: [u8; 404],
}

const _: () = assert!(size_of::<Superblock>() == SECTOR_SIZE);

impl Superblock {
    pub(crate) fn check_name(target: &str) -> Result<(), Refusal> {
        let is_valid = (1..=MAX_TARGET).contains(&target.len()) && !target.contains('\0');
        is_valid.then_some(()).ok_or(Refusal::BadName)
    }

    /// On the heap, as the file system below needs the stack.
    #[inline(never)]
    fn blank() -> Result<Box<Self>> {
        new_box(Self::new_zeroed())
    }

    /// Makes `disk` an empty store.
    pub(crate) fn create(disk: &Disk, target: &str) -> Result<Box<Self>, Refusal> {
        Self::check_name(target)?;
        let mut this = Self::blank()?;
        (this.magic, this.version) = (MAGIC, VERSION.into());
        this.target[..target.len()].copy_from_slice(target.as_bytes());
        this.advance(Sequence(0), None, SECTOR_SIZE as u64);
        this.write(disk)?;
        Ok(this)
    }

    /// `None` if the file is empty, or holds no more than a crash during its creation leaves.
    pub(crate) fn read(disk: &Disk) -> Result<Option<Box<Self>>, Refusal> {
        let (mut this, size) = (Self::blank()?, disk.size()?);
        disk.read_at(0, &mut this.as_mut_bytes()[..size.min(SECTOR_SIZE as u64) as usize])?;
        if size <= SECTOR_SIZE as u64 && this.as_bytes().iter().all(|byte| *byte == 0) {
            return Ok(None);
        }
        if this.magic != MAGIC {
            return Err(Refusal::NotAStore);
        }
        // A later version may move everything else, the checksum included.
        if this.version.get() > VERSION {
            return Err(Refusal::Newer(this.version.get()));
        }
        if core::mem::take(&mut this.checksum).get() != crc32c(this.as_bytes()) {
            return Err(Refusal::DamagedSuperblock);
        }
        if size < this.file_size.get() {
            return Err(Refusal::Truncated { size, expected: this.file_size.get() });
        }
        Ok(Some(this))
    }

    pub(crate) fn write(&mut self, disk: &Disk) -> Result {
        self.checksum = U32::ZERO;
        self.checksum = crc32c(self.as_bytes()).into();
        disk.write_at(0, self.as_bytes())
    }

    pub(crate) fn advance(&mut self, sequence: Sequence, root: Option<Pointer>, file_size: u64) {
        (self.sequence, self.file_size) = (sequence.0.into(), file_size.into());
        self.root = root.unwrap_or(Pointer::new_zeroed());
    }

    pub(crate) fn target(&self) -> &str {
        let name = self.target.split(|byte| *byte == 0).next().unwrap_or_default();
        core::str::from_utf8(name).unwrap_or_default()
    }

    pub(crate) fn sequence(&self) -> Sequence {
        Sequence(self.sequence.get())
    }

    pub(crate) fn root(&self) -> Option<Pointer> {
        Some(self.root).filter(|root| root.block() != 0)
    }
}

/// Why a file cannot be used as a store.
#[derive(Debug)]
pub enum Refusal {
    /// The file system, or the memory, failed.
    Failed(Error),
    /// The name of the target does not fit in a superblock.
    BadName,
    /// Somebody has it open.
    InUse,
    /// It does not begin as a store does.
    NotAStore,
    /// Its format has this version.
    Newer(u32),
    /// It belongs to this target.
    OtherTarget(Text),
    /// Its first sector has the wrong checksum.
    DamagedSuperblock,
    /// A node of its tree is unreadable or wrong.
    DamagedTree,
    /// Its end is missing.
    Truncated {
        /// The bytes that it has.
        size: u64,
        /// The bytes that it had.
        expected: u64,
    },
}

impl Refusal {
    pub(crate) fn error(&self) -> Error {
        match self {
            Self::Failed(error) => *error,
            Self::InUse => EBUSY,
            Self::Newer(_) => EOPNOTSUPP,
            Self::BadName | Self::NotAStore | Self::OtherTarget(_) => EINVAL,
            Self::DamagedSuperblock | Self::DamagedTree | Self::Truncated { .. } => EIO,
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            EBUSY => Self::InUse,
            _ => Self::Failed(error),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Failed(error) => write!(f, "using it as a regular file failed with {error}"),
            Self::BadName => write!(f, "a target's name must have 1 to {MAX_TARGET} bytes"),
            Self::InUse => write!(f, "it is in use"),
            Self::NotAStore => write!(f, "it is not a store, or its superblock is damaged"),
            Self::Newer(version) => {
                write!(f, "its format has version {version}, which is newer than {VERSION}")
            }
            Self::OtherTarget(name) => write!(f, "it belongs to {name:?}"),
            Self::DamagedSuperblock => write!(f, "its superblock is damaged"),
            Self::DamagedTree => write!(f, "its tree is damaged"),
            Self::Truncated { size, expected } => {
                write!(f, "it is damaged: it has {size} of its {expected} bytes")
            }
        }
    }
}

impl core::error::Error for Refusal {}
