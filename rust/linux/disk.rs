// SPDX-License-Identifier: GPL-2.0

//! Files as disks, through the page cache.

use super::{bindings, extra, stack::with_room};
use crate::{prelude::*, time::sleep};
use core::{
    ffi::CStr,
    ptr::{self, NonNull},
    sync::atomic::{AtomicPtr, Ordering},
};
use kernel::{
    alloc::flags::GFP_KERNEL,
    error::from_err_ptr,
    fs::File,
    prelude::{pin_data, pin_init, InPlaceInit},
    str::CStrExt,
    sync::{aref::ARef, Completion},
    workqueue::Queue,
};

/// How soon a sync that could not be queued is tried again.
const OUT_OF_MEMORY_RETRY: Duration = Duration::from_millis(10);

/// Set while `libcfs` is loaded, and so whenever a disk exists.
static WORKQUEUE: AtomicPtr<bindings::workqueue_struct> = AtomicPtr::new(ptr::null_mut());

/// Owns the queue that syncs and allocations run on.
///
/// A file system may flush its own workqueues in either, which is forbidden on a queue that has a
/// rescuer, as that of the tasks does.
pub(super) struct Workqueue(());

impl Workqueue {
    pub(super) fn create() -> Result<Self> {
        let (name, flags) = (c"lustre_disk".as_char_ptr(), bindings::wq_flags_WQ_UNBOUND);
        // SAFETY: The name is a format that takes no arguments.
        let queue = unsafe { bindings::alloc_workqueue_noprof(name, flags, 0) };
        WORKQUEUE.store(NonNull::new(queue).ok_or(ENOMEM)?.as_ptr(), Ordering::Release);
        Ok(Self(()))
    }
}

impl Drop for Workqueue {
    fn drop(&mut self) {
        // SAFETY: The modules that had disks are gone. This waits for the jobs that they left.
        unsafe { bindings::destroy_workqueue(WORKQUEUE.load(Ordering::Acquire)) };
    }
}

#[derive(Clone, Copy)]
enum Request {
    Sync,
    Allocate { offset: i64, len: i64 },
}

/// A request on the workqueue. A task waits on `outcome`, and a thread on `done`.
#[pin_data]
struct Job {
    outcome: Monitor<Option<Result>>,
    #[pin]
    done: Completion,
}

impl Job {
    /// Never inlined, so that the work item's code is in the module that owns the queue.
    #[inline(never)]
    fn start(file: &ARef<File>, request: Request) -> Result<Arc<Self>> {
        let outcome = new_monitor!(None)?;
        let job =
            Arc::pin_init(pin_init!(Self { outcome, done <- Completion::new() }), GFP_KERNEL)?;
        let (file, queued) = (file.clone(), job.clone());
        // SAFETY: The queue exists as long as any disk does.
        let queue = unsafe { Queue::from_raw(WORKQUEUE.load(Ordering::Acquire)) };
        queue.try_spawn(GFP_KERNEL, move || queued.run(&file, request))?;
        Ok(job)
    }

    fn run(&self, file: &File, request: Request) {
        let status = match request {
            // SAFETY: The file is open.
            Request::Sync => unsafe { bindings::vfs_fsync(file.as_ptr(), 1) },
            // SAFETY: The file is open, and the range is checked.
            Request::Allocate { offset, len } => unsafe {
                bindings::vfs_fallocate(file.as_ptr(), 0, offset, len)
            },
        };
        self.outcome.update(|outcome| *outcome = Some(Error::check(status).map(drop)));
        self.done.complete_all();
    }

    fn join(&self) -> Result {
        self.done.wait_for_completion();
        self.outcome.lock().unwrap_or(Err(EIO))
    }
}

/// An open regular file, locked as by `flock`. All its plain functions may sleep.
pub struct Disk(ARef<File>);

impl Disk {
    /// Opens the file `path`, or creates it empty. `EBUSY` if it is open already, by any name.
    pub fn open(path: &str) -> Result<Self> {
        let path = text!("{path}\0")?;
        let path = CStr::from_bytes_with_nul(path.as_bytes()).or(Err(EINVAL))?;
        let flags = bindings::O_RDWR | bindings::O_CREAT | bindings::O_LARGEFILE;
        // SAFETY: The path is a C string.
        let file = unsafe { bindings::filp_open(path.as_char_ptr(), flags as i32, 0o600) };
        let file = NonNull::new(from_err_ptr(file)?).ok_or(EINVAL)?;
        // SAFETY: An open file keeps its inode, whose type never changes.
        let mode = unsafe { (*(*file.as_ptr()).f_inode).i_mode };
        // SAFETY: `File` wraps a `struct file`, the reference is ours, and no descriptor leads to
        // the file, so there is no `fdget_pos` on it.
        let disk = Self(unsafe { ARef::from_raw(file.cast()) });
        if u32::from(mode) & bindings::S_IFMT != bindings::S_IFREG {
            return Err(EINVAL);
        }
        disk.set_lock(bindings::F_WRLCK)
            .map_err(|error| if error == EAGAIN { EBUSY } else { error })?;
        Ok(disk)
    }

    /// The size of the file in bytes.
    pub fn size(&self) -> Result<u64> {
        // SAFETY: The file is open. Nothing uses its position.
        let end = unsafe { bindings::vfs_llseek(self.0.as_ptr(), 0, bindings::SEEK_END as i32) };
        end.try_into().or(Err(EIO))
    }

    /// The bytes by which the file system would let it grow.
    pub fn room(&self) -> Result<u64> {
        let mut figures = extra::kstatfs::default();
        // SAFETY: An open file keeps its path, and both bindings describe the same `kstatfs`.
        Error::check(unsafe {
            let path = &raw const (*self.0.as_ptr()).__bindgen_anon_1.f_path;
            bindings::vfs_statfs(path, (&raw mut figures).cast())
        })?;
        Ok(figures.f_bavail.saturating_mul(figures.f_bsize.try_into().unwrap_or(0)))
    }

    /// Sets aside space for a range, so that writing there cannot run out of it. The file grows to
    /// include the range, and perhaps part of the way if this fails.
    pub fn allocate(&self, offset: u64, len: u64) -> Result {
        let request = Request::Allocate { offset: position(offset)?, len: position(len)? };
        Job::start(&self.0, request)?.join()
    }

    /// Fills `bytes` from `offset` on. `EIO` if the file ends before.
    pub fn read_at(&self, offset: u64, mut bytes: &mut [u8]) -> Result {
        let mut offset = position(offset)?;
        while !bytes.is_empty() {
            // A file system and the block layer beneath it take much of a stack.
            let count = with_room(|| {
                let (start, len) = (bytes.as_mut_ptr().cast(), bytes.len());
                // SAFETY: The file is open, and the pointer and the length are those of a slice.
                unsafe { bindings::kernel_read(self.0.as_ptr(), start, len, &mut offset) }
            });
            bytes = bytes.get_mut(progress(count)?..).ok_or(EIO)?;
        }
        Ok(())
    }

    /// Writes all of `bytes` from `offset` on.
    pub fn write_at(&self, offset: u64, mut bytes: &[u8]) -> Result {
        let mut offset = position(offset)?;
        while !bytes.is_empty() {
            let count = with_room(|| {
                let (start, len) = (bytes.as_ptr().cast(), bytes.len());
                // SAFETY: The file is open, and the pointer and the length are those of a slice.
                unsafe { bindings::kernel_write(self.0.as_ptr(), start, len, &mut offset) }
            });
            bytes = bytes.get(progress(count)?..).ok_or(EIO)?;
        }
        Ok(())
    }

    /// Makes the size and all earlier writes durable. After an error some of them may be lost,
    /// even if a later sync succeeds.
    pub async fn sync(&self) -> Result {
        loop {
            if let Ok(job) = Job::start(&self.0, Request::Sync) {
                return job.outcome.wait_for(|outcome| *outcome).await;
            }
            sleep(OUT_OF_MEMORY_RETRY).await;
        }
    }

    /// Like [`Self::sync`], but holds the caller's thread.
    pub fn sync_blocking(&self) -> Result {
        Job::start(&self.0, Request::Sync)?.join()
    }

    fn set_lock(&self, kind: u32) -> Result {
        let (file, mut lock) = (self.0.as_ptr(), extra::file_lock::default());
        // SAFETY: The request is filled in as `flock` does it, and stays in place. Without
        // `FL_SLEEP` nothing refers to it afterwards, as a lock that is granted is a copy.
        let status = unsafe {
            extra::locks_init_lock(&mut lock);
            (lock.c.flc_file, lock.c.flc_owner) = (file, file.cast());
            (lock.c.flc_flags, lock.c.flc_type) = (extra::LIBCFS_FL_FLOCK, kind as u8);
            lock.fl_end = i64::MAX;
            extra::locks_lock_inode_wait((*file).f_inode, &mut lock)
        };
        Error::check(status).map(drop)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // The last `fput` unlocks too, but is deferred, and the file may be wanted again at once.
        let _ = self.set_lock(bindings::F_UNLCK);
    }
}

fn position(offset: u64) -> Result<i64> {
    offset.try_into().or(Err(EFBIG))
}

/// The bytes that a read or write has moved, which must be some.
fn progress(count: isize) -> Result<usize> {
    match Error::check(count.try_into().or(Err(EIO))?)? {
        0 => Err(EIO),
        count => Ok(count as usize),
    }
}
