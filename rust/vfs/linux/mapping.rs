// SPDX-License-Identifier: GPL-2.0

//! Mapped files: faults, and the write-back of the folios that they make dirty.
//!
//! A folio is mapped, or made writable, while it is locked and still in the cache. Invalidating it
//! takes that lock first and then unmaps it, so no mapping outlasts the right to the page.
//!
//! A fault comes with its address space locked. If it has to wait for long it lets go of that, or the
//! other threads of its process, and `ps`, would wait with it.

use super::{file::parts, sys, table, without_reclaim, FileSystem, Folio, Inode, Types, Wait};
use core::{cell::Cell, marker::PhantomData, mem, ptr};
use kernel::{
    ffi::c_int,
    mm::virt::{flags, VmaRef},
};
use libcfs::{
    payload::{Page, PAGE_SIZE},
    prelude::*,
};
use sys::{
    fault_flag_FAULT_FLAG_ALLOW_RETRY as MAY_RETRY,
    fault_flag_FAULT_FLAG_RETRY_NOWAIT as MUST_NOT_WAIT,
    fault_flag_FAULT_FLAG_TRIED as HAS_RETRIED, vm_fault_reason_VM_FAULT_LOCKED as LOCKED,
    vm_fault_reason_VM_FAULT_MAJOR as MAJOR, vm_fault_reason_VM_FAULT_NOPAGE as TRY_AGAIN,
    vm_fault_reason_VM_FAULT_OOM as NO_MEMORY, vm_fault_reason_VM_FAULT_RETRY as RETRY,
    vm_fault_reason_VM_FAULT_SIGBUS as BUS_ERROR,
};

/// How long a fault keeps its address space locked.
const PATIENCE: Duration = seconds(1);
/// The same when it has let go before, after which another client may have taken the page again.
const PATIENCE_IN_RETRY: Duration = seconds(5);

/// The operations behind a mapping. Those after `fault` run with a folio locked, and must not wait
/// for the network or lock the page cache.
pub trait MappingOps: Types {
    /// Keeps the right to a page until its folio has been locked.
    type Hold;

    /// Whether files can be mapped at all.
    fn may_map() -> bool;

    /// Puts page `index` into the page cache. A failure other than `ENOMEM` is a `SIGBUS`. It
    /// sleeps as [`run_while`](super::run_while) does.
    fn fault(
        inode: &Inode<Self>,
        open: &Self::Open,
        index: u64,
        writes: bool,
        goes_on: &dyn Fn(Wait) -> bool,
    ) -> Result<Self::Hold>;

    /// Whether the page can become dirty. If not, the fault starts again.
    fn may_dirty(hold: &Self::Hold) -> bool;

    /// How many bytes of the dirty page `index` are within the file.
    fn dirty_len(inode: &Inode<Self>, index: u64) -> usize;

    /// Takes over the writing of those bytes, or the reporting of their loss.
    fn take_back(inode: &Inode<Self>, index: u64, page: Result<Page>, len: usize);
}

pub(super) struct Tables<F>(PhantomData<F>);

impl<F: FileSystem> Tables<F> {
    pub(super) const ADDRESS_SPACE: &sys::address_space_operations =
        &table!(address_space_operations {
            read_folio: refuse_to_fill,
            writepages: write_pages::<F>,
            launder_folio: launder::<F>,
            dirty_folio: sys::filemap_dirty_folio,
            #[cfg(CONFIG_MIGRATION)]
            migrate_folio: sys::filemap_migrate_folio,
        });

    const AREA: &sys::vm_operations_struct = &table!(vm_operations_struct {
        fault: fault::<F>,
        map_pages: sys::filemap_map_pages,
        page_mkwrite: make_writable::<F>,
    });
}

/// # Safety
///
/// `area` describes a new mapping of a file of `F`.
pub(super) unsafe extern "C" fn prepare<F: FileSystem>(area: *mut sys::vm_area_desc) -> c_int {
    if !F::may_map() {
        return ENODEV.status();
    }
    // SAFETY: The caller promises it, and the table is static.
    unsafe { (*area).vm_ops = Tables::<F>::AREA };
    0
}

/// A folio that we have locked.
struct Locked(Folio);

impl Locked {
    /// The filled folio at `index`.
    fn find<F: Types>(inode: &Inode<F>, index: u64) -> Option<Self> {
        // SAFETY: The mapping is that of our inode.
        let folio = unsafe { Folio::find((*inode.as_ptr()).i_mapping, index, sys::VFS_FGP_LOCK) };
        folio.ok().map(Self).filter(|locked| locked.0.is_filled())
    }

    fn page(&self, index: u64) -> *mut sys::page {
        // SAFETY: The folio is valid.
        unsafe { sys::folio_file_page(self.0.as_ptr(), index as usize) }
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        // SAFETY: We have locked it.
        unsafe { sys::folio_unlock(self.0.as_ptr()) };
    }
}

/// The locked folio at `index`, which is dirty if it is `to_write`, or what the fault is to return.
fn bring_in<F: FileSystem>(
    inode: &Inode<F>,
    open: &F::Open,
    index: u64,
    to_write: bool,
    goes_on: &dyn Fn(Wait) -> bool,
) -> Result<Locked, sys::vm_fault_t> {
    let hold = F::fault(inode, open, index, to_write, goes_on);
    let hold = hold.map_err(|error| if error == ENOMEM { NO_MEMORY } else { BUS_ERROR })?;
    let locked = Locked::find(inode, index).ok_or(TRY_AGAIN)?;
    if to_write {
        F::may_dirty(&hold).then_some(()).ok_or(TRY_AGAIN)?;
        // SAFETY: The folio is locked, and in the cache.
        unsafe { sys::folio_mark_dirty(locked.0.as_ptr()) };
    }
    Ok(locked)
}

/// # Safety
///
/// `fault` is ours, and is in a mapping of a file of `F`, which is locked against changes.
unsafe extern "C" fn fault<F: FileSystem>(fault: *mut sys::vm_fault) -> sys::vm_fault_t {
    // SAFETY: The caller promises it.
    let fault = unsafe { &mut *fault };
    let (area, index) = (fault.__bindgen_anon_1.vma, fault.__bindgen_anon_1.pgoff as u64);
    // SAFETY: The caller promises it.
    let (file, area_flags) = unsafe { ((*area).vm_file, VmaRef::from_raw(area).flags()) };
    // SAFETY: The caller promises it.
    let (inode, open) = unsafe { parts::<F>(file) };
    // Making it dirty now spares `make_writable` a second wait, in which the page could go again.
    let to_write =
        fault.flags & sys::fault_flag_FAULT_FLAG_WRITE != 0 && area_flags & flags::SHARED != 0;
    let (flags, raw) = (fault.flags, ptr::from_mut(fault));
    let patience = if flags & HAS_RETRIED == 0 { PATIENCE } else { PATIENCE_IN_RETRY };
    let must_retry = Cell::new(false);
    let may_wait = flags & MUST_NOT_WAIT == 0;
    let goes_on = |wait: Wait| {
        if flags & MAY_RETRY != 0
            && wait.elapsed >= patience
            && !must_retry.replace(true)
            && may_wait
        {
            // SAFETY: The flags allow this, once, if we return `RETRY`. The mapping is not used
            // afterwards, and the reference keeps its file.
            unsafe {
                sys::get_file(file);
                sys::release_fault_lock(raw);
            }
        }
        !wait.is_killed && (may_wait || !must_retry.get())
    };
    let outcome = bring_in(inode, open, index, to_write, &goes_on);
    if must_retry.get() {
        drop(outcome);
        if may_wait {
            // SAFETY: This is the reference that was taken above.
            unsafe { sys::fput(file) };
        }
        return RETRY | MAJOR;
    }
    outcome.map_or_else(core::convert::identity, |locked| {
        fault.page = locked.page(index);
        // The caller takes over the lock and the reference.
        mem::forget(locked);
        LOCKED
    })
}

/// # Safety
///
/// As for [`fault`], and the caller keeps the fault's page, which is not locked.
unsafe extern "C" fn make_writable<F: FileSystem>(fault: *mut sys::vm_fault) -> sys::vm_fault_t {
    // SAFETY: The caller promises it.
    let fault = unsafe { &*fault };
    let (area, index) = (fault.__bindgen_anon_1.vma, fault.__bindgen_anon_1.pgoff as u64);
    // SAFETY: The caller promises it.
    let (inode, open) = unsafe { parts::<F>((*area).vm_file) };
    // SAFETY: The folio is valid.
    let is_dirty = |locked: &Locked| unsafe { sys::folio_test_dirty(locked.0.as_ptr()) };
    // A folio that is dirty has the right to be, or it would have been invalidated.
    let dirty = Locked::find(inode, index).filter(is_dirty);
    let is_late = Cell::new(false);
    let goes_on = |wait: Wait| {
        is_late.set(wait.elapsed >= PATIENCE);
        !wait.is_killed && !is_late.get()
    };
    match dirty.map_or_else(|| bring_in(inode, open, index, true, &goes_on), Ok) {
        Ok(locked) if locked.page(index) == fault.page => {
            // SAFETY: The caller takes over the lock, and has a reference of its own.
            unsafe { sys::folio_put(mem::ManuallyDrop::new(locked).0.as_ptr()) };
            LOCKED
        }
        Ok(_) => TRY_AGAIN,
        // This kind of fault cannot let go of the address space. With the page unmapped, the store
        // comes to `fault`, which can.
        Err(_) if is_late.get() => {
            let (start, len) = (index as i64 * PAGE_SIZE as i64, PAGE_SIZE as i64);
            // SAFETY: The mapping is that of our inode.
            unsafe { sys::unmap_mapping_range((*inode.as_ptr()).i_mapping, start, len, 0) };
            TRY_AGAIN
        }
        Err(outcome) => outcome,
    }
}

/// Whoever fills a folio has to have the right to it before locking it, which this caller has not.
///
/// # Safety
///
/// `folio` is locked, and is ours to unlock.
unsafe extern "C" fn refuse_to_fill(_: *mut sys::file, folio: *mut sys::folio) -> c_int {
    // SAFETY: The caller promises it.
    unsafe { sys::folio_unlock(folio) };
    EOPNOTSUPP.status()
}

/// # Safety
///
/// `raw` is locked, is in the cache of an inode of `F`, and has just been made clean.
unsafe fn hand_back<F: FileSystem>(raw: *mut sys::folio) {
    // SAFETY: The caller promises it, and the eviction of an inode waits for its locked folios.
    let (folio, inode, position) = unsafe {
        (
            Folio::borrow(&raw),
            Inode::<F>::from_raw((*sys::folio_mapping(raw)).host),
            sys::folio_pos(raw),
        )
    };
    let index = position as u64 / PAGE_SIZE as u64;
    without_reclaim(|| {
        let len = F::dirty_len(inode, index).min(PAGE_SIZE);
        // SAFETY: This is the rest of the page, which no process can write to now. What one has put
        // behind the end of the file must not show if that grows.
        unsafe { ptr::write_bytes(folio.address().add(len), 0, PAGE_SIZE - len) };
        F::take_back(inode, index, folio.to_page(), len);
    });
}

/// # Safety
///
/// `folio` is locked, and is in the cache of an inode of `F`.
unsafe extern "C" fn launder<F: FileSystem>(folio: *mut sys::folio) -> c_int {
    // SAFETY: The caller promises it.
    unsafe {
        if sys::folio_clear_dirty_for_io(folio) {
            hand_back::<F>(folio);
        }
    }
    0
}

/// # Safety
///
/// `mapping` is that of an inode of `F`, and `control` is ours.
unsafe extern "C" fn write_pages<F: FileSystem>(
    mapping: *mut sys::address_space,
    control: *mut sys::writeback_control,
) -> c_int {
    let (mut folio, mut error) = (ptr::null_mut(), 0);
    loop {
        // SAFETY: The caller promises it. Each folio comes locked and made clean, and is kept until
        // the next round.
        unsafe {
            folio = sys::writeback_iter(mapping, control, folio, &mut error);
            if folio.is_null() {
                return error;
            }
            // The folio's dirty tag stays until the next line, so another write-back waits for this.
            hand_back::<F>(folio);
            sys::__folio_start_writeback(folio, false);
            sys::folio_unlock(folio);
            sys::folio_end_writeback(folio);
        }
    }
}
