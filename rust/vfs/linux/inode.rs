// SPDX-License-Identifier: GPL-2.0

//! Inodes: finding and making them, their attributes, and their end.

use super::{attributes, file, mapping, names, sys, FileSystem, PageCache, Types};
use core::{
    marker::PhantomData,
    mem::ManuallyDrop,
    ops,
    ptr::{self, NonNull},
};
use kernel::{
    ffi::{c_int, c_void, CStr},
    str::CStrExt,
    types::Opaque,
};
use libcfs::prelude::*;

/// The room for a path in a message.
const MAX_PATH: usize = 512;

/// What `stat` shows of a file, but for its size. Times are seconds since 1970.
#[derive(Clone, Copy)]
pub struct Attributes {
    /// Its kind and permissions.
    pub mode: u32,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// Its number of links.
    pub links: u32,
    /// The device that it stands for, as `stat` encodes that.
    pub device: u32,
    /// When it was read.
    pub atime: i64,
    /// When its contents changed.
    pub mtime: i64,
    /// When anything about it changed.
    pub ctime: i64,
}

/// What `i_private` points to.
struct Private<F: Types> {
    key: u128,
    cache: PageCache,
    node: F::Node,
}

/// The search for an inode, with what a new one would be given.
struct Search<F: Types> {
    key: u128,
    private: Option<Box<Private<F>>>,
}

/// A mount of `F`.
///
/// # Invariants
///
/// `s_fs_info` is a boxed `F`, which outlives all inodes.
#[repr(transparent)]
pub struct SuperBlock<F>(Opaque<sys::super_block>, PhantomData<F>);

impl<F: Types> SuperBlock<F> {
    /// # Safety
    ///
    /// `raw` has been set up by `fill_super` for `F`, and lives for `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut sys::super_block) -> &'a Self {
        // SAFETY: The type is transparent, and the caller promises the rest.
        unsafe { &*raw.cast() }
    }
}

impl<F: Types> ops::Deref for SuperBlock<F> {
    type Target = F;

    fn deref(&self) -> &F {
        // SAFETY: By the type's invariant.
        unsafe { &*(*self.0.get()).s_fs_info.cast() }
    }
}

impl<F: FileSystem> SuperBlock<F> {
    /// The inode with `key`, which is given `attributes`. A new one has the inode number `number`,
    /// and the node that `make` returns.
    pub fn inode(
        &self,
        key: u128,
        number: u64,
        attributes: &Attributes,
        make: impl FnOnce(PageCache) -> Result<F::Node>,
    ) -> Result<InodeRef<F>> {
        let is_known_kind = matches!(
            attributes.mode & sys::S_IFMT,
            sys::S_IFREG
                | sys::S_IFDIR
                | sys::S_IFLNK
                | sys::S_IFCHR
                | sys::S_IFBLK
                | sys::S_IFIFO
                | sys::S_IFSOCK
        );
        is_known_kind.then_some(()).ok_or(EIO)?;
        let (sb, mut search) = (self.0.get(), Search::<F> { key, private: None });
        // SAFETY: The callback is given a `Search<F>`, and only inodes of this mount.
        let mut raw =
            unsafe { sys::ilookup5(sb, number, Some(matches::<F>), (&raw mut search).cast()) };
        if raw.is_null() {
            let cache = PageCache::unbound()?;
            search.private = Some(new_box(Private { key, node: make(cache.clone())?, cache })?);
            let data = (&raw mut search).cast();
            // SAFETY: As above.
            raw = unsafe {
                sys::iget5_locked(sb, number, Some(matches::<F>), Some(adopt::<F>), data)
            };
            if !raw.is_null() && search.private.is_none() {
                // SAFETY: `adopt` has run, so the inode is new and ours to set up.
                unsafe { Inode::<F>::from_raw(raw).set_up(number, attributes) };
            }
        }
        // INVARIANT: Both functions return a reference.
        let inode = InodeRef(NonNull::new(raw).ok_or(ENOMEM)?, PhantomData);
        inode.update(attributes).map(|()| inode)
    }
}

/// # Safety
///
/// `inode` is a hashed one of `F`, and `search` is a `Search<F>`.
unsafe extern "C" fn matches<F: Types>(inode: *mut sys::inode, search: *mut c_void) -> c_int {
    // SAFETY: The caller promises it. The hash lock is held, so the inode is not being destroyed.
    unsafe {
        (Inode::<F>::from_raw(inode).private().key == (*search.cast::<Search<F>>()).key).into()
    }
}

/// # Safety
///
/// `inode` is new, and `search` is a `Search<F>`.
unsafe extern "C" fn adopt<F: Types>(inode: *mut sys::inode, search: *mut c_void) -> c_int {
    // SAFETY: The caller promises it.
    let Some(private) = (unsafe { (*search.cast::<Search<F>>()).private.take() }) else {
        return EINVAL.status();
    };
    // SAFETY: Nobody else has the inode yet.
    unsafe { (*inode).i_private = Box::into_raw(private).cast() };
    0
}

/// # Safety
///
/// `inode` is one of `F` that has lost its last reference.
pub(super) unsafe extern "C" fn evict<F: Types>(inode: *mut sys::inode) {
    // SAFETY: The caller promises it. Once the cache is unbound, no task adds pages.
    unsafe {
        Inode::<F>::from_raw(inode).private().cache.bind(ptr::null_mut());
        sys::truncate_inode_pages_final((*inode).i_mapping);
        sys::clear_inode(inode);
    }
}

/// # Safety
///
/// `inode` is one of `F` that has been evicted, or that was never used.
pub(super) unsafe extern "C" fn destroy<F: Types>(inode: *mut sys::inode) {
    // SAFETY: The inode is no longer hashed, and a path walk in RCU mode never follows the pointer.
    unsafe {
        let private = (*inode).i_private.cast::<Private<F>>();
        if !private.is_null() {
            drop(Box::from_raw(private));
        }
    }
}

/// An inode of `F`.
///
/// # Invariants
///
/// `i_private` is a boxed `Private<F>`.
#[repr(transparent)]
pub struct Inode<F>(Opaque<sys::inode>, PhantomData<F>);

impl<F: Types> Inode<F> {
    /// # Safety
    ///
    /// `raw` comes from [`SuperBlock::inode`] of `F`, and is not destroyed during `'a`.
    pub(super) unsafe fn from_raw<'a>(raw: *mut sys::inode) -> &'a Self {
        // SAFETY: The type is transparent, and the caller promises the rest.
        unsafe { &*raw.cast() }
    }

    pub(super) fn as_ptr(&self) -> *mut sys::inode {
        self.0.get()
    }

    fn private(&self) -> &Private<F> {
        // SAFETY: By the type's invariant.
        unsafe { &*(*self.as_ptr()).i_private.cast() }
    }

    /// What the file system keeps for it.
    pub fn node(&self) -> &F::Node {
        &self.private().node
    }

    pub(super) fn to_ref(&self) -> InodeRef<F> {
        // SAFETY: Whoever has lent us the inode has a reference.
        unsafe { sys::ihold(self.as_ptr()) };
        // INVARIANT: The reference has just been taken.
        InodeRef(NonNull::from(self).cast(), PhantomData)
    }

    /// Its mount.
    pub fn mount(&self) -> &SuperBlock<F> {
        // SAFETY: An inode's mount outlives it.
        unsafe { SuperBlock::from_raw((*self.as_ptr()).i_sb) }
    }

    /// Runs `visit`, which must not sleep, under the lock that our changes to attributes take.
    fn locked<R>(&self, visit: impl FnOnce(*mut sys::inode) -> R) -> R {
        let raw = self.as_ptr();
        // SAFETY: The inode is valid.
        unsafe { sys::spin_lock(&raw mut (*raw).i_lock) };
        let output = visit(raw);
        // SAFETY: It was locked above.
        unsafe { sys::spin_unlock(&raw mut (*raw).i_lock) };
        output
    }

    /// The attributes that it was last given.
    pub fn attributes(&self) -> Attributes {
        // SAFETY: The inode is valid and locked.
        self.locked(|raw| unsafe {
            Attributes {
                mode: (*raw).i_mode.into(),
                uid: (*raw).i_uid.val,
                gid: (*raw).i_gid.val,
                links: (*raw).__bindgen_anon_1.i_nlink,
                device: sys::new_encode_dev((*raw).i_rdev),
                atime: (*raw).i_atime_sec,
                mtime: (*raw).i_mtime_sec,
                ctime: (*raw).i_ctime_sec,
            }
        })
    }

    pub(super) fn kind(&self) -> u32 {
        self.attributes().mode & sys::S_IFMT
    }

    /// Gives it new attributes. Fails with `ESTALE` if they are of another kind of file.
    pub fn update(&self, new: &Attributes) -> Result {
        (self.kind() == new.mode & sys::S_IFMT).then_some(()).ok_or(ESTALE)?;
        // SAFETY: The inode is valid and locked. The VFS reads these fields without a lock.
        self.locked(|raw| unsafe {
            ((*raw).i_mode, (*raw).i_uid.val, (*raw).i_gid.val) =
                (new.mode as u16, new.uid, new.gid);
            ((*raw).i_atime_sec, (*raw).i_mtime_sec) = (new.atime, new.mtime);
            (*raw).i_ctime_sec = new.ctime;
            sys::set_nlink(raw, new.links);
        });
        Ok(())
    }

    /// Changes the number of its links. With none, it is not cached beyond its last user.
    pub fn change_links(&self, change: fn(u32) -> u32) {
        // SAFETY: The inode is valid and locked.
        self.locked(|raw| unsafe { sys::set_nlink(raw, change((*raw).__bindgen_anon_1.i_nlink)) });
    }

    /// Sets its size in bytes, and the sectors that it takes.
    pub fn set_size(&self, size: u64, sectors: u64) {
        // SAFETY: The inode is valid and locked.
        self.locked(|raw| unsafe {
            sys::i_size_write(raw, size.min(i64::MAX as u64) as i64);
            (*raw).i_blocks = sectors;
        });
    }

    /// Makes its size at least `size`.
    pub fn extend_to(&self, size: u64) {
        let size = size.min(i64::MAX as u64) as i64;
        // SAFETY: The inode is valid and locked.
        self.locked(|raw| unsafe { sys::i_size_write(raw, size.max(sys::i_size_read(raw))) });
    }

    /// Has the next lookup make a new inode in its place.
    pub fn retire(&self) {
        // SAFETY: The inode is valid.
        unsafe { sys::remove_inode_hash(self.as_ptr()) };
    }

    /// One of its paths from the root of the mount, for a message.
    pub fn path(&self) -> Result<Vec<u8>> {
        let mut room = Vec::filled(0u8, MAX_PATH)?;
        // SAFETY: The inode is valid.
        let dentry = NonNull::new(unsafe { sys::d_find_any_alias(self.as_ptr()) }).ok_or(ENOENT)?;
        // SAFETY: We have a reference to the dentry until the `dput`, and the room is that long.
        let path = unsafe {
            let path = sys::dentry_path_raw(dentry.as_ptr(), room.as_mut_ptr(), MAX_PATH as c_int);
            sys::dput(dentry.as_ptr());
            path
        };
        // SAFETY: Unless it is an error, it is a string within `room`.
        Vec::from_slice(unsafe { CStr::from_char_ptr(super::check_pointer(path)?) }.to_bytes())
    }
}

impl<F: FileSystem> Inode<F> {
    /// # Safety
    ///
    /// The inode is new, and still locked as such.
    unsafe fn set_up(&self, number: u64, attributes: &Attributes) {
        let raw = self.as_ptr();
        // SAFETY: Nobody else uses the inode before `unlock_new_inode`. The tables are static. `evict`
        // unbinds the cache, and a mapping has no large folios unless it asks for them.
        unsafe {
            ((*raw).i_ino, (*raw).i_mode) = (number, attributes.mode as u16);
            // The servers keep the times, in seconds. A new inode has whatever its memory had.
            ((*raw).i_atime_nsec, (*raw).i_mtime_nsec, (*raw).i_ctime_nsec) = (0, 0, 0);
            (*raw).i_flags |= sys::S_NOATIME | sys::S_NOCMTIME;
            (*raw).i_op = attributes::Tables::<F>::PLAIN;
            match attributes.mode & sys::S_IFMT {
                sys::S_IFREG => {
                    (*raw).__bindgen_anon_3.i_fop = file::Tables::<F>::REGULAR;
                    (*(*raw).i_mapping).a_ops = mapping::Tables::<F>::ADDRESS_SPACE;
                    sys::inode_nohighmem(raw);
                    self.private().cache.bind((*raw).i_mapping);
                }
                sys::S_IFDIR => {
                    (*raw).i_op = names::Tables::<F>::DIRECTORY;
                    (*raw).__bindgen_anon_3.i_fop = file::Tables::<F>::DIRECTORY;
                }
                sys::S_IFLNK => (*raw).i_op = attributes::Tables::<F>::SYMLINK,
                _ => sys::init_special_inode(
                    raw,
                    (*raw).i_mode,
                    sys::new_decode_dev(attributes.device),
                ),
            }
            let _ = self.update(attributes);
            sys::unlock_new_inode(raw);
        }
    }
}

/// Keeps an [`Inode`].
///
/// # Invariants
///
/// It owns a reference to an inode of `F`.
pub struct InodeRef<F: Types>(NonNull<sys::inode>, PhantomData<F>);

impl<F: Types> InodeRef<F> {
    pub(super) fn into_raw(self) -> *mut sys::inode {
        ManuallyDrop::new(self).0.as_ptr()
    }
}

impl<F: Types> ops::Deref for InodeRef<F> {
    type Target = Inode<F>;

    fn deref(&self) -> &Inode<F> {
        // SAFETY: By the type's invariant.
        unsafe { Inode::from_raw(self.0.as_ptr()) }
    }
}

impl<F: Types> Drop for InodeRef<F> {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { sys::iput(self.0.as_ptr()) };
    }
}
