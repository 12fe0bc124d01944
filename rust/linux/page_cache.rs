// SPDX-License-Identifier: GPL-2.0

//! A file's part of the page cache, as tasks use it.

mod cgroup;
mod inodes;

pub(super) use inodes::Inodes;

use super::extra;
use crate::{
    payload::{Page, PAGE_SIZE},
    prelude::*,
    sync::MutexGuard,
};
use cgroup::MemoryCgroup;
use core::{
    ops::RangeInclusive,
    ptr::{self, NonNull},
};
use inodes::OwnInode;
use kernel::bindings as sys;

/// # Invariants
///
/// `raw` belongs to `_inode`, or to an inode whose eviction has not got past [`PageCache::bind`].
#[derive(Default)]
struct Mapping {
    raw: Option<NonNull<sys::address_space>>,
    _inode: Option<OwnInode>,
    /// Tasks add the pages, and would otherwise have the root cgroup charged for them.
    payer: MemoryCgroup,
}

// SAFETY: The page cache does its own locking, and belongs to no thread.
unsafe impl Send for Mapping {}

/// The cached pages of a file. A clone shares them.
#[derive(Clone)]
pub struct PageCache(Arc<Mutex<Mapping>>);

impl PageCache {
    /// One for a file that the VFS does not know. Nothing can map it.
    pub fn new() -> Result<Self> {
        let inode = OwnInode::new()?;
        let raw = NonNull::new(inode.mapping());
        new_arc(new_mutex!(Mapping { raw, _inode: Some(inode), ..Mapping::default() })?).map(Self)
    }

    /// One for an inode of a mount, which it does not keep. It is empty while it is not bound.
    pub fn unbound() -> Result<Self> {
        new_arc(new_mutex!(Mapping::default())?).map(Self)
    }

    /// Has it use `mapping` from now on.
    ///
    /// # Safety
    ///
    /// `mapping` is null, or stays valid until the next call, and has only folios of one page that
    /// are not in high memory.
    pub unsafe fn bind(&self, mapping: *mut sys::address_space) {
        self.0.lock().raw = NonNull::new(mapping);
    }

    /// Charges the pages that are added from now on to the memory cgroup of the calling process.
    pub fn charge_to_caller(&self) {
        self.0.lock().payer = MemoryCgroup::of_caller();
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
        self.0.raw.map(NonNull::as_ptr)
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        // SAFETY: The mapping is valid while it is locked. Reclaim changes the count meanwhile.
        self.mapping().map_or(0, |raw| unsafe { (&raw const (*raw).nrpages).read_volatile() })
    }

    /// Whether a device may be writing to one of the pages in `indices`, through a mapping.
    pub fn has_pinned(&self, indices: RangeInclusive<u64>) -> bool {
        let Some(mapping) = self.mapping() else { return false };
        let next = |index: &u64| self.first_from(index + 1);
        let cached = core::iter::successors(self.first_from(*indices.start()), next);
        cached.take_while(|index| indices.contains(index)).any(|index| {
            // SAFETY: The mapping is valid while it is locked, and our reference keeps the folio.
            unsafe {
                Folio::find(mapping, index, 0)
                    .is_ok_and(|folio| extra::folio_maybe_dma_pinned(folio.as_ptr()))
            }
        })
    }

    /// Page `index`, if it is there.
    pub fn get(&self, index: u64) -> Option<Folio> {
        // SAFETY: The mapping is valid while it is locked.
        let folio = unsafe { Folio::find(self.mapping()?, index, extra::LIBCFS_FGP_ACCESSED) };
        folio.ok().filter(Folio::is_filled)
    }

    /// Sets page `index`, which must not be dirty. This can fail only if there was none.
    pub fn put(&mut self, index: u64, page: &Page) -> Result {
        let Some(mapping) = self.mapping() else { return Ok(()) };
        let flags = extra::LIBCFS_FGP_LOCK | extra::LIBCFS_FGP_CREAT;
        // SAFETY: The mapping is valid while it is locked.
        let folio = self.0.payer.pay_for(|| unsafe { Folio::find(mapping, index, flags) })?;
        // SAFETY: The folio is one page, we have locked it, and no reference to its bytes exists.
        unsafe {
            ptr::copy_nonoverlapping(page.bytes().as_ptr(), folio.address(), PAGE_SIZE);
            extra::flush_dcache_folio(folio.as_ptr());
            extra::folio_mark_uptodate(folio.as_ptr());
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
        let status = self.0.payer.pay_for(|| unsafe {
            sys::filemap_add_folio(mapping, folio, index as usize, extra::mapping_gfp_mask(mapping))
        });
        if status != 0 {
            return Err(page);
        }
        // SAFETY: It has been added locked, so nobody writes to it before `page` is gone.
        // INVARIANT: The reference that is taken here goes to the result.
        unsafe {
            extra::folio_get(folio);
            drop(page);
            extra::flush_dcache_folio(folio);
            extra::folio_mark_uptodate(folio);
            sys::folio_unlock(folio);
            Ok(Folio(NonNull::new_unchecked(folio)))
        }
    }

    /// No page from `index` on is below the result.
    pub fn first_from(&self, index: u64) -> Option<u64> {
        let (mapping, mut index) = (self.mapping()?, index as usize);
        // SAFETY: The mapping is valid, and the entry that is found is not followed.
        let entry = unsafe {
            sys::xa_find(
                &raw mut (*mapping).i_pages,
                &mut index,
                usize::MAX,
                extra::LIBCFS_XA_PRESENT,
            )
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
    /// The one at `index`, as the `FGP_` `flags` ask for it.
    ///
    /// # Safety
    ///
    /// `mapping` is valid, and as [`PageCache::bind`] wants it.
    pub unsafe fn find(mapping: *mut sys::address_space, index: u64, flags: u32) -> Result<Self> {
        // SAFETY: The caller promises the mapping.
        let folio = unsafe {
            extra::__filemap_get_folio(
                mapping,
                index as usize,
                flags,
                extra::mapping_gfp_mask(mapping),
            )
        };
        // INVARIANT: The lookup has taken a reference.
        NonNull::new(kernel::error::from_err_ptr(folio)?).map(Self).ok_or(ENOENT)
    }

    /// `folio` without a reference of its own.
    ///
    /// # Safety
    ///
    /// `folio` is in such a mapping, and somebody keeps it while it is borrowed.
    pub unsafe fn borrow(folio: &*mut sys::folio) -> &Self {
        // SAFETY: `Self` is a transparent pointer, and a borrowed one is not dropped.
        unsafe { &*ptr::from_ref(folio).cast() }
    }

    /// The folio itself.
    pub fn as_ptr(&self) -> *mut sys::folio {
        self.0.as_ptr()
    }

    /// Where its bytes are.
    pub fn address(&self) -> *mut u8 {
        // SAFETY: Our reference keeps the folio.
        unsafe { extra::folio_address(self.as_ptr()) }.cast()
    }

    /// False for one that somebody else has added, in the hope that `read_folio` would fill it.
    pub fn is_filled(&self) -> bool {
        // SAFETY: Our reference keeps the folio.
        unsafe { extra::folio_test_uptodate(self.as_ptr()) }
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
        unsafe { extra::folio_put(self.as_ptr()) };
    }
}
