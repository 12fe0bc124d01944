// SPDX-License-Identifier: GPL-2.0

//! The process that makes a system call: who it is, and how it waits for a task.

use super::sys;
use core::future::Future;
use kernel::{time::msecs_to_jiffies, types::Opaque};
use libcfs::{
    future::{boxed_with, first_of, BoxFuture},
    prelude::*,
    task::Spawner,
};

/// No signal reaches a process that is exiting, so its waits have to end by themselves.
const PATIENCE_IN_EXIT: Duration = seconds(2);

/// The credentials of the calling process, as the initial user namespace sees them.
pub struct Caller {
    /// Its user.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// A bit for each capability.
    pub capabilities: u64,
}

impl Caller {
    /// Those of the present one.
    pub fn current() -> Self {
        // SAFETY: Only a process itself replaces its credentials, which are immutable.
        let cred = unsafe { &*(*kernel::current!().as_ptr()).cred };
        let is_global = cred.user_ns == &raw mut sys::init_user_ns;
        let capabilities = if is_global { cred.cap_effective.val } else { 0 };
        Self { uid: cred.fsuid.val, gid: cred.fsgid.val, capabilities }
    }

    /// Whether the present one has the right to ignore quotas.
    pub fn may_exceed_quota() -> bool {
        Self::current().capabilities & (1 << sys::CAP_SYS_RESOURCE) != 0
    }

    /// Whether the present one is a member of `group`.
    pub fn is_in(group: u32) -> bool {
        // SAFETY: This only reads the credentials of the present process.
        unsafe { sys::in_group_p(sys::kgid_t { val: group }) != 0 }
    }
}

/// Runs `work` so that its allocations evict no inodes, which could need the locks that it holds.
/// Tasks always run like this.
pub fn without_reclaim<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: This only sets a flag of the present process.
    let outer_scope = unsafe { sys::memalloc_nofs_save() };
    let output = work();
    // SAFETY: This ends the scope that was opened above.
    unsafe { sys::memalloc_nofs_restore(outer_scope) };
    output
}

/// # Invariants
///
/// `done` is initialised before the value is shared.
struct Errand<T> {
    done: Opaque<sys::completion>,
    /// It is set by whoever is first: the task, or a caller who calls it off.
    output: Monitor<Option<Result<T>>>,
}

// SAFETY: A completion belongs to no thread.
unsafe impl<T: Send> Send for Errand<T> {}
// SAFETY: A completion does its own locking, and the output is behind a lock.
unsafe impl<T: Send> Sync for Errand<T> {}

/// Runs the future that `make` returns as one of `tasks`, and sleeps until it is done.
///
/// A fatal signal ends the sleep with `EINTR`. The task goes on, as a change that was abandoned
/// half-way could not be replayed.
pub fn run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    tasks: &Spawner,
    make: impl FnOnce() -> F,
) -> Result<T> {
    run_within(tasks, Duration::MAX, make)
}

/// The same, but the sleep also ends after `limit`, with `ETIMEDOUT`.
pub fn run_within<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    tasks: &Spawner,
    limit: Duration,
    make: impl FnOnce() -> F,
) -> Result<T> {
    let errand = without_reclaim(|| start(tasks, boxed_with(make)?, false))?;
    errand.wait(limit).and_then(|()| errand.take_output())
}

/// Like [`run`], for a future that may be dropped at any wait. It has been when a killed caller
/// returns, so it cannot overtake what others do afterwards. `tasks` must outlast the call.
pub fn run_until_killed<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    tasks: &Spawner,
    make: impl FnOnce() -> F,
) -> Result<T> {
    let errand = without_reclaim(|| start(tasks, boxed_with(make)?, true))?;
    if let Err(error) = errand.wait(Duration::MAX) {
        errand.output.update(|output| _ = output.get_or_insert(Err(error)));
        // SAFETY: The completion is initialised.
        unsafe { sys::wait_for_completion(errand.done.get()) };
    }
    errand.take_output()
}

impl<T> Errand<T> {
    fn wait(&self, limit: Duration) -> Result {
        // SAFETY: The completion is initialised.
        match unsafe { sys::wait_for_completion_killable_timeout(self.done.get(), ticks(limit)) } {
            0 => Err(ETIMEDOUT),
            ..0 => Err(EINTR),
            _ => Ok(()),
        }
    }

    fn take_output(&self) -> Result<T> {
        self.output.lock().take().unwrap_or(Err(EIO))
    }
}

fn start<T: Send + 'static>(
    tasks: &Spawner,
    future: BoxFuture<'static, Result<T>>,
    may_drop: bool,
) -> Result<Arc<Errand<T>>> {
    let errand = new_arc(Errand { done: Opaque::uninit(), output: new_monitor!(None)? })?;
    // SAFETY: The completion is in its final place, and nobody else has it yet.
    unsafe { sys::init_completion(errand.done.get()) };
    let shared = errand.clone();
    tasks.spawn(async move {
        let called_off = async {
            shared.output.wait_until(|output| output.is_some()).await;
            Err(EINTR)
        };
        let output = if may_drop { first_of(called_off, future).await } else { future.await };
        shared.output.lock().get_or_insert(output);
        // SAFETY: The completion is initialised.
        unsafe { sys::complete(shared.done.get()) };
    })?;
    Ok(errand)
}

fn ticks(limit: Duration) -> usize {
    // SAFETY: The present process is alive, and only it changes its flags.
    let flags = unsafe { (*kernel::current!().as_ptr()).flags };
    let limit = match (flags & sys::PF_EXITING, flags & sys::PF_SIGNALED) {
        (0, _) => limit,
        (_, 0) => limit.min(PATIENCE_IN_EXIT),
        _ => Duration::ZERO,
    };
    u32::try_from(limit.as_millis()).map_or(isize::MAX as usize, msecs_to_jiffies)
}
