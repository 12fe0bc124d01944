// SPDX-License-Identifier: GPL-2.0

//! Reads and writes. For a client without a lock the target takes one, but only for the step in the
//! store: the data moves before or after, so that such clients do not wait for each other's.

use crate::{attributes, ObjectTarget, MAX_REQUEST};
use ldlm::{Claim, Extent, LocalLock, Mode, Namespace};
use libcfs::{
    checksum::Checksum,
    payload::{Buffer, Payload},
    prelude::*,
    sync::{Permit, Semaphore},
};
use osd::Span;
use ptlrpc::{
    wire::{
        ost::{Attributes, IoExtent, IoFlags, IoRequest, BULK_PORTAL},
        Segments,
    },
    Incoming, Response,
};
use tgt::Change;
use zerocopy::little_endian::U32;

pub(crate) fn extent_of(io: &IoRequest<'_>) -> Extent {
    let (start, end) = io.span();
    Extent { start, end }
}

pub(crate) async fn read(
    target: &ObjectTarget,
    request: &Incoming,
    transfers: &Semaphore,
) -> Result<Response> {
    let io = IoRequest::decode(&request.message)?;
    let lock = lock_for(target, request, &io, Mode::ProtectedRead).await?;
    let _room = room_for(&io, transfers).await;
    let spans =
        io.extents.iter().map(|it| Span { offset: it.offset.get(), len: it.len.get() as usize });
    let data = target.storage.store.read(io.object.number(), &spans.try_vec()?)?;
    drop(lock);
    let len = data.len();
    let (mut reply, _) = account(target, request, &[])?;
    if let Some((kind, _)) = request.message.field::<Attributes>(0)?.checksum()? {
        reply = reply.with_checksum(kind, kind.of(&data));
    }
    let response = Response::new(Segments::of(&reply)?.and(b"")?);
    // Lustre's clients wait for a transfer even if it has no bytes.
    if len > 0 || !request.export()?.has_extensions() {
        request.send_bulk(BULK_PORTAL, data).await?;
    }
    Ok(response.with_count(len))
}

pub(crate) async fn write(
    target: &ObjectTarget,
    request: &Incoming,
    transfers: &Semaphore,
) -> Result<Response> {
    let io = IoRequest::decode(&request.message)?;
    // A large write waits for its lock without its data, whose room the lock's holder may need.
    let early_lock = match is_large(&io) {
        true => lock_for(target, request, &io, Mode::ProtectedWrite).await?,
        false => None,
    };
    let room = room_for(&io, transfers).await;
    let data = match io.inline_data(&request.message)? {
        Some(bytes) => in_pages(bytes)?,
        None => request.fetch_bulk(BULK_PORTAL, io.data_len()).await?,
    };
    let checksum = verify(request, &io, &data)?;
    let lock = match early_lock {
        None => lock_for(target, request, &io, Mode::ProtectedWrite).await?,
        lock => lock,
    };

    let (mut change, mut position) = (Change::begin(&target.storage, request).await?, 0);
    for extent in io.extents {
        let len = extent.len.get() as usize;
        change.transaction.write(
            io.object.number(),
            extent.offset.get(),
            data.slice(position, len),
        )?;
        position += len;
    }
    change.writes(io.object.number())?;
    // Only with this flag does a client keep its pages as they are, for a replay.
    let is_replayable = io.extents.iter().all(|extent| extent.has(IoFlags::ASYNC));
    if io.is_without_lock() || !(is_replayable || request.is_replay()) {
        change.make_synchronous();
    }
    let (reply, was_promised) = account(target, request, io.extents)?;
    if was_promised {
        change.transaction.mark_essential();
    }
    let reply = checksum.map_or(reply, |(kind, sum)| reply.with_checksum(kind, sum));
    let statuses = Vec::filled(U32::ZERO, io.extents.len())?;
    let segments = Segments::of(&reply)?.and(&statuses[..])?;
    let export = request.export()?;
    let answer = attributes::apply_with_times(
        target,
        request,
        change,
        Response::new(segments),
        |sequence| {
            let (target, client, object, head) =
                (export.target().name(), export.client(), io.object, head_of(&data));
            event!(
            "write.applied target={target} client={client} object={object} head={head:#x} sequence={}",
            sequence.0
        );
        },
    )?;
    drop((lock, room));
    answer.await
}

/// As a bulk transfer would have left them, so that the store can keep whole pages.
fn in_pages(bytes: &[u8]) -> Result<Payload> {
    let mut buffer = Buffer::pages(bytes.len())?;
    buffer.write(0, bytes)?;
    buffer.freeze()
}

/// The checksum of a write's `data`, if it has come with one. Damaged data is not stored.
fn verify(
    request: &Incoming,
    io: &IoRequest<'_>,
    data: &Payload,
) -> Result<Option<(Checksum, u32)>> {
    let Some((kind, theirs)) = request.message.field::<Attributes>(0)?.checksum()? else {
        return Ok(None);
    };
    let (ours, export) = (kind.of(data), request.export()?);
    // Lustre's clients replay a page with what has been written to it since, and the first sum.
    if ours == theirs || (request.is_replay() && !export.has_extensions()) {
        return Ok(Some((kind, ours)));
    }
    let (target, client, object) = (export.target().name(), export.client(), io.object);
    let (first, last) = io.span();
    error!(
        "{target}: BAD WRITE CHECKSUM from {client}: object {object} extent [{first}-{last}], \
         client csum {theirs:x}, server csum {ours:x}"
    );
    event!("checksum.failed object={object} opcode={}", request.opcode());
    // Either has the client send it again. No other error does so for a replay.
    Err(if request.is_replay() { EINPROGRESS } else { EAGAIN })
}

/// The attributes in the reply to a request that has `written` extents, which promise more space, and
/// whether those extents had been promised theirs. A replay had its space before.
fn account(
    target: &ObjectTarget,
    request: &Incoming,
    written: &[IoExtent],
) -> Result<(Attributes, bool)> {
    let (asked, export) = (request.message.field::<Attributes>(0)?, request.export()?.handle());
    let (reply, grants) = (Attributes::naming(asked.object()), &target.backend.grants);
    if request.is_replay() || !grants.lock().concern(export) {
        return Ok((reply, false));
    }
    let (report, space) = (asked.grant_report(), target.storage.store.statfs()?);
    let (more, was_promised) =
        grants.lock().settle(export, report.unwrap_or_default(), written, space.available)?;
    Ok((report.map_or(reply, |_| reply.with_grant(more)), was_promised))
}

/// A replay needs a lock too: if it is late, others may have cached the object since.
async fn lock_for(
    target: &ObjectTarget,
    request: &Incoming,
    io: &IoRequest<'_>,
    mode: Mode,
) -> Result<Option<LocalLock>> {
    if !io.is_without_lock() && !request.is_replay() {
        return Ok(None);
    }
    let claim = Claim::on_bytes(mode, extent_of(io));
    Namespace::lock_instead_of_client(&target.locks, request, io.object.into(), claim)
        .await
        .map(Some)
}

/// A transfer that is no larger than a request is bounded as requests are.
fn is_large(io: &IoRequest<'_>) -> bool {
    io.data_len() > MAX_REQUEST
}

async fn room_for(io: &IoRequest<'_>, transfers: &Semaphore) -> Option<Permit> {
    if is_large(io) {
        Some(transfers.acquire().await)
    } else {
        None
    }
}

/// The first eight bytes, by which a checker can tell one write from another.
fn head_of(data: &Payload) -> u64 {
    let mut head = [0; 8];
    data.copy_to(&mut head);
    u64::from_le_bytes(head)
}
