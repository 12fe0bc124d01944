// SPDX-License-Identifier: GPL-2.0

//! The bits of a file's mode.

/// The bits that give its kind.
pub const KIND: u32 = 0o170_000;
/// A named pipe.
pub const FIFO: u32 = 0o010_000;
/// A character device.
pub const CHARACTER_DEVICE: u32 = 0o020_000;
/// A directory.
pub const DIRECTORY: u32 = 0o040_000;
/// A block device.
pub const BLOCK_DEVICE: u32 = 0o060_000;
/// A regular file.
pub const REGULAR: u32 = 0o100_000;
/// A symbolic link.
pub const SYMLINK: u32 = 0o120_000;
/// A socket.
pub const SOCKET: u32 = 0o140_000;

/// The bits that `chmod` sets.
pub const PERMISSIONS: u32 = 0o7777;
/// It runs as its owner.
pub const SET_UID: u32 = 0o4000;
/// It runs with its group, or passes that on to what is made in it.
pub const SET_GID: u32 = 0o2000;
/// Only owners remove its entries.
pub const STICKY: u32 = 0o1000;
/// Its group may run it.
pub const GROUP_EXECUTE: u32 = 0o010;

/// The right to read.
pub const READ: u32 = 4;
/// The right to write.
pub const WRITE: u32 = 2;
/// The right to run a file, or to look a name up in a directory.
pub const EXECUTE: u32 = 1;
