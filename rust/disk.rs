// SPDX-License-Identifier: GPL-2.0

//! A file on a local file system, used as a disk.
//!
//! Until a sync that began after them has succeeded, writes can reach the medium in any order, in
//! part, or not at all. Only a sector is written whole.

pub use crate::platform::disk::Disk;

/// The bytes that a power failure cannot tear apart.
pub const SECTOR_SIZE: usize = 512;
