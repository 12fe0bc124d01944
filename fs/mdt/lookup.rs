// SPDX-License-Identifier: GPL-2.0

//! Finding a file, and giving the client a lock to cache what it is told.

use crate::{
    handler::{intent_reply, without_lock},
    tables::Tables,
    MetadataTarget,
};
use ldlm::{bits, wire::LockReply, Claim, Enqueue, Mode, Namespace};
use libcfs::prelude::*;
use ptlrpc::{
    wire::mds::{
        intent::{Lookup, Outcome, Subject},
        mode, Credentials, Fid,
    },
    Incoming, Response,
};

pub(crate) fn resolve(tables: &Tables, who: &Credentials, subject: Subject<'_>) -> Result<Fid> {
    match subject {
        Subject::Fid(fid) => Ok(fid),
        Subject::Name(place) => {
            who.may(mode::EXECUTE, &tables.directory(place.directory)?.attributes)?;
            tables.child(place)?.ok_or(ENOENT)
        }
    }
}

/// The directory needs no lock: whoever takes a name from a file locks the file.
pub(crate) async fn serve(
    target: &MetadataTarget,
    request: &Incoming,
    enqueue: &Enqueue<'_>,
    lookup: &Lookup<'_>,
) -> Result<Response> {
    let tables = &target.backend.tables;
    let more = if lookup.wants_all { bits::UPDATE | bits::LAYOUT } else { 0 };
    let claim = Claim::on_bits(Mode::ProtectedRead, bits::LOOKUP | bits::PERMISSIONS | more);
    loop {
        let fid = resolve(tables, &lookup.who, lookup.subject)?;
        let lock = Namespace::lock(&target.locks, request, fid.into(), claim).await?;
        if resolve(tables, &lookup.who, lookup.subject)? != fid {
            continue;
        }
        let inode = tables.inode(fid)?;
        let reply = |lock| {
            Lookup::reply(
                intent_reply(lock, Outcome::FOUND)?,
                Some(&inode.attributes),
                inode.layout(),
            )
        };
        // The close that ends an orphan calls no lock back.
        if inode.attributes.links == 0 {
            return without_lock(reply(LockReply::default()));
        }
        return reply(enqueue.hand_over(lock)?).map(Response::new);
    }
}

/// Gives the client a file's layout, and a lock on that. An orphan has one too, as it is still used.
pub(crate) async fn serve_layout(
    target: &MetadataTarget,
    request: &Incoming,
    enqueue: &Enqueue<'_>,
) -> Result<Response> {
    let (resource, claim) =
        (enqueue.wanted.resource, Claim::on_bits(Mode::ConcurrentRead, bits::LAYOUT));
    let lock = Namespace::lock(&target.locks, request, resource, claim).await?;
    let inode = target.backend.tables.inode(Fid::from_words([resource.0[0], resource.0[1]]))?;
    intent_reply(enqueue.hand_over(lock)?, Outcome::FOUND)?.and(inode.layout()).map(Response::new)
}
