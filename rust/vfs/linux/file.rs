// SPDX-License-Identifier: GPL-2.0

//! Open files and directories, and what can be done with them other than to read and write.

use super::{check, io, locks, mapping, status, sys, table, FileSystem, Inode, Types};
use core::{marker::PhantomData, ptr};
use kernel::ffi::{c_int, c_uint};
use libcfs::prelude::*;

/// What a file is opened for.
#[derive(Clone, Copy)]
pub struct Access {
    /// Reading.
    pub reads: bool,
    /// Writing.
    pub writes: bool,
    /// Running it, which reads it without the right to.
    pub executes: bool,
    /// Emptying it first.
    pub truncates: bool,
}

impl Access {
    /// # Safety
    ///
    /// `file` is valid.
    pub(super) unsafe fn of(file: *mut sys::file) -> Self {
        // SAFETY: The caller promises it.
        let (mode, flags) = unsafe { ((*file).f_mode, (*file).f_flags) };
        let executes = flags & sys::VFS_FMODE_EXEC != 0;
        let writes = mode & sys::VFS_FMODE_WRITE != 0;
        let reads = mode & sys::VFS_FMODE_READ != 0 && !executes;
        Self { reads, writes, executes, truncates: flags & sys::O_TRUNC != 0 }
    }
}

/// Takes the entries of a directory.
///
/// # Invariants
///
/// The context is ours for as long as this lives.
pub struct Emitter(*mut sys::dir_context);

impl Emitter {
    /// Where the reader is in the directory.
    pub fn position(&self) -> i64 {
        // SAFETY: By the type's invariant.
        unsafe { (*self.0).pos }
    }

    /// Moves the reader.
    pub fn set_position(&mut self, position: i64) {
        // SAFETY: By the type's invariant.
        unsafe { (*self.0).pos = position };
    }

    /// Passes on an entry whose file has the kind in `mode`. False if it has not been taken.
    pub fn emit(&mut self, name: &[u8], number: u64, mode: u32) -> bool {
        let kind = (mode & sys::S_IFMT) >> sys::S_DT_SHIFT;
        let Ok(len) = name.len().try_into() else { return false };
        // SAFETY: By the type's invariant, and the name is that long.
        unsafe { sys::dir_emit(self.0, name.as_ptr(), len, number, kind) }
    }
}

/// The operations on an open file or directory.
pub trait FileOps: Types {
    /// Opens `inode`, which has been done on the server if there is an `intent`. This has to bring
    /// a regular file's size up to date, as the VFS goes by that in places without asking.
    fn open(
        inode: &Inode<Self>,
        access: Access,
        intent: Option<Self::Intent>,
    ) -> Result<Self::Open>;

    /// Data has been written through it.
    fn note_write(open: &Self::Open);

    /// One of its descriptors is being closed, in the table at the address `owner`. `close` returns
    /// the result.
    fn flush(inode: &Inode<Self>, open: &Self::Open, owner: usize) -> Result;

    /// Its last descriptor and mapping are gone.
    fn release(inode: &Inode<Self>, open: Self::Open);

    /// Makes the changes to `inode` durable.
    fn fsync(inode: &Inode<Self>, open: &Self::Open) -> Result;

    /// Lists the directory `inode`, until it ends or `emitter` is full.
    fn list(inode: &Inode<Self>, open: &Self::Open, emitter: &mut Emitter) -> Result;
}

pub(super) struct Tables<F>(PhantomData<F>);

/// These name no owner, as an open file keeps its mount and that keeps the module.
impl<F: FileSystem> Tables<F> {
    const COMMON: sys::file_operations = table!(file_operations {
        open: open::<F>,
        release: release::<F>,
        fsync: fsync::<F>,
        llseek: seek::<F>,
        flush: flush::<F>,
        flock: locks::flock::<F>,
        lock: locks::fcntl::<F>,
    });

    pub(super) const REGULAR: &sys::file_operations = &sys::file_operations {
        read_iter: Some(io::read::<F>),
        write_iter: Some(io::write::<F>),
        splice_read: Some(sys::copy_splice_read),
        splice_write: Some(sys::iter_file_splice_write),
        fadvise: Some(io::advise::<F>),
        copy_file_range: Some(copy::<F>),
        mmap_prepare: Some(mapping::prepare::<F>),
        ..Self::COMMON
    };

    pub(super) const DIRECTORY: &sys::file_operations = &sys::file_operations {
        read: Some(sys::generic_read_dir),
        iterate_shared: Some(list::<F>),
        ..Self::COMMON
    };
}

/// # Safety
///
/// `file` is an open one of `F`, and is kept during `'a`.
pub(super) unsafe fn parts<'a, F: Types>(file: *mut sys::file) -> (&'a Inode<F>, &'a F::Open) {
    // SAFETY: The caller promises it, and an open file has a boxed `F::Open`.
    unsafe { (Inode::from_raw((*file).f_inode), &*(*file).private_data.cast()) }
}

/// # Safety
///
/// `file` is being opened on `inode`, which is one of `F`.
unsafe fn attach<F: FileSystem>(
    inode: *mut sys::inode,
    file: *mut sys::file,
    intent: Option<F::Intent>,
) -> Result {
    // SAFETY: The caller promises it.
    let (inode, access) = unsafe { (Inode::<F>::from_raw(inode), Access::of(file)) };
    let open = new_box(F::open(inode, access, intent)?)?;
    // SAFETY: The file is ours, and `release` frees the box.
    unsafe {
        (*file).private_data = Box::into_raw(open).cast();
        (*file).f_mode |= if inode.kind() == sys::S_IFREG { sys::VFS_FMODE_CAN_ODIRECT } else { 0 };
    }
    Ok(())
}

/// # Safety
///
/// As for [`attach`].
unsafe extern "C" fn open<F: FileSystem>(inode: *mut sys::inode, file: *mut sys::file) -> c_int {
    // SAFETY: The caller promises it.
    status(|| unsafe { attach::<F>(inode, file, None) })
}

/// # Safety
///
/// `file` is ours to open, and `dentry` has a regular inode of `F`.
pub(super) unsafe fn finish_open<F: FileSystem>(
    file: *mut sys::file,
    dentry: *mut sys::dentry,
    intent: F::Intent,
) -> Result {
    extern "C" fn is_done(_: *mut sys::inode, _: *mut sys::file) -> c_int {
        0
    }
    // SAFETY: The caller promises it. The VFS releases only a file that it has marked as opened.
    unsafe {
        let inode = (*dentry).d_inode;
        attach::<F>(inode, file, Some(intent))?;
        let outcome = check(sys::finish_open(file, dentry, Some(is_done)));
        if (*file).f_mode & sys::VFS_FMODE_OPENED == 0 {
            release::<F>(inode, file);
        }
        outcome
    }
}

/// # Safety
///
/// `file` has been attached to `inode`, and has no users.
unsafe extern "C" fn release<F: FileSystem>(inode: *mut sys::inode, file: *mut sys::file) -> c_int {
    // SAFETY: The caller promises it.
    let (inode, open) = unsafe {
        let open = ptr::replace(&raw mut (*file).private_data, ptr::null_mut());
        (Inode::<F>::from_raw(inode), Box::from_raw(open.cast::<F::Open>()))
    };
    F::release(inode, Box::into_inner(open));
    0
}

/// # Safety
///
/// As for [`parts`].
unsafe extern "C" fn flush<F: FileSystem>(file: *mut sys::file, owner: sys::fl_owner_t) -> c_int {
    // SAFETY: The caller promises it.
    let (inode, open) = unsafe { parts::<F>(file) };
    status(|| F::flush(inode, open, owner.addr()))
}

/// # Safety
///
/// As for [`parts`].
unsafe extern "C" fn fsync<F: FileSystem>(file: *mut sys::file, _: i64, _: i64, _: c_int) -> c_int {
    // SAFETY: The caller promises it.
    let (inode, open) = unsafe { parts::<F>(file) };
    status(|| F::fsync(inode, open))
}

/// # Safety
///
/// As for [`parts`].
unsafe extern "C" fn seek<F: FileSystem>(file: *mut sys::file, offset: i64, whence: c_int) -> i64 {
    // SAFETY: The caller promises it.
    let (inode, _) = unsafe { parts::<F>(file) };
    let needs_size = !matches!(whence as u32, sys::SEEK_SET | sys::SEEK_CUR);
    match status(|| if needs_size { F::refresh(inode, true).map(drop) } else { Ok(()) }) {
        // SAFETY: The caller promises it.
        0 => unsafe { sys::generic_file_llseek(file, offset, whence) },
        error => error.into(),
    }
}

/// The VFS has cut `len` to the size that was last seen, and at that size it does not call at all.
///
/// # Safety
///
/// As for [`parts`], for both files.
unsafe extern "C" fn copy<F: FileSystem>(
    from: *mut sys::file,
    mut from_position: i64,
    to: *mut sys::file,
    mut to_position: i64,
    len: usize,
    _: c_uint,
) -> isize {
    // SAFETY: The caller promises it.
    let (source, _) = unsafe { parts::<F>(from) };
    // SAFETY: The inode is valid.
    let size = unsafe { sys::i_size_read(source.as_ptr()) };
    if from_position.saturating_add_unsigned(len as u64) >= size {
        // So that the next call goes on if the file has grown.
        if let Err(error) = F::refresh(source, true) {
            return error.status() as isize;
        }
    }
    // SAFETY: The caller promises it, and has begun a write to `to`.
    unsafe { sys::splice_file_range(from, &mut from_position, to, &mut to_position, len) }
}

/// # Safety
///
/// As for [`parts`], and `context` is ours.
unsafe extern "C" fn list<F: FileSystem>(
    file: *mut sys::file,
    context: *mut sys::dir_context,
) -> c_int {
    // SAFETY: The caller promises it.
    let (inode, open) = unsafe { parts::<F>(file) };
    status(|| F::list(inode, open, &mut Emitter(context)))
}
