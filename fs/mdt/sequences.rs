// SPDX-License-Identifier: GPL-2.0

//! Giving each client a sequence of FIDs that no other has had, whatever crashes come between.

use crate::tables::STATE;
use libcfs::prelude::*;
use osd::{Store, Transaction};
use ptlrpc::wire::mds::Fid;
use tgt::Storage;

const LIMIT: &[u8] = b"sequence limit";
/// Sequences that one commit sets aside. A restart wastes the rest of them.
const BATCH: u64 = 4096;

struct Supply {
    next: u64,
    limit: u64,
    /// The transaction that has stored `limit`.
    stored_by: osd::Sequence,
}

pub(crate) struct Sequences(Mutex<Supply>);

impl Sequences {
    pub(crate) fn open(store: &Store) -> Result<Self> {
        let decode = |value: Vec<u8>| value[..].try_into().map(u64::from_le_bytes).or(Err(EIO));
        let limit = store.get(STATE, LIMIT)?.map_or(Ok(Fid::FIRST_SEQUENCE), decode)?;
        new_mutex!(Supply { next: limit, limit, stored_by: osd::Sequence(0) }).map(Self)
    }

    pub(crate) async fn allocate(&self, storage: &Storage) -> Result<u64> {
        let (sequence, stored_by) = self.take(&storage.store)?;
        if storage.store.committed() < stored_by {
            storage.sync().await?;
        }
        Ok(sequence)
    }

    fn take(&self, store: &Store) -> Result<(u64, osd::Sequence)> {
        let mut supply = self.0.lock();
        if supply.next == supply.limit {
            let (limit, mut transaction) =
                (supply.limit.checked_add(BATCH).ok_or(ENOSPC)?, Transaction::new());
            transaction.mark_essential();
            transaction.put(STATE, LIMIT, &limit.to_le_bytes())?;
            (supply.stored_by, supply.limit) = (store.apply(transaction)?, limit);
        }
        supply.next += 1;
        Ok((supply.next - 1, supply.stored_by))
    }

    /// Whether `fid` may be from a client's sequence.
    pub(crate) fn has_given_out(&self, fid: Fid) -> bool {
        let [sequence, object] = fid.words();
        (Fid::FIRST_SEQUENCE..self.0.lock().next).contains(&sequence)
            && (1..=u32::MAX.into()).contains(&object)
    }
}
