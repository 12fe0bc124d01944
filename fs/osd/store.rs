// SPDX-License-Identifier: GPL-2.0

//! A store, as a target sees it.

use crate::{
    contents::Contents,
    key::{Key, Table, TABLE_PREFIX},
    layer::Layer,
    object::{self, ObjectInfo, Span},
    space::{self, Statfs},
    staging,
    transaction::Transaction,
};
use core::iter;
use libcfs::{payload::Payload, prelude::*};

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
    contents: Contents,
    /// Transactions read what they change, so they take turns.
    writer: Mutex<()>,
    capacity: u64,
    progress: Monitor<(Sequence, Result)>,
}

impl Store {
    /// A store that holds about `capacity` bytes until it is dropped. A transaction counts as
    /// committed as soon as it is applied.
    pub fn in_memory(capacity: u64) -> Result<Self> {
        Ok(Self {
            contents: Contents(new_mutex!((Layer::default(), Sequence(0)))?),
            writer: new_mutex!(())?,
            capacity: capacity.saturating_add(space::reserve(capacity)),
            progress: new_monitor!((Sequence(0), Ok(())))?,
        })
    }

    /// Opens the store of `target` in the file `path`, and creates it if the file is absent or
    /// empty. A refusal is logged with its reason and leaves the file as it was.
    pub fn open(path: &str, target: &str) -> Result<Self> {
        Err(refuse!(EOPNOTSUPP, "{target}: {path}: stores can only be in memory"))
    }

    /// Commits all that was applied and lets go of the file. From then on everything fails with
    /// `ESHUTDOWN`. Tasks never call this. Dropping a store without it is like a crash.
    pub fn close(&self) -> Result {
        self.progress.update(|progress| progress.1 = Err(ESHUTDOWN));
        Ok(())
    }

    /// The value of a record.
    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let value = self.contents.get(&Key::record(table, key)?)?;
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
        while let Some(key) = self.contents.candidate(&from)?.filter(|key| key < end) {
            if let Some(value) = self.contents.get(&key)? {
                let name = Vec::from_slice(key.get(TABLE_PREFIX..).ok_or(EIO)?)?;
                return Ok(Some((key, Record { key: name, value: Vec::from_slice(&value)? })));
            }
            from = key.successor()?;
        }
        Ok(None)
    }

    /// The size of an object, if it exists.
    pub fn object(&self, id: u128) -> Result<Option<ObjectInfo>> {
        ObjectInfo::decode(self.contents.get(&Key::object(id))?)
    }

    /// The bytes of `spans` one after the other, each up to the end of the object. Holes read as
    /// zeros, and an object that does not exist as empty.
    pub fn read(&self, id: u128, spans: &[Span]) -> Result<Payload> {
        object::read(&self.contents, id, spans)
    }

    /// How full it is.
    pub fn statfs(&self) -> Result<Statfs> {
        Ok(Statfs::new(self.capacity, self.contents.0.lock().0.usage().in_memory()))
    }

    /// Makes all of `transaction` visible at once, or fails and changes nothing.
    pub fn apply(&self, transaction: Transaction) -> Result<Sequence> {
        let _turn = self.writer.lock();
        self.health()?;
        let may_use_reserve = transaction.may_use_reserve();
        let staged = staging::stage(&self.contents, transaction.operations)?;
        let mut state = self.contents.0.lock();
        let used = state.0.usage_with(&staged).in_memory();
        let reserve = if may_use_reserve { 0 } else { space::reserve(used) };
        if used > state.0.usage().in_memory() && used + reserve > self.capacity {
            return Err(ENOSPC);
        }
        state.0.absorb(&staged, true)?;
        state.1 .0 += 1;
        self.progress.update(|progress| progress.0 = state.1);
        Ok(state.1)
    }

    /// Waits while too much is uncommitted, or while a commit may free space on a full disk.
    /// Whoever applies transactions on behalf of clients waits here first.
    pub async fn until_room(&self) -> Result {
        self.health()
    }

    /// The last transaction that was applied.
    pub fn applied(&self) -> Sequence {
        self.contents.0.lock().1
    }

    /// The last transaction that is durable, as are all before it.
    pub fn committed(&self) -> Sequence {
        self.progress.lock().0
    }

    /// Has all that was applied so far committed without the usual delay.
    pub fn request_commit(&self) {}

    /// Waits until `sequence` is durable, without hastening that. Fails if it never will be.
    pub async fn until_committed(&self, sequence: Sequence) -> Result {
        self.next_commit(Sequence(sequence.0.saturating_sub(1))).await.map(drop)
    }

    /// Waits until [`Self::committed`] is past `seen`, and returns it.
    pub async fn next_commit(&self, seen: Sequence) -> Result<Sequence> {
        let check = |&mut (committed, health): &mut (Sequence, Result)| match health {
            _ if committed > seen => Some(Ok(committed)),
            Err(error) => Some(Err(error)),
            Ok(()) => None,
        };
        self.progress.wait_for(check).await
    }

    /// `EIO` once a commit has failed, after which none will succeed.
    pub fn health(&self) -> Result {
        self.progress.lock().1
    }
}
