// SPDX-License-Identifier: GPL-2.0

//! Keeping the records of a target's clients in its store.

use crate::{
    records::{self, CLIENTS, REPLIES},
    Storage,
};
use libcfs::{
    future::{boxed, BoxFuture},
    prelude::*,
};
use osd::Transaction;
use ptlrpc::{ClientRecord, Ledger, SavedReply};

fn essential() -> Transaction {
    let mut transaction = Transaction::new();
    transaction.mark_essential();
    transaction
}

impl Storage {
    fn stored_record(&self, like: &ClientRecord) -> Result<Option<ClientRecord>> {
        let key = like.client.as_str().as_bytes();
        self.store.get(CLIENTS, key)?.map(|value| records::decode_client(key, &value)).transpose()
    }
}

impl Ledger for Storage {
    fn save(&self, record: &ClientRecord) -> Result {
        // The erasure of an evicted client of the same name may have failed so far.
        if let Some(old) = self.stored_record(record)?.filter(|old| old.export != record.export) {
            self.erase(&old)?;
        }
        let mut transaction = essential();
        let value = records::encode_client(record)?;
        transaction.put(CLIENTS, record.client.as_str().as_bytes(), &value)?;
        self.store.apply(transaction).map(drop)
    }

    fn erase(&self, record: &ClientRecord) -> Result {
        if self.stored_record(record)?.is_none_or(|stored| stored.export != record.export) {
            return Ok(());
        }
        let mut transaction = essential();
        transaction.delete(CLIENTS, record.client.as_str().as_bytes())?;
        for reply in self.replies(record)? {
            transaction.delete(REPLIES, &records::reply_key(record.export, reply.tag))?;
        }
        self.store.apply(transaction).map(drop)
    }

    fn replies(&self, record: &ClientRecord) -> Result<Vec<SavedReply>> {
        records::replies(&self.store, record.export)
    }

    fn commit(&self) -> Result<BoxFuture<'_, Result>> {
        boxed(self.sync())
    }

    fn committed_transno(&self) -> u64 {
        self.committed()
    }

    fn is_healthy(&self) -> bool {
        self.store.health().is_ok()
    }
}
