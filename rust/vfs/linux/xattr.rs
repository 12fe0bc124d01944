// SPDX-License-Identifier: GPL-2.0

//! Extended attributes with one prefix, through which tools talk to the file system. None is listed.

use super::{status, sys, FileSystem, Inode, Types};
use core::{marker::PhantomData, ptr, slice};
use kernel::{
    ffi::{c_char, c_int, c_void, CStr},
    str::{as_char_ptr_in_const_context, CStrExt},
};
use libcfs::prelude::*;

/// The operations on those attributes. The VFS has checked the right to read or write the file.
pub trait XattrOps: Types {
    /// How their names start, up to and with the dot.
    const PREFIX: &'static CStr;

    /// The value of the one whose name ends in `name`.
    fn get_xattr(inode: &Inode<Self>, name: &[u8]) -> Result<Vec<u8>>;

    /// Sets that.
    fn set_xattr(inode: &Inode<Self>, name: &[u8], value: &[u8]) -> Result;
}

pub(super) struct Tables<F>(PhantomData<F>);

impl<F: FileSystem> Tables<F> {
    const HANDLER: &sys::xattr_handler = &sys::xattr_handler {
        prefix: as_char_ptr_in_const_context(F::PREFIX),
        get: Some(get::<F>),
        set: Some(set::<F>),
        name: ptr::null(),
        flags: 0,
        list: None,
    };

    pub(super) const HANDLERS: &[*const sys::xattr_handler; 2] = &[Self::HANDLER, ptr::null()];
}

/// # Safety
///
/// `inode` is one of `F`, `name` is a string, and `room` has `len` bytes that are ours.
unsafe extern "C" fn get<F: FileSystem>(
    _: *const sys::xattr_handler,
    _: *mut sys::dentry,
    inode: *mut sys::inode,
    name: *const c_char,
    room: *mut c_void,
    len: usize,
) -> c_int {
    // SAFETY: The caller promises it.
    let (inode, name) = unsafe { (Inode::<F>::from_raw(inode), CStr::from_char_ptr(name)) };
    let copied = F::get_xattr(inode, name.to_bytes()).and_then(|value| {
        // Without room, the caller asks for the length.
        if len > 0 {
            (value.len() <= len).then_some(()).ok_or(ERANGE)?;
            // SAFETY: The value fits the room.
            unsafe { ptr::copy_nonoverlapping(value.as_ptr(), room.cast(), value.len()) };
        }
        c_int::try_from(value.len()).or(Err(ERANGE))
    });
    copied.unwrap_or_else(Error::status)
}

/// # Safety
///
/// `inode` is one of `F`, `name` is a string, and `value` is null or has `len` bytes.
unsafe extern "C" fn set<F: FileSystem>(
    _: *const sys::xattr_handler,
    _: *mut sys::mnt_idmap,
    _: *mut sys::dentry,
    inode: *mut sys::inode,
    name: *const c_char,
    value: *const c_void,
    len: usize,
    _: c_int,
) -> c_int {
    status(|| {
        // This would be a removal.
        (!value.is_null()).then_some(()).ok_or(EOPNOTSUPP)?;
        // SAFETY: The caller promises it.
        let (inode, name, value) = unsafe {
            (
                Inode::<F>::from_raw(inode),
                CStr::from_char_ptr(name),
                slice::from_raw_parts(value.cast(), len),
            )
        };
        F::set_xattr(inode, name.to_bytes(), value)
    })
}
