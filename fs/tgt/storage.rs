// SPDX-License-Identifier: GPL-2.0

//! A target's store, with the numbering of its changes.

use crate::{
    records::{self, Header, FORMAT, HEADER, VERSIONS},
    sharing::Sharing,
};
use libcfs::{collections::Deque, param::Spec, prelude::*};
use obdclass::Uuid;
use osd::{Sequence, Store, Transaction, BLOCK_SIZE, MAX_OBJECT_SIZE};
use ptlrpc::{
    wire::mds::{query::Statfs, MAX_NAME},
    History, Remembered,
};
use zerocopy::IntoBytes;

/// About what a store sets aside for an inode with its name and its version, or for an empty object.
const BYTES_PER_FILE: u64 = 2048;

libcfs::tunables! {
    /// The settings of one target.
    pub(crate) struct Settings {
        /// Commit before answering a change that builds on another client's uncommitted one.
        commit_on_sharing = Spec::number(1, 0, 1);
    }
}

/// What changes take turns at.
pub(crate) struct Order {
    pub(crate) last_transno: u64,
    pub(crate) sharing: Sharing,
}

pub(crate) struct Commits {
    /// The changes that were not known to be durable when last asked, in order.
    pub(crate) pending: Deque<(Sequence, u64)>,
    transno: u64,
}

/// Where a target keeps things.
pub struct Storage {
    /// For reading, and for transactions that no client waits for or could replay.
    pub store: Store,
    /// Without this nothing is replayed, so no replies or versions are stored.
    pub(crate) is_durable: bool,
    pub(crate) settings: Arc<Settings>,
    /// Locked before an export's session, which is locked before `commits`.
    pub(crate) order: Mutex<Order>,
    pub(crate) commits: Mutex<Commits>,
}

impl Storage {
    pub(crate) fn in_memory(capacity: u64) -> Result<Arc<Self>> {
        Self::new(Store::in_memory(capacity)?, false, 1, 0)
    }

    /// Opens the store at `path`. The history may be acted on once the store has committed.
    pub(crate) fn open(path: &str, uuid: Uuid, kind: &str) -> Result<(Arc<Self>, History)> {
        let (name, store) = (uuid.short(), Store::open(path, uuid.short())?);
        let refused =
            |error, why: &str| refuse!(error, "{name}: cannot use the store {path}: {why}");
        let unreadable = |error| refused(error, "its records cannot be read");
        let mut header = Header::new(uuid, kind);
        let earlier = Header::read(&store).map_err(unreadable)?.unwrap_or(header);
        if earlier.format.get() > FORMAT {
            return Err(refused(EPROTO, "a newer release has written it"));
        }
        if earlier.kind != header.kind {
            return Err(refused(EINVAL, "it belongs to another kind of target"));
        }
        let remember = |record: Result<ptlrpc::ClientRecord>| {
            record.and_then(|record| {
                Ok(Remembered { record, replies: records::replies(&store, record.export)? })
            })
        };
        let clients =
            records::clients(&store).map(remember).try_vec_of_results().map_err(unreadable)?;
        let transnos = clients.iter().flat_map(|it| &it.replies).map(|it| it.response.transno);
        let committed = transnos.max().unwrap_or(0);

        let instance = earlier.instance.get().checked_add(1).ok_or(EOVERFLOW)?;
        header.instance.set(instance);
        let mut transaction = Transaction::new();
        transaction.mark_essential();
        transaction.put(HEADER, b"", header.as_bytes())?;
        let this = Self::new(store, true, instance, committed)?;
        event!("target.started target={name} sequence={}", this.store.committed().0);
        this.store.apply(transaction)?;
        Ok((this.clone(), History { instance, ledger: this, clients }))
    }

    fn new(store: Store, is_durable: bool, instance: u32, committed: u64) -> Result<Arc<Self>> {
        let order = Order { last_transno: u64::from(instance) << 32, sharing: Sharing::default() };
        new_arc(Self {
            store,
            is_durable,
            settings: new_arc(Settings::new())?,
            order: new_mutex!(order)?,
            commits: new_mutex!(Commits { pending: Deque::new(), transno: committed })?,
        })
    }

    /// Each start numbers its changes from a multiple of 2³² on. Half-way to the next, this takes
    /// that one from the next start, which is durable long before it is needed.
    pub(crate) fn reserve_ahead(&self, transno: u64, transaction: &mut Transaction) -> Result {
        if transno as u32 != 1 << 31 {
            return Ok(());
        }
        let mut header = Header::read(&self.store)?.ok_or(EIO)?;
        header.instance.set(((transno >> 32) + 1).try_into().or(Err(EOVERFLOW))?);
        transaction.put(HEADER, b"", header.as_bytes())
    }

    /// Waits until all that has been applied so far is durable.
    pub async fn sync(&self) -> Result {
        self.hasten(self.store.applied()).await
    }

    pub(crate) async fn hasten(&self, sequence: Sequence) -> Result {
        if self.store.committed() < sequence {
            self.store.request_commit();
        }
        self.store.until_committed(sequence).await
    }

    /// How full it is.
    pub fn statfs(&self) -> Result<Statfs> {
        let (bytes, block, mut reply) =
            (self.store.statfs()?, BLOCK_SIZE as u64, Statfs::default());
        reply.blocks.set(bytes.total / block);
        reply.free_blocks.set(bytes.free / block);
        reply.available_blocks.set(bytes.available / block);
        reply.files.set(bytes.total / BYTES_PER_FILE);
        reply.free_files.set(bytes.available / BYTES_PER_FILE);
        reply.block_size.set(BLOCK_SIZE as u32);
        reply.max_name.set(MAX_NAME as u32);
        reply.max_bytes.set(MAX_OBJECT_SIZE);
        Ok(reply)
    }

    /// The transno of the latest change to `object`, or 0.
    pub fn version(&self, object: u128) -> Result<u64> {
        let Some(value) = self.store.get(VERSIONS, &object.to_be_bytes())? else { return Ok(0) };
        value[..].try_into().map(u64::from_le_bytes).or(Err(EIO))
    }

    /// Drops the version of an object that `transaction` removes without a [`Change`](crate::Change).
    pub fn drop_version(transaction: &mut Transaction, object: u128) -> Result {
        transaction.delete(VERSIONS, &object.to_be_bytes())
    }

    /// The highest transno that is durable.
    pub fn committed(&self) -> u64 {
        let (sequence, mut commits) = (self.store.committed(), self.commits.lock());
        while let Some(&(_, transno)) = commits.pending.front().filter(|it| it.0 <= sequence) {
            commits.transno = commits.transno.max(transno);
            commits.pending.pop_front();
        }
        commits.transno
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use libcfs::{
        host::{ModuleInfo, World},
        task::block_on,
    };

    static MODULES: &[&ModuleInfo] = &[&osd::MODULE];

    #[test]
    fn a_start_numbers_from_beyond_what_the_one_before_can_have_reached() {
        let world = World::new(0, MODULES);
        let machine = world.add_machine(&[]);
        machine.modprobe("osd").unwrap();
        let first_before_reaching = |transno| {
            let uuid = Uuid::of_target("lustre-OST0000").unwrap();
            let (storage, _) = Storage::open("/srv/lustre/store", uuid, "obdfilter").unwrap();
            let (first, mut transaction) = (storage.order.lock().last_transno, Transaction::new());
            storage.reserve_ahead(transno, &mut transaction).unwrap();
            storage.store.apply(transaction).unwrap();
            block_on(async move { storage.sync().await }).unwrap().unwrap();
            first >> 32
        };
        let reached = [(1 << 32) + 1, (2 << 32) + (1 << 31), 0];
        assert_eq!(reached.map(|it| machine.enter(|| first_before_reaching(it))), [1, 2, 4]);
    }
}
