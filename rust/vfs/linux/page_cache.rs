// SPDX-License-Identifier: GPL-2.0

//! A file's part of the page cache, as tasks use it.

use super::{check_pointer, sys};
use core::{
    ops::RangeInclusive,
    ptr::{self, NonNull},
};
use libcfs::{
    payload::{Page, PAGE_SIZE},
    prelude::*,
    sync::MutexGuard,
};

/// # Invariants
///
/// It is that of an inode whose eviction has not got past [`PageCache::bind`], or none.
struct Mapping(Option<NonNull<sys::address_space>>);

// SAFETY: The page cache does its own locking, and belongs to no thread.
unsafe impl Send for Mapping {}

/// The cached pages of a file. A clone shares them.
///
/// It does not keep the inode. Once that is gone it is empty, and stays so.
#[derive(Clone)]
pub struct PageCache(Arc<Mutex<Mapping>>);

impl PageCache {
    pub(super) fn new() -> Result<Self> {
        new_arc(new_mutex!(Mapping(None))?).map(Self)
    }

    /// # Safety
    ///
    /// `mapping` is null, or stays valid until the next call, and has only folios of one page that
    /// are not in high memory.
    pub(super) unsafe fn bind(&self, mapping: *mut sys::address_space) {
        *self.0.lock() = Mapping(NonNull::new(mapping));
    }

    /// Keeps others from adding and invalidating pages. Reclaim can still take clean ones.
    pub fn lock(&self) -> Pages<'_> {
        Pages(self.0.lock())
    }
}

/// A locked [`PageCache`].
pub struct Pages<'a>(MutexGuard<'a, Mapping>);

impl Pages<'_> {
    fn mapping(&self) -> Option<*mut sys::address_space> {
        self.0 .0.map(NonNull::as_ptr)
    }

    /// Page `index`, if it is there.
    pub fn get(&self, index: u64) -> Option<Folio> {
        // SAFETY: The mapping is valid while it is locked.
        let folio = unsafe { Folio::find(self.mapping()?, index, sys::VFS_FGP_ACCESSED) };
        folio.ok().filter(Folio::is_filled)
    }

    /// Sets page `index`, which must not be dirty. This can fail only if there was none.
    pub fn put(&mut self, index: u64, page: &Page) -> Result {
        let Some(mapping) = self.mapping() else { return Ok(()) };
        // SAFETY: The mapping is valid while it is locked.
        let folio = unsafe { Folio::find(mapping, index, sys::VFS_FGP_LOCK | sys::VFS_FGP_CREAT) }?;
        // SAFETY: The folio is one page, we have locked it, and no reference to its bytes exists.
        unsafe {
            ptr::copy_nonoverlapping(page.bytes().as_ptr(), folio.address(), PAGE_SIZE);
            sys::flush_dcache_folio(folio.as_ptr());
            sys::folio_mark_uptodate(folio.as_ptr());
            sys::folio_unlock(folio.as_ptr());
        }
        Ok(())
    }

    /// Makes `page` itself page `index`. It comes back if it is shared, if there is one already, or
    /// if memory is short.
    pub fn adopt(&mut self, index: u64, page: Page) -> core::result::Result<Folio, Page> {
        let Some(mapping) = self.mapping().filter(|_| !page.is_shared()) else { return Err(page) };
        let folio = page.as_ptr().cast::<sys::folio>();
        // SAFETY: The mapping is valid while it is locked. A single page from the allocator is a
        // folio, and as we are its only holder it is in no mapping and charged to nobody.
        let status = unsafe {
            sys::filemap_add_folio(mapping, folio, index as usize, sys::mapping_gfp_mask(mapping))
        };
        if status != 0 {
            return Err(page);
        }
        // SAFETY: It has been added locked, so nobody writes to it before `page` is gone.
        // INVARIANT: The reference that is taken here goes to the result.
        unsafe {
            sys::folio_get(folio);
            drop(page);
            sys::flush_dcache_folio(folio);
            sys::folio_mark_uptodate(folio);
            sys::folio_unlock(folio);
            Ok(Folio(NonNull::new_unchecked(folio)))
        }
    }

    /// No page from `index` on is below the result.
    pub fn first_from(&self, index: u64) -> Option<u64> {
        let (mapping, mut index) = (self.mapping()?, index as usize);
        // SAFETY: The mapping is valid, and the entry that is found is not followed.
        let entry = unsafe {
            sys::xa_find(&raw mut (*mapping).i_pages, &mut index, usize::MAX, sys::VFS_XA_PRESENT)
        };
        (!entry.is_null()).then_some(index as u64)
    }

    /// Unmaps and drops the pages in `indices`. Dirty ones go to the file system first.
    pub fn invalidate(&mut self, indices: RangeInclusive<u64>) {
        let Some(mapping) = self.mapping() else { return };
        let (first, last) = (*indices.start() as usize, *indices.end() as usize);
        // It fails only for a folio that a device has made dirty again, which is then laundered again.
        // SAFETY: The mapping is valid, and we have locked no folio.
        while unsafe { sys::invalidate_inode_pages2_range(mapping, first, last) } != 0 {}
    }

    /// Hands the dirty pages in `indices` to the file system, and write-protects them.
    pub fn write_back(&mut self, indices: RangeInclusive<u64>) {
        let Some(mapping) = self.mapping() else { return };
        let byte = |index: u64| index.saturating_mul(PAGE_SIZE as u64).min(i64::MAX as u64) as i64;
        let last = byte(*indices.end()) | (PAGE_SIZE as i64 - 1);
        // SAFETY: The mapping is valid, and we have locked no folio. Our `writepages` never fails.
        unsafe { sys::filemap_fdatawrite_range(mapping, byte(*indices.start()), last) };
    }
}

/// A page that is or was in a [`PageCache`]. It keeps its contents when it is invalidated.
///
/// # Invariants
///
/// It owns a reference to a folio of one page that is not in high memory.
#[repr(transparent)]
pub struct Folio(NonNull<sys::folio>);

// SAFETY: The reference count is atomic, and a folio belongs to no thread.
unsafe impl Send for Folio {}
// SAFETY: A shared reference only copies bytes out, as any reader of the page cache may.
unsafe impl Sync for Folio {}

impl Folio {
    /// # Safety
    ///
    /// `mapping` is that of one of our inodes.
    pub(super) unsafe fn find(
        mapping: *mut sys::address_space,
        index: u64,
        flags: u32,
    ) -> Result<Self> {
        // SAFETY: The caller promises the mapping.
        let folio = unsafe {
            sys::__filemap_get_folio(mapping, index as usize, flags, sys::mapping_gfp_mask(mapping))
        };
        // INVARIANT: The lookup has taken a reference.
        NonNull::new(check_pointer(folio)?).map(Self).ok_or(ENOENT)
    }

    /// # Safety
    ///
    /// `folio` is in the mapping of one of our inodes, and somebody keeps it while it is borrowed.
    pub(super) unsafe fn borrow(folio: &*mut sys::folio) -> &Self {
        // SAFETY: `Self` is a transparent pointer, and a borrowed one is not dropped.
        unsafe { &*ptr::from_ref(folio).cast() }
    }

    pub(super) fn as_ptr(&self) -> *mut sys::folio {
        self.0.as_ptr()
    }

    pub(super) fn address(&self) -> *mut u8 {
        // SAFETY: Our reference keeps the folio.
        unsafe { sys::folio_address(self.as_ptr()) }.cast()
    }

    /// False for one that somebody else has added, in the hope that `read_folio` would fill it.
    pub(super) fn is_filled(&self) -> bool {
        // SAFETY: Our reference keeps the folio.
        unsafe { sys::folio_test_uptodate(self.as_ptr()) }
    }

    /// A copy of its contents.
    pub fn to_page(&self) -> Result<Page> {
        let mut page = Page::zeroed()?;
        let destination = page.bytes_mut()?.as_mut_ptr();
        // SAFETY: Both are a page long. A process may write to the folio meanwhile, so the kernel's
        // own copy is used, for which that only mixes old bytes with new.
        unsafe { sys::memcpy(destination.cast(), self.address().cast(), PAGE_SIZE) };
        Ok(page)
    }
}

impl Drop for Folio {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `self` owns.
        unsafe { sys::folio_put(self.as_ptr()) };
    }
}
