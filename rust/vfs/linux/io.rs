// SPDX-License-Identifier: GPL-2.0

//! `read` and `write`.
//!
//! A copy from or to a process can fault on a mapping of any file, so no lock may be held across one.

use super::{check, file::parts, status, sys, FileSystem, Folio, Inode, Types};
use core::ops::Range;
use kernel::{
    ffi::c_int,
    iov::{IovIterDest, IovIterSource},
};
use libcfs::{payload::PAGE_SIZE, prelude::*};

/// The memory that a read fills.
pub struct Destination<'a>(&'a mut IovIterDest<'a>);

impl Destination<'_> {
    /// How many more bytes it takes.
    pub fn room(&self) -> usize {
        self.0.len()
    }

    /// Appends `bytes`, or as many as there is memory for.
    pub fn push(&mut self, bytes: &[u8]) -> Result {
        (self.0.copy_to_iter(bytes) == bytes.len()).then_some(()).ok_or(EFAULT)
    }

    /// The same for `len` zeros.
    pub fn push_zeros(&mut self, len: usize) -> Result {
        // SAFETY: The iterator is a valid destination.
        (unsafe { sys::iov_iter_zero(len, self.0.as_raw()) } == len).then_some(()).ok_or(EFAULT)
    }

    /// The same for `len` bytes of `folio`, from `offset` on.
    pub fn push_cached(&mut self, folio: &Folio, offset: usize, len: usize) -> Result {
        offset.checked_add(len).filter(|&end| end <= PAGE_SIZE).ok_or(EINVAL)?;
        // SAFETY: The bytes are within the folio, and the iterator is a valid destination.
        let copied =
            unsafe { sys::_copy_to_iter(folio.address().add(offset).cast(), len, self.0.as_raw()) };
        (copied == len).then_some(()).ok_or(EFAULT)
    }
}

/// The memory that a write takes its bytes from.
pub struct Source<'a>(&'a mut IovIterSource<'a>);

impl Source<'_> {
    /// How many bytes are left.
    pub fn left(&self) -> usize {
        self.0.len()
    }

    /// Fills `room`, and returns how much of it. That is less at the end, or at a bad address.
    pub fn take(&mut self, room: &mut [u8]) -> usize {
        self.0.copy_from_iter(room)
    }
}

/// Where a write goes, and how far it has got.
pub struct Placement {
    /// The position of its next byte.
    pub position: u64,
    /// Whether that is the end of the file instead.
    pub appends: bool,
    /// The bytes that have been written.
    pub written: usize,
}

/// Moving data. If an operation fails after some bytes, the caller is told only of those.
pub trait IoOps: Types {
    /// Reads from `position` on, until `destination` is full or the file ends.
    fn read(
        inode: &Inode<Self>,
        open: &Self::Open,
        position: u64,
        destination: &mut Destination<'_>,
        is_direct: bool,
    ) -> Result;

    /// Writes all of `source`, and keeps `placement` up to date.
    fn write(
        inode: &Inode<Self>,
        placement: &mut Placement,
        source: &mut Source<'_>,
        is_direct: bool,
    ) -> Result;

    /// Starts to bring `bytes` into the page cache.
    fn prefetch(inode: &Inode<Self>, bytes: Range<u64>) -> Result;
}

fn count_or_error(count: usize, outcome: Result) -> isize {
    match outcome {
        Err(error) if count == 0 => error.status() as isize,
        _ => count as isize,
    }
}

/// # Safety
///
/// `control` is for an open file of `F`, and it and the destination `iter` are ours.
pub(super) unsafe extern "C" fn read<F: FileSystem>(
    control: *mut sys::kiocb,
    iter: *mut sys::iov_iter,
) -> isize {
    // SAFETY: The caller promises it.
    let (control, mut destination) =
        unsafe { (&mut *control, Destination(IovIterDest::from_raw(iter))) };
    // SAFETY: The caller promises it.
    let (inode, open) = unsafe { parts::<F>(control.ki_filp) };
    let (room, is_direct) = (destination.room(), control.ki_flags as u32 & sys::IOCB_DIRECT != 0);
    let outcome = F::read(inode, open, control.ki_pos as u64, &mut destination, is_direct);
    let count = room - destination.room();
    control.ki_pos += count as i64;
    count_or_error(count, outcome)
}

/// # Safety
///
/// `control` is for an open file of `F`, and it and the source `iter` are ours.
pub(super) unsafe extern "C" fn write<F: FileSystem>(
    control: *mut sys::kiocb,
    iter: *mut sys::iov_iter,
) -> isize {
    // SAFETY: The caller promises it. For an append, the limits go by the size that was last seen.
    let len = unsafe { sys::generic_write_checks(control, iter) };
    if len <= 0 {
        return len;
    }
    // SAFETY: The caller promises it.
    let (control, mut source) = unsafe { (&mut *control, Source(IovIterSource::from_raw(iter))) };
    // SAFETY: The caller promises it.
    let (inode, open) = unsafe { parts::<F>(control.ki_filp) };
    let flags = control.ki_flags as u32;
    let appends = flags & sys::VFS_IOCB_APPEND != 0;
    let mut placement = Placement { position: control.ki_pos as u64, appends, written: 0 };
    // SAFETY: The file is open.
    let outcome = unsafe { drop_privileges(control.ki_filp) }
        .and_then(|()| F::write(inode, &mut placement, &mut source, flags & sys::IOCB_DIRECT != 0));
    let taken = len as usize - source.left();
    // SAFETY: No more is given back than has been taken.
    unsafe { source.0.revert(taken.saturating_sub(placement.written)) };
    control.ki_pos = placement.position as i64;
    if placement.written > 0 {
        F::note_write(open);
    }
    // SAFETY: The control block is valid.
    if placement.written > 0 && unsafe { sys::iocb_is_dsync(control) } {
        if let Err(error) = F::fsync(inode, open) {
            return error.status() as isize;
        }
    }
    count_or_error(placement.written, outcome)
}

/// The kernel's own `WILLNEED` would ask `read_folio`, which we cannot answer.
///
/// # Safety
///
/// `file` is an open one of `F`.
pub(super) unsafe extern "C" fn advise<F: FileSystem>(
    file: *mut sys::file,
    offset: i64,
    len: i64,
    advice: c_int,
) -> c_int {
    if advice != sys::POSIX_FADV_WILLNEED as c_int {
        // SAFETY: The caller promises it.
        return unsafe { sys::generic_fadvise(file, offset, len, advice) };
    }
    // SAFETY: The caller promises it.
    let (inode, _) = unsafe { parts::<F>(file) };
    status(|| {
        let (Ok(start), Ok(len)) = (u64::try_from(offset), u64::try_from(len)) else {
            return Err(EINVAL);
        };
        F::prefetch(inode, start..if len == 0 { u64::MAX } else { start + len })
    })
}

/// Clears the set-ID bits. Only this needs the inode's lock, as the file system orders its writers.
///
/// # Safety
///
/// `file` is open for writing.
unsafe fn drop_privileges(file: *mut sys::file) -> Result {
    // SAFETY: The caller promises it, and the lock is released before this returns.
    unsafe {
        let inode = (*file).f_inode;
        if sys::setattr_should_drop_suidgid(&raw mut sys::nop_mnt_idmap, inode) == 0 {
            return Ok(());
        }
        check(sys::down_write_killable(&raw mut (*inode).i_rwsem))?;
        let outcome = check(sys::file_remove_privs(file));
        sys::up_write(&raw mut (*inode).i_rwsem);
        outcome
    }
}
