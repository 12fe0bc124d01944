// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers around the kernel's VFS.
//!
//! Each file has a trait for one group of operations, and the C functions that call it. The VFS is
//! their only caller, and `Documentation/filesystems/locking.rst` in the kernel says what it holds.

mod attributes;
mod caller;
mod file;
mod inode;
mod io;
mod locks;
mod mapping;
mod mount;
mod names;
mod xattr;

/// The bindings that `bindings.flags` lists, over those of the `kernel` crate.
#[allow(warnings, clippy::all, clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
#[allow(clippy::ptr_as_ptr, clippy::ref_as_ptr, clippy::cast_lossless, unreachable_pub)]
mod sys {
    pub use kernel::bindings::*;
    include!(env!("GENERATED_BINDINGS"));
}

pub use attributes::{AttributeOps, Changes, Status, Time};
pub use caller::{run, run_until_killed, run_while, without_reclaim, Caller, Wait};
pub use file::{Access, Emitter, FileOps};
pub use inode::{Attributes, Inode, InodeRef, SuperBlock};
pub use io::{Destination, IoOps, Placement, Source};
pub use locks::{Lock, LockKind, LockOps};
pub use mapping::MappingOps;
pub use mount::{MountOps, Registration, Space};
pub use names::{Creation, NameOps, Opened, Purpose};
pub use xattr::XattrOps;

use core::ptr;
use kernel::ffi::c_int;
use libcfs::{
    page_cache::{Folio, PageCache},
    prelude::*,
};

/// A mounted file system, and what it keeps for the objects of the VFS.
pub trait Types: Sized + Send + Sync + 'static {
    /// For each inode. It may be dropped by memory reclaim.
    type Node: Send + Sync;
    /// For each open file or directory.
    type Open: Send + Sync;
    /// What an open by name passes on to [`FileOps::open`].
    type Intent;
}

/// All the operations of a file system.
pub trait FileSystem:
    MountOps + NameOps + AttributeOps + FileOps + IoOps + MappingOps + LockOps + XattrOps
{
}

impl<F: MountOps + NameOps + AttributeOps + FileOps + IoOps + MappingOps + LockOps + XattrOps>
    FileSystem for F
{
}

fn check(status: c_int) -> Result {
    Error::check(status).map(drop)
}

fn check_pointer<T>(pointer: *mut T) -> Result<*mut T> {
    Ok(kernel::error::from_err_ptr(pointer)?)
}

fn status(work: impl FnOnce() -> Result) -> c_int {
    work().map_or_else(Error::status, |()| 0)
}

fn pointer_or_error<T>(work: impl FnOnce() -> Result<*mut T>) -> *mut T {
    work().unwrap_or_else(|error| ptr::without_provenance_mut(error.status() as usize))
}

/// Sends a path walk from RCU mode, in which nothing may sleep, to the ordinary one.
const LEAVE_RCU: c_int = -(sys::ECHILD as c_int);

/// An operation table with the given entries, and no others.
macro_rules! table {
    ($kind:ident { $($(#[$condition:meta])? $entry:ident: $function:expr),* $(,)? }) => {
        sys::$kind { $($(#[$condition])? $entry: Some($function),)* ..pin_init::zeroed() }
    };
}
use table;
