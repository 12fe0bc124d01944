// SPDX-License-Identifier: GPL-2.0

//! Files in debugfs.
//!
//! The `kernel` crate's debugfs files format into a `seq_file`, which may call them repeatedly.
//! Ours are shown once per open, because reading the journal empties it, and can answer a write.

use super::Name;
use crate::{
    files::Operations,
    linux::{bindings, page::PAGE_SIZE},
    prelude::*,
};
use core::ptr;
use kernel::{
    error::from_err_ptr,
    ffi::{c_char, c_int},
    types::ForeignOwnable,
    uaccess::{UserPtr, UserSlice},
};

/// # Invariants
///
/// The pointer is what debugfs returned. It is null where debugfs is switched off, which is no
/// reason for a module to fail.
pub(super) struct Entry(*mut bindings::dentry);

// SAFETY: debugfs does its own locking, and a dentry belongs to no thread.
unsafe impl Send for Entry {}
// SAFETY: As above.
unsafe impl Sync for Entry {}

impl Entry {
    pub(super) fn directory(parent: Option<&Self>, name: &Name) -> Result<Self> {
        // SAFETY: The name is a C string, and the parent is null or a live directory.
        Self::create(parent, |parent| unsafe {
            bindings::debugfs_create_dir(name.as_ptr(), parent)
        })
    }

    fn create(
        parent: Option<&Self>,
        create: impl FnOnce(*mut bindings::dentry) -> *mut bindings::dentry,
    ) -> Result<Self> {
        if parent.is_some_and(|parent| parent.0.is_null()) {
            return Ok(Self(ptr::null_mut()));
        }
        let dentry = create(parent.map_or(ptr::null_mut(), |parent| parent.0));
        match from_err_ptr(dentry).map_err(Error::from) {
            Err(EPERM | ENOENT | ENODEV) => Ok(Self(ptr::null_mut())),
            dentry => dentry.map(Self),
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        // SAFETY: The pointer is null or ours. Its children have gone, as they keep their parent.
        unsafe { bindings::debugfs_remove(self.0) };
    }
}

/// Removing the entry waits for the file's operations, so it comes first.
pub(super) struct File {
    _entry: Entry,
    _operations: Box<Operations>,
}

impl File {
    pub(super) fn new(directory: &Entry, name: &Name, operations: Operations) -> Result<Self> {
        let mode = operations.mode(0o400);
        let operations = new_box(operations)?;
        let data = ptr::from_ref(&*operations).cast_mut().cast();
        // SAFETY: The name is a C string and the parent is a live directory. `data` is what
        // `FILE_OPERATIONS` expect, and outlives the entry.
        let entry = Entry::create(Some(directory), |parent| unsafe {
            let (name, unused) = (name.as_ptr(), ptr::null());
            bindings::debugfs_create_file_full(name, mode, parent, data, unused, &FILE_OPERATIONS.0)
        })?;
        Ok(Self { _entry: entry, _operations: operations })
    }
}

struct FileOperations(bindings::file_operations);

// SAFETY: The table is never changed.
unsafe impl Sync for FileOperations {}

static FILE_OPERATIONS: FileOperations = FileOperations(bindings::file_operations {
    owner: crate::THIS_OWNER.0.as_ptr(),
    open: Some(open),
    read: Some(read),
    write: Some(write),
    release: Some(release),
    ..pin_init::zeroed()
});

/// What one open file has left to read. It holds nothing of the module that made the file.
type Unread = Mutex<Option<(Text, usize)>>;

/// # Safety
///
/// `file` is one of ours, and debugfs is keeping it from being removed.
unsafe fn parts<'a>(file: *mut bindings::file) -> (&'a Operations, &'a Unread) {
    // SAFETY: `File::new` set `i_private` and `open` set `private_data`.
    unsafe { (&*(*(*file).f_inode).i_private.cast(), &*(*file).private_data.cast()) }
}

/// # Safety
///
/// `file` is being opened.
unsafe extern "C" fn open(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
    let unread: Result<Box<Unread>> = new_mutex!(None).and_then(new_box);
    // SAFETY: Nobody else has the file yet.
    unread.map_or_else(Error::status, |unread| unsafe {
        (*file).private_data = unread.into_foreign();
        bindings::nonseekable_open(inode, file)
    })
}

/// # Safety
///
/// `file` went through [`open`], and this is its last use.
unsafe extern "C" fn release(_: *mut bindings::inode, file: *mut bindings::file) -> c_int {
    // SAFETY: `open` stored a `Box<Unread>`.
    drop(unsafe { Box::<Unread>::from_foreign((*file).private_data) });
    0
}

fn count_or_status(result: Result<usize>) -> isize {
    result.map_or_else(|error| error.status() as isize, |count| count as isize)
}

/// # Safety
///
/// As for [`parts`].
unsafe extern "C" fn read(
    file: *mut bindings::file,
    buffer: *mut c_char,
    len: usize,
    _: *mut bindings::loff_t,
) -> isize {
    // SAFETY: The caller promises it.
    let (operations, unread) = unsafe { parts(file) };
    count_or_status((|| {
        let mut unread = unread.lock();
        let (text, offset) = match &mut *unread {
            Some(unread) => unread,
            None => unread.insert((operations.read()?, 0)),
        };
        let rest = &text.as_bytes()[*offset..];
        let part = &rest[..len.min(rest.len())];
        UserSlice::new(UserPtr::from_ptr(buffer.cast()), len).writer().write_slice(part)?;
        *offset += part.len();
        Ok(part.len())
    })())
}

/// # Safety
///
/// As for [`parts`].
unsafe extern "C" fn write(
    file: *mut bindings::file,
    buffer: *const c_char,
    len: usize,
    _: *mut bindings::loff_t,
) -> isize {
    // SAFETY: The caller promises it.
    let (operations, unread) = unsafe { parts(file) };
    count_or_status((|| {
        if len > PAGE_SIZE {
            return Err(EMSGSIZE);
        }
        let mut bytes = Vec::filled(0, len)?;
        let buffer = UserPtr::from_ptr(buffer.cast_mut().cast());
        UserSlice::new(buffer, len).reader().read_slice(&mut bytes)?;
        let answer = operations.write(&bytes)?;
        *unread.lock() = Some((answer, 0));
        Ok(len)
    })())
}
