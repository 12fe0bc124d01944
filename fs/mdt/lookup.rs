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
        intent::{flags, Lookup, Open, Outcome, Subject},
        mode, Credentials, Fid,
    },
    Incoming, Response,
};
use zerocopy::FromBytes;

pub(crate) fn resolve(tables: &Tables, who: &Credentials, subject: Subject<'_>) -> Result<Fid> {
    match subject {
        Subject::Fid(fid) => Ok(fid),
        Subject::Name(place) => {
            who.may(mode::EXECUTE, &tables.directory(place.directory)?.attributes)?;
            tables.child(place)?.ok_or(ENOENT)
        }
    }
}

fn bits_for(wants_all: bool) -> u64 {
    bits::LOOKUP | bits::PERMISSIONS | if wants_all { bits::UPDATE | bits::LAYOUT } else { 0 }
}

/// The directory needs no lock: whoever takes a name from a file locks the file.
pub(crate) async fn serve(
    target: &MetadataTarget,
    request: &Incoming,
    enqueue: &Enqueue<'_>,
    lookup: &Lookup<'_>,
) -> Result<Response> {
    let tables = &target.backend.tables;
    let claim = Claim::on_bits(Mode::ProtectedRead, bits_for(lookup.wants_all));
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

/// The `plain` answer to `open`, with a lock if it has made a file that the client wants to cache.
pub(crate) fn lock_new_file(
    target: &MetadataTarget,
    request: &Incoming,
    enqueue: &Enqueue<'_>,
    open: &Open<'_>,
    plain: Response,
) -> Response {
    let is_wanted = enqueue.wanted.claim.bits() & bits::UPDATE != 0
        && open.has(flags::CREATE)
        && !request.is_replay()
        && request.export().is_ok_and(|export| export.has_extensions());
    let locked = || -> Result<Response> {
        let (tables, place) = (&target.backend.tables, open.place.ok_or(ENOENT)?);
        let claim = Claim::on_bits(Mode::ProtectedRead, bits_for(true));
        let lock = Namespace::try_lock(&target.locks, open.fid.into(), claim)?;
        // Others could change the file until it was locked, so all is read again.
        (tables.child(place)? == Some(open.fid)).then_some(()).ok_or(ENOENT)?;
        let inode = tables.inode(open.fid)?;
        let (outcome, handle) = (outcome_in(&plain)?, Open::handle_in(plain.segments())?);
        outcome.has_created().then_some(()).ok_or(EEXIST)?;
        let (lock, opened) =
            (intent_reply(enqueue.hand_over(lock)?, outcome)?, (&inode.attributes, handle));
        let mut response = Response::new(Open::reply(lock, Some(opened), inode.layout())?);
        (response.transno, response.versions) = (plain.transno, plain.versions);
        Ok(response)
    };
    is_wanted.then(locked).and_then(Result::ok).unwrap_or(plain)
}

fn outcome_in(response: &Response) -> Result<Outcome> {
    let lock = response.segments().iter().next().ok_or(EINVAL)?;
    let lock = LockReply::read_from_bytes(lock).or(Err(EINVAL))?;
    Ok(Outcome(lock.intent_results.map(|word| word.get())))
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
