// SPDX-License-Identifier: GPL-2.0

//! The locks of `flock(2)` and `fcntl(2)`.
//!
//! Only the file system keeps them, so it has to release them itself, in [`FileOps::flush`] and
//! [`FileOps::release`].
//!
//! [`FileOps::flush`]: super::FileOps::flush
//! [`FileOps::release`]: super::FileOps::release

use super::{file::parts, status, sys, FileSystem, Inode, Types};
use kernel::ffi::c_int;
use libcfs::prelude::*;

/// What a request for a lock does to its bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LockKind {
    /// Shares them with other readers.
    Read,
    /// Takes them for itself.
    Write,
    /// Lets go of them.
    Unlock,
}

/// A lock, or a request for one.
#[derive(Clone, Copy)]
pub struct Lock {
    /// What it does.
    pub kind: LockKind,
    /// Its first byte.
    pub start: u64,
    /// Its last byte.
    pub end: u64,
    /// The address of an open file or of a table of descriptors, which must stay in this kernel.
    pub owner: usize,
    /// The process.
    pub pid: u32,
}

/// The operations on locks.
pub trait LockOps: Types {
    /// Takes, changes or releases `lock`. Fails with `EINTR`, and changes nothing, at a signal.
    fn set_lock(inode: &Inode<Self>, open: &Self::Open, lock: Lock, may_wait: bool) -> Result;

    /// A lock that is in the way of `lock`, if there is one.
    fn test_lock(inode: &Inode<Self>, lock: Lock) -> Result<Option<Lock>>;
}

fn lock_of(raw: &sys::file_lock) -> Lock {
    let kind = match u32::from(raw.c.flc_type) {
        sys::F_RDLCK => LockKind::Read,
        sys::F_WRLCK => LockKind::Write,
        _ => LockKind::Unlock,
    };
    let (start, end) = (raw.fl_start as u64, raw.fl_end as u64);
    Lock { kind, start, end, owner: raw.c.flc_owner.addr(), pid: raw.c.flc_pid as u32 }
}

fn restartable(work: impl FnOnce() -> Result) -> c_int {
    match status(work) {
        status if status == EINTR.status() => -(sys::ERESTARTSYS as c_int),
        status => status,
    }
}

/// # Safety
///
/// As for [`parts`], and `request` is ours.
pub(super) unsafe extern "C" fn flock<F: FileSystem>(
    file: *mut sys::file,
    _: c_int,
    request: *mut kernel::bindings::file_lock,
) -> c_int {
    // SAFETY: The caller promises it.
    let ((inode, open), request) =
        unsafe { (parts::<F>(file), &*request.cast::<sys::file_lock>()) };
    let lock = lock_of(request);
    restartable(|| match F::set_lock(inode, open, lock, false) {
        // Two who wait to convert their shared locks must not be in each other's way.
        Err(EAGAIN) if request.c.flc_flags & sys::VFS_FL_SLEEP != 0 => {
            F::set_lock(inode, open, Lock { kind: LockKind::Unlock, ..lock }, false)?;
            F::set_lock(inode, open, lock, true)
        }
        outcome => outcome,
    })
}

/// # Safety
///
/// As for [`flock`].
pub(super) unsafe extern "C" fn fcntl<F: FileSystem>(
    file: *mut sys::file,
    command: c_int,
    request: *mut kernel::bindings::file_lock,
) -> c_int {
    // SAFETY: The caller promises it.
    let ((inode, open), request) =
        unsafe { (parts::<F>(file), &mut *request.cast::<sys::file_lock>()) };
    let lock = lock_of(request);
    restartable(|| match command as u32 {
        sys::F_SETLK | sys::F_SETLKW => {
            F::set_lock(inode, open, lock, request.c.flc_flags & sys::VFS_FL_SLEEP != 0)
        }
        sys::F_GETLK => {
            let Some(found) = F::test_lock(inode, lock)? else {
                request.c.flc_type = sys::F_UNLCK as u8;
                return Ok(());
            };
            request.c.flc_type =
                if found.kind == LockKind::Read { sys::F_RDLCK } else { sys::F_WRLCK } as u8;
            [request.fl_start, request.fl_end] =
                [found.start, found.end].map(|it| it.min(i64::MAX as u64) as i64);
            // A negative number says that the process may be on another machine.
            request.c.flc_pid = -(found.pid.min(i32::MAX as u32) as i32);
            Ok(())
        }
        _ => Err(EINVAL),
    })
}
