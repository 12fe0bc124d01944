// SPDX-License-Identifier: GPL-2.0

//! Going on with a fresh stack when the present one runs low.
//!
//! Futures are polled within each other, so no single one knows how deep it is. As XFS does for its
//! deepest calls, the thread then hands the call to a worker and sleeps until that is done.

use super::{bindings, extra};
use crate::{params::Params, payload::PAGE_SIZE, prelude::*};
use core::{
    ptr::{self, NonNull},
    sync::atomic::{AtomicPtr, AtomicU64, Ordering},
};
use kernel::{container_of, static_lock_class, str::CStrExt, sync::Completion, types::Opaque};

const STACK_SIZE: usize = PAGE_SIZE << bindings::THREAD_SIZE_ORDER;

/// Set while `libcfs` is loaded.
static WORKQUEUE: AtomicPtr<bindings::workqueue_struct> = AtomicPtr::new(ptr::null_mut());
static SWITCHES: AtomicU64 = AtomicU64::new(0);

/// Owns the queue of those workers. It has a rescuer of its own, as that of the tasks may wait for it.
pub(super) struct Workqueue(());

impl Workqueue {
    pub(super) fn create() -> Result<Self> {
        let flags = bindings::wq_flags_WQ_PERCPU | bindings::wq_flags_WQ_MEM_RECLAIM;
        let name = c"lustre_stack".as_char_ptr();
        // SAFETY: The name is a format that takes no arguments.
        let queue = unsafe { bindings::alloc_workqueue_noprof(name, flags, 0) };
        WORKQUEUE.store(NonNull::new(queue).ok_or(ENOMEM)?.as_ptr(), Ordering::Release);
        Ok(Self(()))
    }
}

impl Drop for Workqueue {
    fn drop(&mut self) {
        // SAFETY: The modules that had futures are gone.
        unsafe { bindings::destroy_workqueue(WORKQUEUE.load(Ordering::Acquire)) };
    }
}

/// Runs `work` with at least `stack_reserve_percent` of a stack left. This may sleep.
#[inline]
pub(crate) fn with_room<R: Send>(mut work: impl FnMut() -> R + Send) -> R {
    if has_room() {
        return work();
    }
    elsewhere(&mut work)
}

pub(crate) fn show_switches(out: &mut Text) -> Result {
    writeln!(out, "{}", SWITCHES.load(Ordering::Relaxed))
}

#[inline(never)]
fn has_room() -> bool {
    let here = 0u8;
    // SAFETY: The present thread is alive, and its stack never changes.
    let bottom = unsafe { (*kernel::current!().as_ptr()).stack }.addr();
    let reserve = STACK_SIZE / 100 * Params::get().stack_reserve_percent.get() as usize;
    (&raw const here).addr().wrapping_sub(bottom) >= reserve
}

#[cold]
#[inline(never)]
fn elsewhere<R: Send>(work: &mut (impl FnMut() -> R + Send)) -> R {
    let mut output = core::mem::MaybeUninit::uninit();
    call_in_worker(&mut || _ = output.write(work()));
    // SAFETY: The worker has called the closure.
    unsafe { output.assume_init() }
}

struct Call<'a> {
    item: Opaque<bindings::work_struct>,
    work: *mut (dyn FnMut() + Send + 'a),
    done: &'a Completion,
}

/// Calls `work` once.
#[inline(never)]
fn call_in_worker(work: &mut (dyn FnMut() + Send)) {
    SWITCHES.fetch_add(1, Ordering::Relaxed);
    pin_init::stack_pin_init!(let done = Completion::new());
    let call = Call { item: Opaque::zeroed(), work, done: &done };
    let (name, class) = (c"lustre_stack".as_char_ptr(), static_lock_class!());
    let cpu = kernel::cpu::CpuId::current().as_u32() as i32;
    // SAFETY: The queue exists, and `call` stays where it is until the worker is done with it.
    unsafe {
        let item = Opaque::cast_into(&raw const call.item);
        bindings::init_work_with_key(item, Some(run), true, name, class.as_ptr());
        bindings::queue_work_on(cpu, WORKQUEUE.load(Ordering::Acquire), item);
        done.wait_for_completion();
        extra::destroy_work_on_stack(item.cast());
    }
}

/// # Safety
///
/// `item` was queued by [`call_in_worker`].
unsafe extern "C" fn run(item: *mut bindings::work_struct) {
    // SAFETY: The caller sleeps until the completion, and has lent us the work. Its scope of
    // allocation does not reach this thread, so the stricter one is taken.
    unsafe {
        let call = container_of!(Opaque::cast_from(item), Call<'_>, item);
        let outer_scope = extra::memalloc_nofs_save();
        (*(*call).work)();
        extra::memalloc_nofs_restore(outer_scope);
        (*call).done.complete_all();
    }
}
