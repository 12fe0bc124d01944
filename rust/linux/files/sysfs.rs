// SPDX-License-Identifier: GPL-2.0

//! Kobjects and their attributes.

use super::Name;
use crate::{
    files::Operations,
    linux::{bindings, param::fill_page},
    prelude::*,
};
use core::ptr::{self, NonNull};
use kernel::{ffi::c_char, types::Opaque};

/// # Invariants
///
/// `self` owns a reference to the kobject.
pub(super) struct Directory(NonNull<bindings::kobject>);

// SAFETY: sysfs does its own locking, and a kobject belongs to no thread.
unsafe impl Send for Directory {}
// SAFETY: As above.
unsafe impl Sync for Directory {}

impl Directory {
    pub(super) fn new(parent: Option<&Self>, name: &Name) -> Result<Self> {
        // SAFETY: `fs_kobj` is set at boot and never changes.
        let parent = parent.map_or(unsafe { bindings::fs_kobj }, |parent| parent.0.as_ptr());
        // SAFETY: `parent` is alive, and the name is a C string, which is copied.
        let kobject = unsafe { bindings::kobject_create_and_add(name.as_ptr(), parent) };
        NonNull::new(kobject).map(Self).ok_or(ENOMEM)
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // SAFETY: This removes the name at once, and gives up the reference that `self` owns.
        unsafe {
            bindings::kobject_del(self.0.as_ptr());
            bindings::kobject_put(self.0.as_ptr());
        }
    }
}

#[repr(C)]
struct Attribute {
    raw: Opaque<bindings::kobj_attribute>,
    operations: Operations,
    name: Name,
}

/// # Invariants
///
/// `attribute` is a file of `directory`, which outlives it.
pub(super) struct File {
    directory: NonNull<bindings::kobject>,
    attribute: Box<Attribute>,
}

// SAFETY: sysfs does its own locking, and the operations are `Send` and `Sync`.
unsafe impl Send for File {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl Sync for File {}

impl File {
    /// # Safety
    ///
    /// `directory` outlives the file.
    pub(super) unsafe fn new(
        directory: &Directory,
        name: Name,
        operations: Operations,
    ) -> Result<Self> {
        let mut raw = bindings::kobj_attribute::default();
        raw.attr.name = name.as_ptr();
        raw.attr.mode = operations.mode(0o444);
        // Writing one file may remove another, which would look recursive in a shared lock class.
        #[cfg(CONFIG_DEBUG_LOCK_ALLOC)]
        raw.attr.set_ignore_lockdep(true);
        #[cfg(linux_7_2)]
        {
            raw.show = Some(show);
            raw.store = Some(store);
        }
        #[cfg(not(linux_7_2))]
        {
            raw.__bindgen_anon_1.show = Some(show);
            raw.__bindgen_anon_2.store = Some(store);
        }
        let attribute = new_box(Attribute { raw: Opaque::new(raw), operations, name })?;
        // SAFETY: The kobject is alive. The attribute and its name stay where they are on the heap
        // until `drop` has removed the file.
        Error::check(unsafe {
            let raw = attribute.raw.get().cast();
            bindings::sysfs_create_file_ns(directory.0.as_ptr(), raw, ptr::null())
        })?;
        Ok(Self { directory: directory.0, attribute })
    }
}

impl Drop for File {
    fn drop(&mut self) {
        let raw = self.attribute.raw.get().cast();
        // SAFETY: The file exists by the invariant. Removing it waits for `show` and `store`.
        unsafe { bindings::sysfs_remove_file_ns(self.directory.as_ptr(), raw, ptr::null()) };
    }
}

/// # Safety
///
/// `raw` is the first field of a live [`Attribute`], and `page` is a writable page.
unsafe extern "C" fn show(
    _: *mut bindings::kobject,
    raw: *mut bindings::kobj_attribute,
    page: *mut c_char,
) -> isize {
    // SAFETY: The caller promises it, and `Attribute` is `repr(C)`.
    let contents = unsafe { &*raw.cast::<Attribute>() }.operations.read();
    // SAFETY: The caller promises it.
    contents.and_then(|text| unsafe { fill_page(page, &text) }).unwrap_or_else(Error::status)
        as isize
}

/// # Safety
///
/// `raw` is the first field of a live [`Attribute`], and `bytes` points to `len` bytes.
unsafe extern "C" fn store(
    _: *mut bindings::kobject,
    raw: *mut bindings::kobj_attribute,
    bytes: *const c_char,
    len: usize,
) -> isize {
    // SAFETY: The caller promises both, and `Attribute` is `repr(C)`.
    let (attribute, bytes) =
        unsafe { (&*raw.cast::<Attribute>(), core::slice::from_raw_parts(bytes, len)) };
    attribute.operations.write(bytes).map_or_else(|error| error.status() as isize, |_| len as isize)
}
