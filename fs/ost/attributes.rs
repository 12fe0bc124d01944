// SPDX-License-Identifier: GPL-2.0

//! The size and the times of an object. Clients say what the times are, as a write may reach the
//! target long after it was made.

use crate::ObjectTarget;
use core::future::Future;
use ldlm::wire::ValueBlock;
use libcfs::prelude::*;
use osd::{Sequence, Store, Table, Transaction, BLOCK_SIZE};
use ptlrpc::{
    wire::{
        ost::{Attributes, Times},
        Opcode,
    },
    Incoming, Response,
};
use tgt::{records::FIRST_OWN_TABLE, Change};
use zerocopy::{little_endian::I64, FromBytes, IntoBytes};

/// By object: its mtime, atime and ctime.
const TIMES: Table = Table(FIRST_OWN_TABLE);
const SECTOR: usize = 512;

fn stored_times(store: &Store, object: u128) -> Result<[I64; 3]> {
    let value = store.get(TIMES, &object.to_be_bytes())?;
    value.map_or(Ok(Default::default()), |value| FromBytes::read_from_bytes(&value).or(Err(EIO)))
}

/// An object that has not been written is empty, and its times are 0.
pub(crate) fn read(store: &Store, object: u128) -> Result<ValueBlock> {
    let info = store.object(object)?.unwrap_or_default();
    let mut value = ValueBlock::new(info.size, info.blocks * (BLOCK_SIZE / SECTOR) as u64);
    [value.mtime, value.atime, value.ctime] = stored_times(store, object)?;
    Ok(value)
}

/// As [`Change::apply`], and gives the object the times that `request` has, if any.
pub(crate) fn apply_with_times<'a>(
    target: &ObjectTarget,
    request: &Incoming,
    mut change: Change<'a>,
    response: Response,
    applied: impl FnOnce(Sequence),
) -> Result<impl Future<Output = Result<Response>> + Send + 'a> {
    let wanted: Attributes = request.message.field(0)?;
    let (object, times) = (wanted.object().number(), wanted.times());
    let has_times = times != Times::default() && request.opcode() != Opcode::OST_DESTROY;
    let _turn = has_times.then(|| target.backend.times_turn.lock());
    if has_times {
        let old @ [mtime, atime, ctime] = stored_times(&target.storage.store, object)?;
        let new = [(times.mtime, mtime), (times.atime, atime), (times.ctime, ctime)]
            .map(|(new, old)| new.map_or(old, I64::new));
        // These two may come after a change that was made later.
        let may_be_stale = request.opcode() == Opcode::OST_WRITE || request.is_replay();
        let is_stale = may_be_stale && times.ctime.is_some_and(|time| time < ctime.get());
        if new != old && !is_stale {
            change.transaction.put(TIMES, &object.to_be_bytes(), new.as_bytes())?;
        }
    }
    change.apply(response, applied)
}

pub(crate) fn remove_times(transaction: &mut Transaction, object: u128) -> Result {
    transaction.delete(TIMES, &object.to_be_bytes())
}
