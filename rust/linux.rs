// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers around the running kernel.

pub(crate) mod alloc;
pub(crate) mod control;
pub(crate) mod disk;
pub(crate) mod files;
pub(crate) mod map;
pub(crate) mod misc;
pub mod module;
pub(crate) mod mutex;
pub(crate) mod net;
pub(crate) mod page;
pub(crate) mod page_cache;
pub mod param;
pub(crate) mod stack;
pub(crate) mod task;

mod placement;
mod wait;

/// The bindings that `kernel::bindings` lacks, as listed in `bindings.flags`.
#[allow(warnings, clippy::all, clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
#[allow(clippy::ptr_as_ptr, clippy::ref_as_ptr, clippy::cast_lossless, unreachable_pub)]
mod extra {
    use kernel::bindings::{
        address_space, cpumask, device, file, folio, fs_context, inode, module, net, page, sock,
        task_struct,
    };
    include!(env!("GENERATED_BINDINGS"));
}

use crate::{census::Census, globals::Globals, prelude::*};
use core::{
    pin::Pin,
    sync::atomic::{AtomicBool, Ordering},
};
use kernel::{bindings, sync::global_lock};

global_lock! {
    // SAFETY: `Runtime::start` initialises it before setting `IS_STARTED`, which guards every use.
    unsafe(uninit) static GLOBALS: SpinLock<Option<Arc<Globals>>> = None;
}

static IS_STARTED: AtomicBool = AtomicBool::new(false);
static CENSUS: Census = Census::new();

/// What `libcfs` keeps while it is loaded. There is one, made by its `load`.
pub(crate) struct Runtime {
    _inodes: page_cache::Inodes,
    _device_watch: net::DeviceWatch,
    _disk_workqueue: disk::Workqueue,
    _workqueue: task::Workqueue,
    _stack_workqueue: stack::Workqueue,
}

impl Runtime {
    pub(crate) fn start(globals: Arc<Globals>) -> Result<Self> {
        let (workqueue, device_watch) = (task::Workqueue::create()?, net::DeviceWatch::start()?);
        let (disk_workqueue, stack_workqueue) =
            (disk::Workqueue::create()?, stack::Workqueue::create()?);
        let inodes = page_cache::Inodes::mount()?;
        // SAFETY: This runs once, while `libcfs` loads, and nothing has used either lock.
        unsafe {
            GLOBALS.init();
            param::TEXT_LOCK.init();
        }
        *GLOBALS.lock() = Some(globals);
        IS_STARTED.store(true, Ordering::Release);
        Ok(Self {
            _inodes: inodes,
            _device_watch: device_watch,
            _disk_workqueue: disk_workqueue,
            _workqueue: workqueue,
            _stack_workqueue: stack_workqueue,
        })
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        let globals = GLOBALS.lock().take();
        drop(globals);
    }
}

pub(crate) fn globals() -> Result<Arc<Globals>> {
    if !IS_STARTED.load(Ordering::Acquire) {
        return Err(ENODEV);
    }
    GLOBALS.lock().clone().ok_or(ENODEV)
}

pub(crate) fn with_census<R>(visit: impl FnOnce(&Census) -> R) -> R {
    visit(&CENSUS)
}

/// Readers of the journal come by on their own.
pub(crate) fn journal_written() {}

impl From<kernel::alloc::AllocError> for Error {
    fn from(_: kernel::alloc::AllocError) -> Self {
        ENOMEM
    }
}

impl From<kernel::error::Error> for Error {
    fn from(error: kernel::error::Error) -> Self {
        Self::check(error.to_errno()).err().unwrap_or(EINVAL)
    }
}

impl From<Error> for kernel::error::Error {
    fn from(error: Error) -> Self {
        Self::from_errno(error.status())
    }
}

/// Tells the simulator what a task is likely to need again.
#[inline]
pub(crate) fn note_use<T>(_: &T) {}
