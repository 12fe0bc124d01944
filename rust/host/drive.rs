// SPDX-License-Identifier: GPL-2.0

//! A simulated drive with a flat file system, which outlives the crashes of its machines.

mod file;

use super::{world, Machine};
use crate::{
    error::{code::*, Result},
    sync::Mutex,
    time::Duration,
};
use file::File;
use std::{cell::RefCell, collections::BTreeMap, sync::Arc};

/// Where a machine's own drive is mounted.
pub const DRIVE_DIRECTORY: &str = "/srv/lustre";

const DEFAULT_CAPACITY: u64 = 1 << 40;
const DEFAULT_SYNC_TIME: Duration = Duration::from_millis(2);

/// A drive. A clone is the same drive, and several machines may mount it.
#[derive(Clone)]
pub struct Drive(Arc<Mutex<Platters>>);

struct Platters {
    files: BTreeMap<String, File>,
    capacity: u64,
    sync_time: Duration,
    /// The percent by which a sync may take more or less.
    sync_spread: u32,
    operations: u64,
    /// The first operation that fails.
    failing_from: u64,
}

impl Default for Drive {
    /// An empty drive of 1 TiB.
    fn default() -> Self {
        let platters = Platters {
            files: BTreeMap::new(),
            capacity: DEFAULT_CAPACITY,
            sync_time: DEFAULT_SYNC_TIME,
            sync_spread: 50,
            operations: 0,
            failing_from: u64::MAX,
        };
        Self(Arc::new(Mutex::new(platters).expect("the host's locks need no memory")))
    }
}

impl Drive {
    /// Limits the sum of its files' sizes. They keep what they have.
    pub fn set_capacity(&self, bytes: u64) {
        self.0.lock().capacity = bytes;
    }

    /// Makes a sync take between half and one and a half times `duration`.
    pub fn set_sync_time(&self, duration: Duration) {
        self.0.lock().sync_time = duration;
    }

    /// Makes every sync take `duration`.
    pub fn set_exact_sync_time(&self, duration: Duration) {
        let platters = &mut *self.0.lock();
        (platters.sync_time, platters.sync_spread) = (duration, 0);
    }

    /// How many writes, allocations and syncs there have been.
    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    /// Lets `count` more [operations](Self::operations) succeed, and fails the rest with `EIO`.
    /// `None` repairs the drive.
    pub fn fail_after(&self, count: Option<u64>) {
        let mut platters = self.0.lock();
        platters.failing_from = count.map_or(u64::MAX, |count| platters.operations + count);
    }

    /// The bytes of the file `name`.
    pub fn contents(&self, name: &str) -> Option<Vec<u8>> {
        self.0.lock().files.get(name).map(File::contents)
    }

    /// Writes durably to the file `name`, behind the back of whoever has it open.
    pub fn overwrite(&self, name: &str, offset: u64, bytes: &[u8]) {
        let mut platters = self.0.lock();
        let file = platters.files.entry(name.into()).or_default();
        file.write(offset, bytes);
        file.persist(file.changes_made());
    }

    pub(super) fn open(&self, name: &str, machine: usize) -> Result<OpenFile> {
        if name.is_empty() {
            return Err(EINVAL);
        }
        let mut platters = self.0.lock();
        let file = platters.files.entry(name.into()).or_default();
        if file.is_locked {
            return Err(EBUSY);
        }
        (file.is_locked, file.last_user) = (true, machine);
        Ok(OpenFile { drive: self.clone(), name: name.into(), crashes: file.crashes })
    }
}

impl Platters {
    fn room(&self) -> u64 {
        self.capacity.saturating_sub(self.files.values().map(File::size).sum())
    }
}

/// The lock on a file. It is void once its machine has crashed.
pub(super) struct OpenFile {
    drive: Drive,
    name: String,
    crashes: u64,
}

impl OpenFile {
    pub(super) fn size(&self) -> Result<u64> {
        self.with_file(|file| file.size())
    }

    pub(super) fn room(&self) -> u64 {
        self.drive.0.lock().room()
    }

    pub(super) fn grow(&self, size: u64) -> Result {
        self.begin_operation(size)?;
        self.with_file(|file| file.grow(size))
    }

    pub(super) fn read_at(&self, offset: u64, bytes: &mut [u8]) -> Result {
        self.with_file(|file| file.read(offset, bytes))?
    }

    pub(super) fn write_at(&self, offset: u64, bytes: &[u8]) -> Result {
        self.begin_operation(offset.checked_add(bytes.len() as u64).ok_or(EFBIG)?)?;
        self.with_file(|file| file.write(offset, bytes))
    }

    /// The changes that the sync covers, and how long it takes.
    pub(super) fn begin_sync(&self) -> Result<(u64, Duration)> {
        self.begin_operation(0)?;
        let spread = self.drive.0.lock().sync_spread;
        let percent = world::with(|world| world.random.u32(100 - spread..=100 + spread));
        let duration = self.drive.0.lock().sync_time * percent / 100;
        self.with_file(|file| (file.changes_made(), duration))
    }

    pub(super) fn end_sync(&self, changes: u64) -> Result {
        self.with_file(|file| file.persist(changes))
    }

    /// For an operation after which the file has at least `size` bytes.
    fn begin_operation(&self, size: u64) -> Result {
        let growth = size.saturating_sub(self.size()?);
        let mut platters = self.drive.0.lock();
        platters.operations += 1;
        if platters.operations > platters.failing_from {
            return Err(EIO);
        }
        if growth > 0 && growth > platters.room() {
            return Err(ENOSPC);
        }
        Ok(())
    }

    fn with_file<R>(&self, visit: impl FnOnce(&mut File) -> R) -> Result<R> {
        let mut platters = self.drive.0.lock();
        let file = platters.files.get_mut(&self.name).filter(|file| file.crashes == self.crashes);
        file.map(visit).ok_or(EIO)
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        // A crash has released the lock already.
        let _ = self.with_file(|file| file.is_locked = false);
    }
}

/// The drives of a machine, by directory.
#[derive(Default)]
pub(super) struct Mounts(RefCell<BTreeMap<String, Drive>>);

impl Mounts {
    /// Most machines never use their own drive, so it is made on demand.
    pub(super) fn find(&self, directory: &str) -> Option<Drive> {
        let mut drives = self.0.borrow_mut();
        if directory == DRIVE_DIRECTORY {
            drives.entry(directory.into()).or_default();
        }
        drives.get(directory).cloned()
    }

    /// Loses the cache and the locks of the machine `id`.
    pub(super) fn power_off(&self, id: usize) {
        for drive in self.0.borrow().values() {
            let mut platters = drive.0.lock();
            for file in platters.files.values_mut().filter(|file| file.last_user == id) {
                file.crash(&mut world::with(|world| world.random.fork()));
            }
        }
    }
}

impl Machine {
    /// The drive at [`DRIVE_DIRECTORY`].
    pub fn drive(&self) -> Drive {
        self.0.mounts.find(DRIVE_DIRECTORY).expect("every machine has a drive")
    }

    /// Mounts `drive` at `directory`, now and after every crash.
    pub fn mount(&self, directory: &str, drive: &Drive) {
        self.0.mounts.0.borrow_mut().insert(directory.into(), drive.clone());
    }
}
