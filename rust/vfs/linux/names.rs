// SPDX-License-Identifier: GPL-2.0

//! The operations on a directory's names, and the dentries that cache them.
//!
//! No absent name is trusted, so a dentry that is to be given an inode is dropped and spliced in.

use super::{
    attributes, check, check_pointer, file, pointer_or_error, status, sys, table, Access,
    FileSystem, Inode, InodeRef, Types, LEAVE_RCU,
};
use core::{marker::PhantomData, ptr, slice};
use kernel::{
    ffi::{c_char, c_int, c_uint, CStr},
    str::CStrExt,
};
use libcfs::prelude::*;

/// Why a name is looked up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// To go through a directory.
    Passage,
    /// For the file itself, whose attributes are likely to be wanted.
    Arrival,
}

/// What an open is to do if the name is free.
#[derive(Clone, Copy)]
pub struct Creation {
    /// The permissions of the new file.
    pub permissions: u32,
    /// Whether the open fails otherwise.
    pub is_exclusive: bool,
}

/// A regular file that has been opened by its name.
pub struct Opened<F: Types> {
    /// The file.
    pub inode: InodeRef<F>,
    /// The open.
    pub intent: F::Intent,
    /// Whether that has made it.
    pub is_new: bool,
}

/// The operations on names. The VFS has checked the caller's rights to the directories.
pub trait NameOps: Types {
    /// The file that has `name`.
    fn lookup(directory: &Inode<Self>, name: &[u8], purpose: Purpose) -> Result<InodeRef<Self>>;

    /// Whether `inode` is sure to have `name` still, without asking a server.
    fn is_known(directory: &Inode<Self>, name: &[u8], inode: &Inode<Self>) -> bool;

    /// Looks `name` up and opens it in one step. `None` has the VFS take the two steps.
    fn open_by_name(
        directory: &Inode<Self>,
        name: &[u8],
        access: Access,
        creation: Option<Creation>,
    ) -> Result<Option<Opened<Self>>>;

    /// Makes a file of the kind that `mode` says, which is not a symbolic link.
    fn make(directory: &Inode<Self>, name: &[u8], mode: u32, device: u32)
        -> Result<InodeRef<Self>>;

    /// Makes a symbolic link.
    fn symlink(directory: &Inode<Self>, name: &[u8], target: &[u8]) -> Result<InodeRef<Self>>;

    /// Gives `inode` another name.
    fn link(directory: &Inode<Self>, name: &[u8], inode: &Inode<Self>) -> Result;

    /// Removes `name`, which `inode` has had. That may be a directory.
    fn remove(directory: &Inode<Self>, name: &[u8], inode: &Inode<Self>) -> Result;

    /// Moves `inode` from one directory and name to another.
    fn rename(
        inode: &Inode<Self>,
        from: (&Inode<Self>, &[u8]),
        to: (&Inode<Self>, &[u8]),
    ) -> Result;
}

pub(super) struct Tables<F>(PhantomData<F>);

impl<F: FileSystem> Tables<F> {
    pub(super) const DIRECTORY: &sys::inode_operations = &sys::inode_operations {
        lookup: Some(lookup::<F>),
        atomic_open: Some(atomic_open::<F>),
        create: Some(create::<F>),
        mknod: Some(mknod::<F>),
        mkdir: Some(mkdir::<F>),
        symlink: Some(symlink::<F>),
        link: Some(link::<F>),
        unlink: Some(remove::<F>),
        rmdir: Some(remove::<F>),
        rename: Some(rename::<F>),
        ..*attributes::Tables::<F>::PLAIN
    };

    pub(super) const DENTRY: &sys::dentry_operations =
        &table!(dentry_operations { d_revalidate: revalidate::<F>, d_delete: is_worthless });
}

/// # Safety
///
/// `name` stays as it is during `'a`.
unsafe fn bytes_of<'a>(name: *const sys::qstr) -> &'a [u8] {
    // SAFETY: The caller promises it, and both members of the union are always valid.
    unsafe {
        slice::from_raw_parts((*name).name, (*name).__bindgen_anon_1.__bindgen_anon_1.len as usize)
    }
}

/// A name that the VFS has passed in.
struct Entry<'a, F> {
    directory: &'a Inode<F>,
    name: &'a [u8],
    dentry: *mut sys::dentry,
}

impl<F: FileSystem> Entry<'_, F> {
    /// # Safety
    ///
    /// `directory` is an inode of `F` and the parent of `dentry`, and the caller keeps both. The
    /// directory is locked, or the dentry is in lookup, so that its name does not change.
    unsafe fn new(directory: *mut sys::inode, dentry: *mut sys::dentry) -> Self {
        // SAFETY: The caller promises it.
        unsafe {
            let name = bytes_of((&raw const (*dentry).__bindgen_anon_1).cast());
            Self { directory: Inode::from_raw(directory), name, dentry }
        }
    }

    /// Gives a negative dentry `inode`. Returns null, or another dentry that a directory has had.
    fn splice(self, inode: InodeRef<F>) -> Result<*mut sys::dentry> {
        // SAFETY: The dentry is negative, and unhashed or in lookup once this has dropped it. The
        // splice takes the reference over.
        check_pointer(unsafe {
            if sys::d_in_lookup(self.dentry) == 0 {
                sys::d_drop(self.dentry);
            }
            sys::d_splice_alias(inode.into_raw(), self.dentry)
        })
    }

    /// The same for a file that is no directory.
    fn instantiate(self, inode: InodeRef<F>) -> Result {
        (inode.kind() != sys::S_IFDIR).then_some(()).ok_or(EIO)?;
        self.splice(inode).map(drop)
    }

    fn look_up(self, purpose: Purpose) -> Result<*mut sys::dentry> {
        match F::lookup(self.directory, self.name, purpose) {
            Err(ENOENT) => Ok(ptr::null_mut()),
            found => self.splice(found?),
        }
    }
}

fn purpose_of(flags: c_uint) -> Purpose {
    match flags & (sys::VFS_LOOKUP_PARENT | sys::VFS_LOOKUP_DIRECTORY) {
        0 => Purpose::Arrival,
        _ => Purpose::Passage,
    }
}

fn lose_link<F: FileSystem>(inode: &Inode<F>) {
    inode.change_links(if inode.kind() == sys::S_IFDIR {
        |_| 0
    } else {
        |links| links.saturating_sub(1)
    });
}

/// # Safety
///
/// As for [`Entry::new`].
unsafe extern "C" fn lookup<F: FileSystem>(
    directory: *mut sys::inode,
    dentry: *mut sys::dentry,
    flags: c_uint,
) -> *mut sys::dentry {
    // SAFETY: The caller promises it.
    let entry = unsafe { Entry::<F>::new(directory, dentry) };
    pointer_or_error(|| {
        (entry.name.len() <= F::MAX_NAME).then_some(()).ok_or(ENAMETOOLONG)?;
        entry.look_up(purpose_of(flags))
    })
}

/// # Safety
///
/// `dentry` is one of `F` that had `name` in `directory`. The caller keeps all three, unless it is in
/// RCU mode.
unsafe extern "C" fn revalidate<F: FileSystem>(
    directory: *mut sys::inode,
    name: *const sys::qstr,
    dentry: *mut sys::dentry,
    flags: c_uint,
) -> c_int {
    if flags & sys::VFS_LOOKUP_RCU != 0 {
        return LEAVE_RCU;
    }
    // SAFETY: The caller promises it, and a dentry that is kept keeps its inode.
    let (directory, name, inode) = unsafe {
        let raw = (*dentry).d_inode;
        if raw.is_null() || sys::inode_unhashed(raw) != 0 {
            return 0;
        }
        (Inode::<F>::from_raw(directory), bytes_of(name), Inode::<F>::from_raw(raw))
    };
    if F::is_known(directory, name, inode) {
        return 1;
    }
    // SAFETY: The caller keeps the dentry.
    let is_unused = unsafe { sys::d_count(dentry) == 1 && !sys::d_mountpoint(dentry) };
    if flags & sys::VFS_LOOKUP_OPEN != 0 && is_unused && inode.kind() == sys::S_IFREG {
        // Nobody misses the dentry, and `atomic_open` then needs one request for both steps.
        return 0;
    }
    match F::lookup(directory, name, purpose_of(flags)) {
        Ok(found) => (found.as_ptr() == inode.as_ptr()).into(),
        Err(ENOENT | ESTALE) => 0,
        Err(error) => error.status(),
    }
}

/// # Safety
///
/// `dentry` is locked.
unsafe extern "C" fn is_worthless(dentry: *const sys::dentry) -> c_int {
    // SAFETY: The caller promises it, and the dentry keeps its inode.
    unsafe { (*dentry).d_inode.is_null() || (*(*dentry).d_inode).__bindgen_anon_1.i_nlink == 0 }
        .into()
}

/// # Safety
///
/// As for [`Entry::new`], with a negative dentry. `file` is ours to open.
unsafe extern "C" fn atomic_open<F: FileSystem>(
    directory: *mut sys::inode,
    dentry: *mut sys::dentry,
    file: *mut sys::file,
    flags: c_uint,
    mode: sys::umode_t,
) -> c_int {
    // SAFETY: The caller promises it.
    let (entry, access) = unsafe { (Entry::<F>::new(directory, dentry), Access::of(file)) };
    let creation = (flags & sys::O_CREAT != 0).then_some(Creation {
        permissions: u32::from(mode) & !sys::S_IFMT,
        is_exclusive: flags & sys::O_EXCL != 0,
    });
    status(|| {
        (entry.name.len() <= F::MAX_NAME).then_some(()).ok_or(ENAMETOOLONG)?;
        let (opened, purpose) = match flags & sys::O_DIRECTORY {
            0 => {
                (F::open_by_name(entry.directory, entry.name, access, creation)?, Purpose::Arrival)
            }
            _ => (None, Purpose::Passage),
        };
        let Some(Opened { inode, intent, is_new }) = opened else {
            // SAFETY: The file takes over the reference to another dentry, if there is one.
            return check(unsafe { sys::finish_no_open(file, entry.look_up(purpose)?) });
        };
        (inode.kind() == sys::S_IFREG).then_some(()).ok_or(EIO)?;
        entry.instantiate(inode)?;
        // SAFETY: The file is ours, and the dentry now has a regular inode of `F`.
        unsafe {
            (*file).f_mode |= if is_new { sys::VFS_FMODE_CREATED } else { 0 };
            file::finish_open::<F>(file, dentry, intent)
        }
    })
}

/// # Safety
///
/// As for [`Entry::new`], with a negative dentry.
unsafe extern "C" fn mknod<F: FileSystem>(
    _: *mut sys::mnt_idmap,
    directory: *mut sys::inode,
    dentry: *mut sys::dentry,
    mode: sys::umode_t,
    device: sys::dev_t,
) -> c_int {
    // SAFETY: The caller promises it, and the encoding is only arithmetic.
    let (entry, device) =
        unsafe { (Entry::<F>::new(directory, dentry), sys::new_encode_dev(device)) };
    status(|| {
        F::make(entry.directory, entry.name, mode.into(), device)
            .and_then(|it| entry.instantiate(it))
    })
}

/// # Safety
///
/// As for [`mknod`].
unsafe extern "C" fn create<F: FileSystem>(
    idmap: *mut sys::mnt_idmap,
    directory: *mut sys::inode,
    dentry: *mut sys::dentry,
    mode: sys::umode_t,
    #[cfg(linux_7_2)] _is_exclusive: bool,
) -> c_int {
    // SAFETY: The caller promises it.
    unsafe { mknod::<F>(idmap, directory, dentry, mode | sys::S_IFREG as u16, 0) }
}

/// # Safety
///
/// As for [`mknod`].
unsafe extern "C" fn mkdir<F: FileSystem>(
    _: *mut sys::mnt_idmap,
    directory: *mut sys::inode,
    dentry: *mut sys::dentry,
    mode: sys::umode_t,
) -> *mut sys::dentry {
    // SAFETY: The caller promises it.
    let entry = unsafe { Entry::<F>::new(directory, dentry) };
    let mode = u32::from(mode) | sys::S_IFDIR;
    pointer_or_error(|| {
        F::make(entry.directory, entry.name, mode, 0).and_then(|it| entry.splice(it))
    })
}

/// # Safety
///
/// As for [`mknod`], and `target` is a string.
unsafe extern "C" fn symlink<F: FileSystem>(
    _: *mut sys::mnt_idmap,
    directory: *mut sys::inode,
    dentry: *mut sys::dentry,
    target: *const c_char,
) -> c_int {
    // SAFETY: The caller promises it.
    let (entry, target) =
        unsafe { (Entry::<F>::new(directory, dentry), CStr::from_char_ptr(target)) };
    status(|| {
        F::symlink(entry.directory, entry.name, target.to_bytes())
            .and_then(|it| entry.instantiate(it))
    })
}

/// # Safety
///
/// As for [`mknod`], and `existing` has an inode of `F`.
unsafe extern "C" fn link<F: FileSystem>(
    existing: *mut sys::dentry,
    directory: *mut sys::inode,
    dentry: *mut sys::dentry,
) -> c_int {
    // SAFETY: The caller promises it.
    let (entry, inode) =
        unsafe { (Entry::<F>::new(directory, dentry), Inode::<F>::from_raw((*existing).d_inode)) };
    status(|| {
        F::link(entry.directory, entry.name, inode)?;
        inode.change_links(|links| links.saturating_add(1));
        entry.instantiate(inode.to_ref())
    })
}

/// # Safety
///
/// As for [`Entry::new`], with a dentry that has an inode.
unsafe extern "C" fn remove<F: FileSystem>(
    directory: *mut sys::inode,
    dentry: *mut sys::dentry,
) -> c_int {
    // SAFETY: The caller promises it.
    let (entry, inode) =
        unsafe { (Entry::<F>::new(directory, dentry), Inode::<F>::from_raw((*dentry).d_inode)) };
    status(|| F::remove(entry.directory, entry.name, inode).map(|()| lose_link(inode)))
}

/// # Safety
///
/// As for [`Entry::new`], for both pairs, and `source` has an inode.
unsafe extern "C" fn rename<F: FileSystem>(
    _: *mut sys::mnt_idmap,
    origin: *mut sys::inode,
    source: *mut sys::dentry,
    destination: *mut sys::inode,
    target: *mut sys::dentry,
    flags: c_uint,
) -> c_int {
    // SAFETY: The caller promises it, and a dentry that is kept keeps its inode.
    let (moved, from, to, victim) = unsafe {
        let moved = Inode::<F>::from_raw((*source).d_inode);
        let victim =
            ptr::NonNull::new((*target).d_inode).map(|it| Inode::<F>::from_raw(it.as_ptr()));
        (moved, Entry::<F>::new(origin, source), Entry::<F>::new(destination, target), victim)
    };
    status(|| {
        // Only a server could keep the promise of `RENAME_NOREPLACE` or `RENAME_EXCHANGE`.
        (flags == 0).then_some(()).ok_or(EINVAL)?;
        F::rename(moved, (from.directory, from.name), (to.directory, to.name))?;
        victim.into_iter().for_each(lose_link);
        Ok(())
    })
}
