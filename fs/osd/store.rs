// SPDX-License-Identifier: GPL-2.0

//! A store, as a target sees it.

use crate::{
    admission,
    commit::{Committer, Progress, Shared},
    contents::{Contents, Phase, State},
    key::{Key, Table, TABLE_PREFIX},
    mount::Mounted,
    object::{self, ObjectInfo, Span},
    params::Params,
    space::{self, Statfs},
    staging,
    superblock::Refusal,
    transaction::Transaction,
};
use core::{iter, mem};
use libcfs::{
    disk::Disk, param::Handle, payload::Payload, prelude::*, sync::Semaphore, task::Scope,
};

/// Counts the transactions of a store from 1, in the order of their application. After a restart
/// it goes on from the last that was committed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sequence(pub u64);

/// An entry of a table.
#[derive(Debug, PartialEq)]
pub struct Record {
    /// Its key.
    pub key: Vec<u8>,
    /// Its value.
    pub value: Vec<u8>,
}

/// The tables and objects of one target.
///
/// The plain functions may sleep on the disk, but never wait for a commit, and tasks may call them.
pub struct Store {
    committer: Scope,
    shared: Arc<Shared>,
    /// Transactions read what they change, so they take turns. Readers and commits never take it.
    writer: Mutex<()>,
    params: Handle<Params>,
}

impl Store {
    /// A store that holds about `capacity` bytes until it is dropped. A transaction counts as
    /// committed as soon as it is applied.
    pub fn in_memory(capacity: u64) -> Result<Self> {
        Self::new(State::new(None, Sequence(0), capacity.saturating_add(space::reserve(capacity))))
    }

    /// Opens the store of `target` in the file `path`, and creates it if the file is absent or
    /// empty. A refusal is logged with its reason and leaves the file as it was.
    pub fn open(path: &str, target: &str) -> Result<Self> {
        let (Mounted { superblock, mut tree, file_size }, allocator) =
            Mounted::for_writing(path, target, Params::get().tree_cache_size()).map_err(|why| {
                refuse!(why.error(), "{target}: cannot open the store {path}: {why}")
            })?;
        let versions = Semaphore::new(2)?;
        tree._in_use = versions.try_acquire();
        let tree = new_arc(tree)?;
        let this = Self::new(State::new(Some(tree.clone()), superblock.sequence(), file_size))?;
        let shared = this.shared.clone();
        this.committer.spawn(Committer { shared, superblock, allocator, tree, versions }.run())?;
        Ok(this)
    }

    /// The last commit in `disk`, whichever target it belongs to, for a tool to read. Transactions
    /// fail with `EACCES`. If the target is running, reads may fail with `EIO`.
    pub fn read_only(disk: Disk) -> Result<Self, Refusal> {
        let Mounted { superblock, tree, file_size } =
            Mounted::for_reading(disk, Params::get().tree_cache_size())?;
        let state = State::new(Some(new_arc(tree)?), superblock.sequence(), file_size);
        Ok(Self::new(State { phase: Phase::ReadOnly, ..state })?)
    }

    fn new(state: State) -> Result<Self> {
        let progress = new_monitor!(Progress { committed: state.applied, health: Ok(()) })?;
        Ok(Self {
            committer: Scope::new()?,
            shared: new_arc(Shared { progress, contents: Contents(new_monitor!(state)?) })?,
            writer: new_mutex!(())?,
            params: Params::get(),
        })
    }

    /// Commits all that was applied and lets go of the file. From then on everything fails with
    /// `ESHUTDOWN`. Tasks never call this. Dropping a store without it is like a crash, and so is
    /// a signal that cuts it short with `EINTR`.
    pub fn close(&self) -> Result {
        {
            let (_turn, mut state) = (self.writer.lock(), self.contents().state()?);
            state.phase = Phase::Closing;
            state.notify();
        }
        self.committer.join();
        self.committer.cancel();
        let (applied, _contents) = self.contents().0.update(|state| {
            state.phase = Phase::Closed;
            (state.applied, (mem::take(&mut state.active), mem::take(&mut state.below)))
        });
        self.shared.progress.update(|progress| {
            mem::replace(&mut progress.health, Err(ESHUTDOWN))?;
            (progress.committed == applied).then_some(()).ok_or(EINTR)
        })
    }

    pub(crate) fn contents(&self) -> &Contents {
        &self.shared.contents
    }

    /// The value of a record.
    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let value = self.contents().get(&Key::record(table, key)?)?;
        value.map(|value| Vec::from_slice(&value)).transpose()
    }

    /// The records of `table` whose keys are not below `from`, in the order of their bytes. It
    /// holds no lock, each step sees the latest transactions, and an error is the last item.
    pub fn scan(&self, table: Table, from: &[u8]) -> impl Iterator<Item = Result<Record>> + '_ {
        let (mut from, end) = (Some(Key::record(table, from)), Key::end_of(table));
        iter::from_fn(move || {
            let found = from.take()?.and_then(|from| self.first_record(from, &end)).transpose()?;
            Some(found.map(|(key, record)| {
                from = Some(key.successor());
                record
            }))
        })
    }

    fn first_record(&self, mut from: Key, end: &Key) -> Result<Option<(Key, Record)>> {
        while let Some(key) = self.contents().candidate(&from)?.filter(|key| key < end) {
            if let Some(value) = self.contents().get(&key)? {
                let name = Vec::from_slice(key.get(TABLE_PREFIX..).ok_or(EIO)?)?;
                return Ok(Some((key, Record { key: name, value: Vec::from_slice(&value)? })));
            }
            from = key.successor()?;
        }
        Ok(None)
    }

    /// The size of an object, if it exists.
    pub fn object(&self, id: u128) -> Result<Option<ObjectInfo>> {
        ObjectInfo::decode(self.contents().get(&Key::object(id))?)
    }

    /// The bytes of `spans` one after the other, each up to the end of the object. Holes read as
    /// zeros, and an object that does not exist as empty.
    pub fn read(&self, id: u128, spans: &[Span]) -> Result<Payload> {
        object::read(self.contents(), id, spans)
    }

    /// How full it is. The free space of the file system counts as the store's.
    pub fn statfs(&self) -> Result<Statfs> {
        let state = self.contents().state()?;
        let (capacity, used, tree) = (state.capacity, state.used(), state.below.tree.clone());
        drop(state);
        let room = tree.map_or(Ok(0), |tree| tree.volume.disk.room())?;
        Ok(Statfs::new(capacity.saturating_add(room), used))
    }

    /// Makes all of `transaction` visible at once, or fails and changes nothing.
    ///
    /// A full store refuses it with `ENOSPC`, unless it only removes or is essential.
    pub fn apply(&self, transaction: Transaction) -> Result<Sequence> {
        let _turn = self.writer.lock();
        self.health()?;
        match self.contents().state()?.phase {
            Phase::Open => {}
            Phase::ReadOnly => return Err(EACCES),
            Phase::Closing | Phase::Closed => return Err(ESHUTDOWN),
        }
        let staged = staging::stage(self.contents(), transaction)?;
        let mut state = admission::admit(self.contents(), &staged)?;
        let sequence = Sequence(state.applied.0.checked_add(1).ok_or(EFBIG)?);
        let is_in_memory = state.below.tree.is_none();
        state.active.absorb(&staged.layer, is_in_memory)?;
        state.applied = sequence;
        if is_in_memory {
            drop(state);
            self.shared.progress.update(|progress| progress.committed = sequence);
            return Ok(sequence);
        }
        // One half can fill while the other is being written.
        let is_half_full = state.active.usage().in_memory() >= self.params.max_uncommitted() / 2;
        let due = if is_half_full { now() } else { now() + self.params.commit_interval() };
        if due < state.commit_at {
            state.commit_at = due;
            state.notify();
        }
        Ok(sequence)
    }

    /// Waits while too much is uncommitted, or while a commit may free space on a full disk.
    /// Whoever applies transactions on behalf of clients waits here first.
    pub async fn until_room(&self) -> Result {
        let ahead = self.applied();
        let check = |progress: &mut Progress| {
            let state = self.contents().0.lock();
            let must_wait = state.uncommitted_bytes() >= self.params.max_uncommitted()
                || (progress.committed < ahead && admission::is_nearly_full(&state));
            drop(state);
            if must_wait && progress.health.is_ok() {
                self.request_commit();
                return None;
            }
            Some(progress.health)
        };
        self.shared.progress.wait_for(check).await
    }

    /// The last transaction that was applied.
    pub fn applied(&self) -> Sequence {
        self.contents().0.lock().applied
    }

    /// The last transaction that is durable, as are all before it.
    pub fn committed(&self) -> Sequence {
        self.shared.progress.lock().committed
    }

    /// Has all that was applied so far committed without the usual delay.
    pub fn request_commit(&self) {
        let mut state = self.contents().0.lock();
        if state.commit_at != Instant::NEVER && state.commit_at > now() {
            state.commit_at = now();
            state.notify();
        }
    }

    /// Waits until `sequence` is durable, without hastening that. Fails if it never will be.
    pub async fn until_committed(&self, sequence: Sequence) -> Result {
        match sequence.0.checked_sub(1) {
            Some(previous) => self.next_commit(Sequence(previous)).await.map(drop),
            None => Ok(()),
        }
    }

    /// Waits until [`Self::committed`] is past `seen`, and returns it.
    pub async fn next_commit(&self, seen: Sequence) -> Result<Sequence> {
        let check = |&mut Progress { committed, health }: &mut Progress| match health {
            _ if committed > seen => Some(Ok(committed)),
            Err(error) => Some(Err(error)),
            Ok(()) => None,
        };
        self.shared.progress.wait_for(check).await
    }

    /// `EIO` once a commit has failed, after which none will succeed.
    pub fn health(&self) -> Result {
        self.shared.progress.lock().health
    }
}
