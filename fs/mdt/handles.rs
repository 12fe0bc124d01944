// SPDX-License-Identifier: GPL-2.0

//! The records of open files. An unlinked file, an orphan, lives for as long as it has one.

use crate::{
    destroyer,
    tables::{has_any, joined, key_of, scan_within, Tables, HANDLES, OPENERS},
    Metadata,
};
use libcfs::prelude::*;
use obdclass::Handle;
use osd::{Record, Store, Transaction};
use ptlrpc::{wire::mds::Fid, Target};
use tgt::Storage;
use zerocopy::{FromBytes, IntoBytes};

#[derive(Clone, Copy)]
pub(crate) struct OpenHandle {
    pub(crate) export: Handle,
    pub(crate) handle: Handle,
}

impl OpenHandle {
    fn key(self) -> [u8; 16] {
        ((u128::from(self.export.0) << 64) | u128::from(self.handle.0)).to_be_bytes()
    }

    fn of(record: Result<Record>) -> Result<Self> {
        let key = u128::from_be_bytes(record?.key[..].try_into().or(Err(EIO))?);
        Ok(Self { export: Handle((key >> 64) as u64), handle: Handle(key as u64) })
    }

    fn opener_key(self, file: Fid) -> Result<Vec<u8>> {
        joined(&[&key_of(file), &self.key()])
    }

    pub(crate) fn put(self, store: &Store, transaction: &mut Transaction, file: Fid) -> Result {
        // A replay chooses its handle.
        if store.get(HANDLES, &self.key())?.is_some() {
            return Err(EPROTO);
        }
        transaction.put(HANDLES, &self.key(), file.as_bytes())?;
        transaction.put(OPENERS, &self.opener_key(file)?, b"")
    }

    /// Removes it, and with the last of an orphan that too.
    pub(crate) fn close(self, tables: &Tables, transaction: &mut Transaction) -> Result {
        let file = tables.store().get(HANDLES, &self.key())?.ok_or(EBADF)?;
        let file = Fid::read_from_bytes(&file).or(Err(EIO))?;
        transaction.mark_essential();
        transaction.delete(HANDLES, &self.key())?;
        transaction.delete(OPENERS, &self.opener_key(file)?)?;
        let Some(orphan) = tables.find(file)?.filter(|it| it.attributes.links == 0) else {
            return Ok(());
        };
        let prefix = key_of(file);
        let openers = scan_within(tables.store(), OPENERS, &prefix, &prefix).take(2);
        if openers.try_vec_of_results()?.len() == 1 {
            Storage::drop_version(transaction, file.number())?;
            destroyer::discard(transaction, &orphan)?;
        }
        Ok(())
    }

    fn close_for_client(self, metadata: &Metadata) -> Result {
        let (_turn, mut transaction) = (metadata.turn.lock(), Transaction::new());
        match self.close(&metadata.tables, &mut transaction) {
            // The end of a recovery and a departure may both come across it.
            Err(EBADF) => Ok(()),
            closed => closed.and_then(|()| metadata.tables.store().apply(transaction)).map(drop),
        }
    }
}

pub(crate) fn is_open(store: &Store, file: Fid) -> Result<bool> {
    has_any(store, OPENERS, &key_of(file))
}

pub(crate) fn is_open_by(store: &Store, file: Fid, export: Handle) -> Result<bool> {
    has_any(store, OPENERS, &joined(&[&key_of(file), &export.0.to_be_bytes()])?)
}

pub(crate) fn close_all_of(metadata: &Metadata, export: Handle) -> Result {
    let prefix = export.0.to_be_bytes();
    let mut records = scan_within(metadata.tables.store(), HANDLES, &prefix, &prefix);
    records.try_for_each(|record| OpenHandle::of(record)?.close_for_client(metadata))
}

/// Closes the files of clients whose departure was committed, but not what followed from it.
pub(crate) fn close_ownerless(metadata: &Metadata, target: &Target) -> Result {
    let known = target.known_exports()?;
    for record in metadata.tables.store().scan(HANDLES, b"") {
        let open = OpenHandle::of(record)?;
        if known.binary_search(&open.export).is_err() {
            open.close_for_client(metadata)?;
        }
    }
    Ok(())
}
