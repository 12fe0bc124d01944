// SPDX-License-Identifier: GPL-2.0

//! Destroying the objects of files that are gone.
//!
//! They are listed in the transaction that removes the file, destroyed once that is committed,
//! and struck off after that. A crash at any point only has some destroyed again.

use crate::tables::{joined, scan_within, StoredInode, DOOMED};
use libcfs::{future::boxed_with, prelude::*, time::sleep};
use osd::{Record, Transaction};
use ptlrpc::wire::{mds::Layout, ost::ObjectId};
use tgt::Storage;

const BATCH: usize = 256;
const PAUSE_AFTER_ERROR: Duration = seconds(5);

fn key(target: u32, object: ObjectId) -> Result<Vec<u8>> {
    joined(&[&target.to_be_bytes(), object.0.map(u64::to_be_bytes).as_flattened()])
}

fn object_in(record: Result<Record>) -> Result<ObjectId> {
    let words = u128::from_be_bytes(*record?.key.last_chunk().ok_or(EIO)?);
    Ok(ObjectId([(words >> 64) as u64, words as u64]))
}

/// Removes `inode`, and lists its objects.
pub(crate) fn discard(transaction: &mut Transaction, inode: &StoredInode) -> Result {
    if !inode.layout().is_empty() {
        for stripe in Layout::decode(inode.layout()).or(Err(EIO))?.stripes {
            transaction.put(DOOMED, &key(stripe.target(), stripe.object())?, b"")?;
        }
    }
    inode.delete(transaction)
}

/// The task for the object target with the index `target`. It ends with its client or its store.
pub(crate) async fn run(storage: Arc<Storage>, target: u32, client: osc::Client) {
    while storage.store.health().is_ok() {
        match destroy_some(&storage, target, &client).await {
            Ok(()) => {}
            Err(ESHUTDOWN) => return,
            Err(error) => {
                warn!("mdt: cannot destroy objects on OST{target:04x}, will retry: {error}");
                sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}

async fn destroy_some(storage: &Storage, target: u32, client: &osc::Client) -> Result {
    let (store, prefix) = (&storage.store, target.to_be_bytes());
    let seen = store.committed();
    let listed = scan_within(store, DOOMED, &prefix, &prefix).take(BATCH);
    let objects = listed.map(object_in).try_vec_of_results()?;
    match objects.len() {
        0 => return store.next_commit(seen).await.map(drop),
        // Waiting for the usual commit would let the list grow faster than it is worked off.
        BATCH => storage.sync().await?,
        _ => store.until_committed(store.applied()).await?,
    }
    boxed_with(|| client.destroy(&objects))?.await?;
    let mut transaction = Transaction::new();
    objects.iter().try_for_each(|&object| transaction.delete(DOOMED, &key(target, object)?))?;
    store.apply(transaction).map(drop)
}
