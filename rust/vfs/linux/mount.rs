// SPDX-License-Identifier: GPL-2.0

//! Registering a type of file system, mounting it, and what concerns a mount as a whole.

use super::{
    caller::without_signals, check, inode, names, status, sys, table, xattr, FileSystem, InodeRef,
    SuperBlock, Types,
};
use core::{
    marker::PhantomData,
    sync::atomic::{AtomicBool, Ordering},
};
use kernel::{
    ffi::{c_int, CStr},
    str::CStrExt,
    types::Opaque,
};
use libcfs::{module::Owner, payload::PAGE_SIZE, prelude::*};

/// How full a file system is.
#[derive(Default)]
pub struct Space {
    /// Its size in bytes.
    pub total: u64,
    /// The bytes that are not in use.
    pub free: u64,
    /// Those that users can take.
    pub available: u64,
    /// How many files it could hold.
    pub files: u64,
    /// How many more.
    pub free_files: u64,
}

/// The operations on a mount. Dropping `Self` ends it.
pub trait MountOps: Types {
    /// What `mount -t` calls it.
    const NAME: &'static CStr;
    /// What `statfs` calls it.
    const MAGIC: u32;
    /// The longest name.
    const MAX_NAME: usize;

    /// Starts a mount of `source`. On failure, `mount` shows what has been written to `cause`.
    fn mount(source: &str, cause: &mut Text) -> Result<Self>;

    /// Its root directory, with `cause` as above.
    fn root(mount: &SuperBlock<Self>, cause: &mut Text) -> Result<InodeRef<Self>>;

    /// How full it is.
    fn statfs(&self) -> Result<Space>;

    /// Makes all changes durable.
    fn sync(&self) -> Result;

    /// Why written data has been lost, if any has been since the last call. `syncfs` reports it.
    fn take_loss(&self) -> Option<Error>;

    /// Its last user is gone. What is not written by the time that it is dropped is lost.
    fn begin_unmount(&self);

    /// For `umount -f`: ends all waits, and fails all that is tried later.
    fn abort(&self);
}

/// The room for a module's one type of file system. That holds lockdep's keys, so it is static.
struct Slot {
    is_taken: AtomicBool,
    kind: Opaque<sys::file_system_type>,
}

// SAFETY: Only who has set `is_taken` touches `kind`, and the VFS does its own locking.
unsafe impl Sync for Slot {}

static SLOT: Slot = Slot { is_taken: AtomicBool::new(false), kind: Opaque::uninit() };

/// Keeps a type of file system known to `mount`.
pub struct Registration(());

impl Registration {
    /// Registers `F`, whose code is in the module `owner`. That has to drop this as it unloads.
    pub fn new<F: FileSystem>(owner: Owner) -> Result<Self> {
        if SLOT.is_taken.swap(true, Ordering::Acquire) {
            return Err(EBUSY);
        }
        let kind = sys::file_system_type {
            name: F::NAME.as_char_ptr(),
            owner: owner.0.as_ptr(),
            init_fs_context: Some(init_context::<F>),
            kill_sb: Some(kill::<F>),
            ..Default::default()
        };
        // SAFETY: The slot is ours and static, and `drop` unregisters it.
        let status = unsafe {
            SLOT.kind.get().write(kind);
            sys::register_filesystem(SLOT.kind.get())
        };
        check(status).map(Self).inspect_err(|_| SLOT.is_taken.store(false, Ordering::Release))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: It is registered, and each mount has kept the module from getting here.
        unsafe { sys::unregister_filesystem(SLOT.kind.get()) };
        SLOT.is_taken.store(false, Ordering::Release);
    }
}

struct Tables<F>(PhantomData<F>);

impl<F: FileSystem> Tables<F> {
    /// Without `parse_param` the VFS takes the source and its own flags, and refuses other options.
    const CONTEXT: &sys::fs_context_operations = &sys::fs_context_operations {
        free: None,
        dup: None,
        parse_param: None,
        parse_monolithic: None,
        get_tree: Some(get_tree::<F>),
        reconfigure: Some(reconfigure),
    };

    const SUPER: &sys::super_operations = &table!(super_operations {
        evict_inode: inode::evict::<F>,
        destroy_inode: inode::destroy::<F>,
        free_inode: sys::free_inode_nonrcu,
        statfs: statfs::<F>,
        sync_fs: sync::<F>,
        umount_begin: abort::<F>,
    });
}

/// # Safety
///
/// `context` is a new one.
unsafe extern "C" fn init_context<F: FileSystem>(
    context: *mut kernel::bindings::fs_context,
) -> c_int {
    // SAFETY: The caller promises it, and the table is static.
    unsafe { (*context.cast::<sys::fs_context>()).ops = Tables::<F>::CONTEXT };
    0
}

/// # Safety
///
/// `context` has been through `init_context`.
unsafe extern "C" fn get_tree<F: FileSystem>(context: *mut sys::fs_context) -> c_int {
    // SAFETY: The caller promises it.
    unsafe { sys::get_tree_nodev(context, Some(fill_super::<F>)) }
}

/// The VFS syncs no mount that is read-only, and leaves it to us to do so on the way there.
///
/// # Safety
///
/// `context` is for a mount whose `s_umount` is locked.
unsafe extern "C" fn reconfigure(context: *mut sys::fs_context) -> c_int {
    // SAFETY: The caller promises it.
    let (flags, sb) = unsafe { ((*context).sb_flags, (*(*context).root).d_sb) };
    // An emergency remount must not wait for servers.
    if flags & sys::VFS_SB_RDONLY == 0 || flags & sys::VFS_SB_FORCE != 0 {
        return 0;
    }
    // SAFETY: The caller promises it.
    unsafe { sys::sync_filesystem(sb) }
}

/// # Safety
///
/// `sb` is a new one for `context`. If this fails, `kill` is called.
unsafe extern "C" fn fill_super<F: FileSystem>(
    sb: *mut sys::super_block,
    context: *mut sys::fs_context,
) -> c_int {
    let mut cause = Text::new();
    let status = status(|| {
        // SAFETY: The context is valid, and its source is a string or null.
        let source = unsafe { (*context).source.as_ref().map(|it| CStr::from_char_ptr(it)) };
        let source = source.and_then(|it| it.to_str().ok()).ok_or(EINVAL)?;
        let mount = Box::into_raw(new_box(F::mount(source, &mut cause)?)?);
        // SAFETY: Nobody else uses the superblock yet. The tables are static, and `kill` frees the box.
        unsafe {
            ((*sb).s_fs_info, (*sb).s_op) = (mount.cast(), Tables::<F>::SUPER);
            ((*sb).s_magic, (*sb).s_maxbytes) = (F::MAGIC as usize, i64::MAX);
            ((*sb).s_blocksize, (*sb).s_blocksize_bits) = (PAGE_SIZE, PAGE_SIZE.ilog2() as u8);
            (*sb).s_xattr = xattr::Tables::<F>::HANDLERS.as_ptr().cast();
            (*sb).s_time_gran = 1_000_000_000;
            sys::set_default_d_op(sb, names::Tables::<F>::DENTRY);
            check(sys::super_setup_bdi(sb))?;
            // The file system reads ahead by itself.
            ((*(*sb).s_bdi).ra_pages, (*(*sb).s_bdi).io_pages) = (0, 0);
        }
        // SAFETY: The superblock has been set up.
        let root = F::root(unsafe { SuperBlock::from_raw(sb) }, &mut cause)?;
        (root.kind() == sys::S_IFDIR).then_some(()).ok_or(ENOTDIR)?;
        // SAFETY: The dentry takes the reference over, even if it cannot be made.
        unsafe {
            (*sb).s_root = sys::d_make_root(root.into_raw());
            (!(*sb).s_root.is_null()).then_some(()).ok_or(ENOMEM)
        }
    });
    if status != 0 && !cause.is_empty() {
        let (name, format) = (F::NAME.as_char_ptr(), c"%.*s".as_char_ptr());
        // SAFETY: The context is valid, and the arguments are those that the format takes.
        unsafe {
            sys::logfc((*context).log.log, name, b'e', format, cause.len() as c_int, cause.as_ptr())
        };
    }
    status
}

/// # Safety
///
/// `sb` has been given to `fill_super`, and has lost its last user.
unsafe extern "C" fn kill<F: FileSystem>(sb: *mut sys::super_block) {
    // SAFETY: The caller promises it. The pointer is null or a box, which no inode is left to use.
    unsafe {
        let mount = (*sb).s_fs_info.cast::<F>();
        mount.as_ref().inspect(|mount| mount.begin_unmount());
        sys::kill_anon_super(sb);
        if !mount.is_null() {
            without_signals(|| drop(Box::from_raw(mount)));
        }
    }
}

/// # Safety
///
/// `dentry` is one of `F`, and `out` is zeroed and ours.
unsafe extern "C" fn statfs<F: FileSystem>(
    dentry: *mut sys::dentry,
    out: *mut kernel::bindings::kstatfs,
) -> c_int {
    // SAFETY: The caller promises it.
    let (mount, out) =
        unsafe { (SuperBlock::<F>::from_raw((*dentry).d_sb), &mut *out.cast::<sys::kstatfs>()) };
    status(|| {
        let space = mount.statfs()?;
        [out.f_blocks, out.f_bfree, out.f_bavail] =
            [space.total, space.free, space.available].map(|bytes| bytes / PAGE_SIZE as u64);
        (out.f_files, out.f_ffree) = (space.files, space.free_files);
        (out.f_type, out.f_bsize) = (F::MAGIC as isize, PAGE_SIZE as isize);
        out.f_namelen = F::MAX_NAME as isize;
        Ok(())
    })
}

/// # Safety
///
/// `sb` is a mount of `F`.
unsafe extern "C" fn sync<F: FileSystem>(sb: *mut sys::super_block, may_wait: c_int) -> c_int {
    // SAFETY: The caller promises it.
    let mount = unsafe { SuperBlock::<F>::from_raw(sb) };
    let status = status(|| if may_wait == 0 { Ok(()) } else { F::sync(mount) });
    if let Some(cause) = mount.take_loss() {
        // SAFETY: The superblock is valid, and the field is updated atomically.
        unsafe { sys::errseq_set(&raw mut (*sb).s_wb_err, cause.status()) };
    }
    status
}

/// # Safety
///
/// `sb` is a mount of `F`.
unsafe extern "C" fn abort<F: FileSystem>(sb: *mut sys::super_block) {
    // SAFETY: The caller promises it.
    let mount = unsafe { SuperBlock::<F>::from_raw(sb) };
    without_signals(|| mount.abort());
}
