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

/// How often a sleeping process that may have to give up looks whether it is time to.
const SLICE: Duration = Duration::from_millis(200);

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

/// A sleep for a task, so far.
#[derive(Clone, Copy)]
pub struct Wait {
    /// How long it has taken.
    pub elapsed: Duration,
    /// The process has had a fatal signal, and is yet to exit.
    pub is_killed: bool,
    /// The process is exiting, so no signal can reach it.
    pub is_exiting: bool,
}

impl Wait {
    fn since(start: Instant) -> Self {
        let task = kernel::current!().as_ptr();
        // SAFETY: The present process is alive, and only it changes its flags.
        let (flags, has_fatal_signal) =
            unsafe { ((*task).flags, sys::fatal_signal_pending(task) != 0) };
        let is_exiting = flags & sys::PF_EXITING != 0;
        Self { elapsed: now() - start, is_killed: has_fatal_signal && !is_exiting, is_exiting }
    }

    /// Whether the process will never run its program again.
    pub fn is_dying(self) -> bool {
        self.is_killed || self.is_exiting
    }
}

/// Runs `work` so that no signal, pending or new, cuts its sleeps short. They have to be bounded.
pub(super) fn without_signals(work: impl FnOnce()) {
    let mut all = sys::sigset_t { sig: [!0] };
    let mut earlier = sys::sigset_t::default();
    // SAFETY: The sets are valid, and only the mask of the present process changes.
    unsafe { sys::sigprocmask(sys::SIG_BLOCK as i32, &mut all, &mut earlier) };
    work();
    // SAFETY: As above.
    unsafe { sys::sigprocmask(sys::SIG_SETMASK as i32, &mut earlier, core::ptr::null_mut()) };
}

/// Runs the future that `make` returns as one of `tasks`, and sleeps until it is done.
///
/// A fatal signal ends the sleep with `EINTR`. The task goes on, as a change that was abandoned
/// half-way could not be replayed. A process that is exiting sleeps to the end: what it does then,
/// such as to release a robust mutex, is for the sake of others.
pub fn run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    tasks: &Spawner,
    make: impl FnOnce() -> F,
) -> Result<T> {
    let errand = without_reclaim(|| start(tasks, boxed_with(make)?, false))?;
    errand.wait().and_then(|()| errand.take_output())
}

/// The same, but only `goes_on` ends the sleep: with `EINTR` if the process has been killed, and
/// else with `ETIMEDOUT`.
pub fn run_while<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    tasks: &Spawner,
    goes_on: &dyn Fn(Wait) -> bool,
    make: impl FnOnce() -> F,
) -> Result<T> {
    let errand = without_reclaim(|| start(tasks, boxed_with(make)?, false))?;
    errand.wait_while(goes_on).and_then(|()| errand.take_output())
}

/// Like [`run`], for a future that may be dropped at any wait. It has been when a killed caller
/// returns, so it cannot overtake what others do afterwards. `tasks` must outlast the call.
pub fn run_until_killed<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    tasks: &Spawner,
    make: impl FnOnce() -> F,
) -> Result<T> {
    let errand = without_reclaim(|| start(tasks, boxed_with(make)?, true))?;
    if let Err(error) = errand.wait() {
        errand.output.update(|output| _ = output.get_or_insert(Err(error)));
        // SAFETY: The completion is initialised.
        unsafe { sys::wait_for_completion(errand.done.get()) };
    }
    errand.take_output()
}

impl<T> Errand<T> {
    fn wait(&self) -> Result {
        if Wait::since(now()).is_exiting {
            return self.wait_while(&|_| true);
        }
        // SAFETY: The completion is initialised.
        let status = unsafe { sys::wait_for_completion_killable(self.done.get()) };
        (status == 0).then_some(()).ok_or(EINTR)
    }

    fn wait_while(&self, goes_on: &dyn Fn(Wait) -> bool) -> Result {
        let start = now();
        let slice = msecs_to_jiffies(SLICE.as_millis() as u32);
        loop {
            let wait = Wait::since(start);
            if !goes_on(wait) {
                return Err(if wait.is_killed { EINTR } else { ETIMEDOUT });
            }
            // SAFETY: The completion is initialised.
            if unsafe { sys::wait_for_completion_timeout(self.done.get(), slice) } > 0 {
                return Ok(());
            }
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
