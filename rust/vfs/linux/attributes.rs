// SPDX-License-Identifier: GPL-2.0

//! The operations on an inode of any kind: permissions, `stat`, changes of attributes, and links.

use super::{check, pointer_or_error, status, sys, table, FileSystem, Inode, Types, LEAVE_RCU};
use core::marker::PhantomData;
use kernel::ffi::{c_char, c_int, c_uint};
use libcfs::{payload::PAGE_SIZE, prelude::*};

/// What a time is set to.
#[derive(Clone, Copy)]
pub enum Time {
    /// The present.
    Now,
    /// These seconds since 1970.
    At(i64),
}

/// The attributes that are to change.
pub struct Changes {
    /// The permissions.
    pub mode: Option<u32>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The length.
    pub size: Option<u64>,
    /// The time of the last access.
    pub atime: Option<Time>,
    /// The time of the last write.
    pub mtime: Option<Time>,
    /// Whether the caller's credentials need not allow it: this truncates a file that is open for
    /// writing, or clears the set-ID bits of one that is being changed.
    pub is_implied: bool,
}

/// What one `stat` has found out. Another process may have given the inode older values since.
pub struct Status {
    /// The size of a regular file, if that was wanted.
    pub size: Option<u64>,
    /// When its contents changed.
    pub mtime: i64,
    /// When anything about it changed.
    pub ctime: i64,
}

/// The operations on an inode's attributes.
pub trait AttributeOps: Types {
    /// The size of transfers that `stat` recommends.
    const IO_SIZE: u32;

    /// Brings the owners and the mode of `inode` up to date.
    fn refresh_rights(inode: &Inode<Self>) -> Result;

    /// Brings its attributes up to date, and with `wants_size` its size too.
    fn refresh(inode: &Inode<Self>, wants_size: bool) -> Result<Status>;

    /// Changes its attributes, which the VFS has allowed.
    fn change(inode: &Inode<Self>, changes: &Changes) -> Result;

    /// What the symbolic link `inode` points to.
    fn read_link(inode: &Inode<Self>) -> Result<Vec<u8>>;
}

pub(super) struct Tables<F>(PhantomData<F>);

impl<F: FileSystem> Tables<F> {
    pub(super) const PLAIN: &sys::inode_operations = &table!(inode_operations {
        permission: permission::<F>,
        getattr: getattr::<F>,
        setattr: setattr::<F>,
    });

    pub(super) const SYMLINK: &sys::inode_operations =
        &sys::inode_operations { get_link: Some(get_link::<F>), ..*Self::PLAIN };
}

/// # Safety
///
/// `raw` is an inode of `F`, which the caller keeps unless `mask` forbids blocking.
unsafe extern "C" fn permission<F: FileSystem>(
    idmap: *mut sys::mnt_idmap,
    raw: *mut sys::inode,
    mask: c_int,
) -> c_int {
    if mask as u32 & sys::MAY_NOT_BLOCK != 0 {
        return LEAVE_RCU;
    }
    // SAFETY: The caller promises it.
    let inode = unsafe { Inode::<F>::from_raw(raw) };
    // SAFETY: The arguments are passed on as they came.
    let by_mode = || check(unsafe { sys::generic_permission(idmap, raw, mask) });
    status(|| {
        // The open itself is checked by the server, so an old mode can only refuse it wrongly.
        if mask as u32 & sys::MAY_OPEN != 0 && inode.kind() == sys::S_IFREG && by_mode().is_ok() {
            return Ok(());
        }
        F::refresh_rights(inode).and_then(|()| by_mode())
    })
}

/// # Safety
///
/// `path` leads to an inode of `F`, and `out` is ours.
unsafe extern "C" fn getattr<F: FileSystem>(
    idmap: *mut sys::mnt_idmap,
    path: *const sys::path,
    out: *mut sys::kstat,
    wanted: u32,
    flags: c_uint,
) -> c_int {
    // SAFETY: The caller promises it.
    let inode = unsafe { Inode::<F>::from_raw((*(*path).dentry).d_inode) };
    let of_data = sys::STATX_SIZE | sys::STATX_BLOCKS | sys::STATX_MTIME | sys::STATX_CTIME;
    status(|| {
        // A file's kind and number never change. `umount` asks for no more, and must not wait.
        let may_change = wanted & sys::STATX_BASIC_STATS & !(sys::STATX_TYPE | sys::STATX_INO) != 0;
        let may_ask = may_change && flags & sys::AT_STATX_DONT_SYNC == 0;
        let fresh = may_ask.then(|| F::refresh(inode, wanted & of_data != 0)).transpose()?;
        // SAFETY: The caller promises it.
        unsafe {
            sys::generic_fillattr(idmap, wanted, inode.as_ptr(), out);
            if let Some(Status { size, mtime, ctime }) = fresh {
                (*out).size = size.map_or((*out).size, |size| size.min(i64::MAX as u64) as i64);
                ((*out).mtime.tv_sec, (*out).ctime.tv_sec) = (mtime, ctime);
            }
            (*out).result_mask &= if wanted & of_data == 0 { !of_data } else { !0 };
            if inode.kind() == sys::S_IFREG {
                (*out).blksize = F::IO_SIZE;
            }
        }
        Ok(())
    })
}

/// # Safety
///
/// `dentry` has an inode of `F`, which is locked, and `request` is ours.
unsafe extern "C" fn setattr<F: FileSystem>(
    idmap: *mut sys::mnt_idmap,
    dentry: *mut sys::dentry,
    request: *mut sys::iattr,
) -> c_int {
    // SAFETY: The caller promises it.
    let inode = unsafe { Inode::<F>::from_raw((*dentry).d_inode) };
    status(|| {
        // SAFETY: The caller promises it.
        if !unsafe { changes_of(&*request) }.is_implied {
            F::refresh_rights(inode)?;
        }
        // SAFETY: The caller promises it. The check may change the mode in the request.
        let changes = unsafe {
            check(sys::setattr_prepare(idmap, dentry, request))?;
            changes_of(&*request)
        };
        F::change(inode, &changes)?;
        if let Some(end) =
            changes.size.and_then(|it| i64::try_from(it.next_multiple_of(PAGE_SIZE as u64)).ok())
        {
            // SAFETY: The mapping is valid. This removes the private copies of what has been cut off.
            unsafe { sys::unmap_mapping_range((*inode.as_ptr()).i_mapping, end, 0, 1) };
        }
        Ok(())
    })
}

/// # Safety
///
/// `request` is as the VFS has filled it in.
unsafe fn changes_of(request: &sys::iattr) -> Changes {
    let has = |bits| request.ia_valid & bits != 0;
    let time = |is_set, is_given, at: sys::timespec64| {
        has(is_set).then_some(if has(is_given) { Time::At(at.tv_sec) } else { Time::Now })
    };
    // SAFETY: The flag says that there is a file.
    let file_mode = has(sys::ATTR_FILE).then(|| unsafe { (*request.ia_file).f_mode });
    let is_writer = file_mode.is_some_and(|mode| mode & sys::VFS_FMODE_WRITE != 0);
    // SAFETY: The flag says that it is set, and both forms are the same without an ID mapping.
    let uid = || unsafe { request.__bindgen_anon_1.ia_uid.val };
    // SAFETY: As above.
    let gid = || unsafe { request.__bindgen_anon_2.ia_gid.val };
    let clears_bits = has(sys::ATTR_FORCE) && !has(sys::ATTR_UID | sys::ATTR_GID | sys::ATTR_SIZE);
    Changes {
        mode: has(sys::ATTR_MODE).then_some(u32::from(request.ia_mode) & !sys::S_IFMT),
        uid: has(sys::ATTR_UID).then(uid),
        gid: has(sys::ATTR_GID).then(gid),
        size: has(sys::ATTR_SIZE).then_some(request.ia_size as u64),
        atime: time(sys::ATTR_ATIME, sys::ATTR_ATIME_SET, request.ia_atime),
        mtime: time(sys::ATTR_MTIME, sys::ATTR_MTIME_SET, request.ia_mtime),
        is_implied: clears_bits || (is_writer && has(sys::ATTR_SIZE)),
    }
}

/// # Safety
///
/// `inode` is one of `F`, which the caller keeps unless `dentry` is null. `cleanup` is ours.
unsafe extern "C" fn get_link<F: FileSystem>(
    dentry: *mut sys::dentry,
    inode: *mut sys::inode,
    cleanup: *mut sys::delayed_call,
) -> *const c_char {
    pointer_or_error(|| {
        check(if dentry.is_null() { LEAVE_RCU } else { 0 })?;
        // SAFETY: The caller promises it.
        let target = F::read_link(unsafe { Inode::from_raw(inode) })?;
        // SAFETY: The bytes are that many.
        let copy = unsafe { sys::kmemdup_nul(target.as_ptr(), target.len(), sys::GFP_KERNEL) };
        (!copy.is_null()).then_some(()).ok_or(ENOMEM)?;
        // SAFETY: The VFS makes this call once it is done with the string.
        unsafe { *cleanup = sys::delayed_call { fn_: Some(sys::kfree_link), arg: copy.cast() } };
        Ok(copy)
    })
}
