// SPDX-License-Identifier: GPL-2.0

//! Tasks as work items, each with a timer that does nothing but queue it.

use super::{bindings, extra, placement};
use crate::{
    census::{self, Resource},
    collections::{List, Position},
    future::BoxFuture,
    module::{Owner, Pinned},
    prelude::*,
};
use core::{
    cell::UnsafeCell,
    future::Future,
    mem::ManuallyDrop,
    pin::Pin,
    ptr,
    sync::atomic::{AtomicBool, AtomicPtr, Ordering},
    task::{Context, RawWaker, RawWakerVTable, Waker},
};
use kernel::{
    alloc::flags::GFP_KERNEL,
    container_of, new_condvar,
    prelude::{pin_data, pin_init, InPlaceInit},
    static_lock_class,
    str::CStrExt,
    sync::{self, CondVar},
    types::Opaque,
};

/// Set while `libcfs` is loaded, and so whenever a task exists.
static WORKQUEUE: AtomicPtr<bindings::workqueue_struct> = AtomicPtr::new(ptr::null_mut());

/// Owns the queue that all tasks run on.
pub(super) struct Workqueue(());

impl Workqueue {
    pub(super) fn create() -> Result<Self> {
        // Writeback depends on tasks, so the queue has a rescuer.
        let flags = bindings::wq_flags_WQ_PERCPU | bindings::wq_flags_WQ_MEM_RECLAIM;
        // SAFETY: The name is a format that takes no arguments.
        let queue = unsafe { bindings::alloc_workqueue_noprof(c"lustre".as_char_ptr(), flags, 0) };
        if queue.is_null() {
            return Err(ENOMEM);
        }
        WORKQUEUE.store(queue, Ordering::Release);
        Ok(Self(()))
    }
}

impl Drop for Workqueue {
    fn drop(&mut self) {
        // SAFETY: The modules that had tasks are gone. This waits for the tail end of any `run`.
        unsafe { bindings::destroy_workqueue(WORKQUEUE.load(Ordering::Acquire)) };
    }
}

/// The tasks of one scope.
#[pin_data]
pub(crate) struct Group {
    #[pin]
    tasks: sync::Mutex<List<Arc<Task>>>,
    #[pin]
    emptied: CondVar,
    /// Set with `tasks` locked.
    is_cancelled: AtomicBool,
    /// The module that cancels the group before it unloads.
    owner: Owner,
}

/// A task that has not finished. Fields drop in order, so its code outlives its future.
struct Running {
    future: BoxFuture<'static, ()>,
    _code: Option<Pinned>,
}

impl Group {
    pub(crate) fn new(owner: Owner) -> Result<Arc<Self>> {
        let group = pin_init!(Self {
            tasks <- kernel::new_mutex!(List::new()),
            emptied <- new_condvar!(),
            is_cancelled: AtomicBool::new(false),
            owner,
        });
        Ok(Arc::pin_init(group, GFP_KERNEL)?)
    }

    pub(crate) fn spawn(this: &Arc<Self>, future: BoxFuture<'static, ()>, code: Owner) -> Result {
        let pinned = (code != this.owner).then(|| code.pin().ok_or(ESHUTDOWN)).transpose()?;
        let task = Task::new(this.clone())?;
        let mut tasks = this.tasks.lock();
        if this.is_cancelled.load(Ordering::Relaxed) {
            return Err(ESHUTDOWN);
        }
        let position = tasks.push_back(task.clone())?;
        // SAFETY: The task has never been queued, and only the locked list leads to it.
        unsafe { *task.running.get() = Some((Running { future, _code: pinned }, position)) };
        census::add(Resource::Task, 1);
        Task::queue(task);
        Ok(())
    }

    pub(crate) fn cancel(&self) {
        let mut tasks = self.tasks.lock();
        self.is_cancelled.store(true, Ordering::Relaxed);
        tasks.iter().cloned().for_each(Task::queue);
        while !tasks.is_empty() {
            self.emptied.wait(&mut tasks);
        }
    }

    /// Returns early if a signal arrives.
    pub(crate) fn wait_until_empty(&self) {
        let mut tasks = self.tasks.lock();
        while !tasks.is_empty() && !self.emptied.wait_interruptible(&mut tasks) {}
    }
}

/// # Invariants
///
/// A task lives in an `Arc`. A queued work item owns one reference. The timer owns none, and can
/// only be pending while the group's list owns one.
struct Task {
    work: Opaque<bindings::work_struct>,
    timer: Opaque<bindings::timer_list>,
    /// Belongs to the work item, which a workqueue never runs twice at once.
    running: UnsafeCell<Option<(Running, Position)>>,
    group: Arc<Group>,
}

// SAFETY: The future is `Send`, and work items and timers belong to no thread.
unsafe impl Send for Task {}
// SAFETY: Only the work item touches `running`, and the kernel locks the other two itself.
unsafe impl Sync for Task {}

static WAKER: RawWakerVTable = RawWakerVTable::new(
    // SAFETY: The data of our wakers is a reference to a task.
    |data| RawWaker::new(Arc::into_raw(unsafe { Task::another(data.cast()) }).cast(), &WAKER),
    // SAFETY: As above, and this consumes it.
    |data| Task::queue(unsafe { Arc::from_raw(data.cast()) }),
    // SAFETY: As above.
    |data| Task::queue(unsafe { Task::another(data.cast()) }),
    // SAFETY: As above, and this consumes it.
    |data| drop(unsafe { Arc::<Task>::from_raw(data.cast()) }),
);

impl Task {
    fn new(group: Arc<Group>) -> Result<Arc<Self>> {
        let (work, timer) = (Opaque::zeroed(), Opaque::zeroed());
        let task = new_arc(Self { work, timer, running: UnsafeCell::new(None), group })?;
        let name = c"lustre_task".as_char_ptr();
        let (work_class, timer_class) = (static_lock_class!(), static_lock_class!());
        // SAFETY: Both are in their final place and unused, and the name and classes are static.
        unsafe {
            let (work, timer) = (task.work.get(), task.timer.get());
            bindings::init_work_with_key(work, Some(Self::run), false, name, work_class.as_ptr());
            bindings::timer_init_key(timer, Some(Self::expire), 0, name, timer_class.as_ptr());
        }
        Ok(task)
    }

    /// # Safety
    ///
    /// `task` points into an `Arc` that is alive.
    unsafe fn another(task: *const Self) -> Arc<Self> {
        // SAFETY: The caller promises it, and `ManuallyDrop` leaves that reference alone.
        Arc::clone(&ManuallyDrop::new(unsafe { Arc::from_raw(task) }))
    }

    /// Safe in any context.
    fn queue(task: Arc<Self>) {
        let (work, task) = (task.work.get(), Arc::into_raw(task));
        let cpu = placement::choose() as i32;
        // SAFETY: The queue exists, and the work item takes over the reference to its task. If the
        // CPU has gone offline meanwhile, another one runs it.
        if !unsafe { bindings::queue_work_on(cpu, WORKQUEUE.load(Ordering::Acquire), work) } {
            // SAFETY: The item was queued already, so the reference is still ours.
            drop(unsafe { Arc::from_raw(task) });
        }
    }

    /// # Safety
    ///
    /// `timer` is that of a task.
    unsafe extern "C" fn expire(timer: *mut bindings::timer_list) {
        // SAFETY: The list keeps the task alive until `timer_shutdown_sync` has waited for us.
        Self::queue(unsafe { Self::another(container_of!(Opaque::cast_from(timer), Self, timer)) });
    }

    /// # Safety
    ///
    /// `work` was queued by [`Self::queue`].
    unsafe extern "C" fn run(work: *mut bindings::work_struct) {
        // SAFETY: This takes over the reference that the work item owned.
        let task = unsafe { Arc::from_raw(container_of!(Opaque::cast_from(work), Self, work)) };
        placement::note_start();
        // SAFETY: Reclaim that our allocations start must not call a file system that waits for us.
        let outer_scope = unsafe { extra::memalloc_nofs_save() };
        // SAFETY: This is the work item.
        let running = unsafe { &mut *task.running.get() };
        let is_over = |(Running { future, .. }, _): &mut (Running, _)| {
            // SAFETY: `task` outlives the waker, which is not dropped and so owns no reference.
            let waker = ManuallyDrop::new(unsafe { Waker::new(Arc::as_ptr(&task).cast(), &WAKER) });
            task.group.is_cancelled.load(Ordering::Relaxed)
                || Pin::new(future).poll(&mut Context::from_waker(&waker)).is_ready()
        };
        if let Some((finished, position)) = running.take_if(is_over) {
            // The future's code may be unloaded as soon as the task leaves its group.
            drop(finished);
            task.leave_group(position);
        }
        // SAFETY: This ends the scope that was opened above.
        unsafe { extra::memalloc_nofs_restore(outer_scope) };
    }

    fn leave_group(&self, position: Position) {
        // SAFETY: The timer is initialised. From here on it cannot be armed.
        unsafe { bindings::timer_shutdown_sync(self.timer.get()) };
        census::add(Resource::Task, -1);
        let mut tasks = self.group.tasks.lock();
        tasks.remove(position);
        if tasks.is_empty() {
            self.group.emptied.notify_all();
        }
    }
}

/// Wakes the task behind `waker` no later than about `deadline`, and perhaps earlier.
pub(crate) fn wake_at(waker: &Waker, deadline: Instant) {
    if !ptr::eq(waker.vtable(), &WAKER) {
        return waker.wake_by_ref();
    }
    // The timer wheel may be an eighth late. Aim that much short, and go again for the rest.
    let millis = (deadline - now()).as_millis().min(i32::MAX as u128) as u32;
    let ticks = kernel::time::msecs_to_jiffies(millis - millis / 8).max(1);
    // SAFETY: The waker is ours, so its data is a live task. Arming a timer that has been shut down
    // does nothing. `jiffies` is always readable.
    unsafe {
        let expiry = (&raw const bindings::jiffies).read_volatile().wrapping_add(ticks);
        bindings::timer_reduce((*waker.data().cast::<Task>()).timer.get(), expiry);
    }
}
