// SPDX-License-Identifier: GPL-2.0

//! Inodes without a name, which exist only to have pages.

use crate::{linux::extra, prelude::*};
use core::{
    ptr::{self, NonNull},
    sync::atomic::{AtomicPtr, Ordering},
};
use kernel::{bindings, error::from_err_ptr, ffi::c_int, types::Opaque};

const MAGIC: usize = u32::from_be_bytes(*b"lcfs") as usize;

struct FileSystemType(Opaque<bindings::file_system_type>);

// SAFETY: Only the VFS uses it, under its own locks.
unsafe impl Sync for FileSystemType {}

/// It is static for the sake of its lock classes. With an owner, the mount would pin `libcfs`.
static TYPE: FileSystemType = FileSystemType(Opaque::new(bindings::file_system_type {
    name: kernel::str::as_char_ptr_in_const_context(c"libcfs"),
    init_fs_context: Some(init_context),
    kill_sb: Some(bindings::kill_anon_super),
    ..pin_init::zeroed()
}));

/// Null unless an [`Inodes`] exists.
static MOUNT: AtomicPtr<bindings::vfsmount> = AtomicPtr::new(ptr::null_mut());

/// # Safety
///
/// `context` is new.
unsafe extern "C" fn init_context(context: *mut bindings::fs_context) -> c_int {
    // SAFETY: The caller promises it.
    match unsafe { extra::init_pseudo(context, MAGIC) }.is_null() {
        true => ENOMEM.status(),
        false => 0,
    }
}

/// Keeps the file system that they are in. The modules that have any need `libcfs`, which has this.
pub(crate) struct Inodes(());

impl Inodes {
    pub(crate) fn mount() -> Result<Self> {
        // SAFETY: The type is static, and has what a mount by the kernel needs.
        let mount = from_err_ptr(unsafe { bindings::kern_mount(TYPE.0.get()) })?;
        MOUNT.store(mount, Ordering::Release);
        Ok(Self(()))
    }
}

impl Drop for Inodes {
    fn drop(&mut self) {
        // SAFETY: It comes from `kern_mount`, and all its inodes are gone.
        unsafe { bindings::kern_unmount(MOUNT.swap(ptr::null_mut(), Ordering::AcqRel)) };
    }
}

/// # Invariants
///
/// It owns the only reference to an inode, whose folios are single pages in low memory.
pub(super) struct OwnInode(NonNull<bindings::inode>);

impl OwnInode {
    pub(super) fn new() -> Result<Self> {
        let mount = NonNull::new(MOUNT.load(Ordering::Acquire)).ok_or(ENODEV)?;
        // SAFETY: The mount lasts for as long as `libcfs` has users.
        let inode = unsafe { bindings::new_inode((*mount.as_ptr()).mnt_sb) };
        let inode = NonNull::new(inode).ok_or(ENOMEM)?;
        // SAFETY: The inode is new, and has no pages.
        unsafe { bindings::inode_nohighmem(inode.as_ptr()) };
        // INVARIANT: A mapping has no large folios unless it asks for them.
        Ok(Self(inode))
    }

    pub(super) fn mapping(&self) -> *mut bindings::address_space {
        // SAFETY: By the type's invariant.
        unsafe { (*self.0.as_ptr()).i_mapping }
    }
}

impl Drop for OwnInode {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns, and so frees the pages.
        unsafe { bindings::iput(self.0.as_ptr()) };
    }
}
