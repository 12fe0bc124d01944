// SPDX-License-Identifier: GPL-2.0

//! The requests that move and commit an object's data.

use crate::{cache::Shared, params::in_pages, placement::PAGE, Modified};
use libcfs::{
    checksum::Checksum,
    payload::{Payload, PAGE_SIZE},
    prelude::*,
    time::sleep,
};
use ptlrpc::{
    wire::{
        ost::{self, Attributes, IoExtent, IoFlags, IoRequest, ObjectId, Parent},
        Opcode, Segments,
    },
    Bulk, Epoch, Reply, Request,
};
use zerocopy::{little_endian::I32, FromBytes};

/// The pages of one request.
pub(crate) const MAX_PAGES: usize = lnet::MAX_PAYLOAD / PAGE_SIZE;
/// The pause before a request is sent anew grows by a second each time, up to this many.
const LONGEST_PAUSE: u32 = 10;

/// One object, as it is asked about within one epoch.
#[derive(Clone, Copy)]
pub(crate) struct Remote<'a> {
    shared: &'a Shared,
    epoch: Epoch,
    pub(crate) object: ObjectId,
}

/// The data of one request, and what the target is told of it.
pub(crate) struct Write {
    pub(crate) extents: Vec<IoExtent>,
    pub(crate) data: Payload,
    pub(crate) modified: Modified,
    pub(crate) parent: Option<Parent>,
}

impl Write {
    fn has(&self, flags: IoFlags) -> bool {
        self.extents.iter().any(|extent| extent.has(flags))
    }
}

impl<'a> Remote<'a> {
    pub(crate) fn new(shared: &'a Shared, epoch: Epoch, object: ObjectId) -> Self {
        Self { shared, epoch, object }
    }

    /// Reads up to [`MAX_PAGES`] pages from page `first` on. Less comes back if the object ends.
    pub(crate) async fn read(self, first: u64, count: usize, flags: IoFlags) -> Result<Payload> {
        let extents = &[IoExtent::new(first * PAGE, (count * PAGE_SIZE) as u32, flags)];
        let mut failures = 0;
        loop {
            let kind = self.shared.checksum();
            let request = self.read_request(extents, kind)?;
            let reply = self.shared.call(self.epoch, request)?.await;
            match reply.and_then(|reply| self.data_in(&reply, first)) {
                Err(error) => self.pause_or_give_up(error, &mut failures).await?,
                data => return data,
            }
        }
    }

    fn read_request(self, extents: &[IoExtent], kind: Option<Checksum>) -> Result<Request> {
        let io = IoRequest { object: self.object, extents };
        let attributes = Attributes::naming(self.object);
        let attributes = kind.map_or(attributes, |kind| attributes.with_checksum(kind, 0));
        let request = Request::new(Opcode::OST_READ, ost::IO, io.encode(attributes, &[])?);
        Ok(request.with_bulk(ost::BULK_PORTAL, Bulk::Sink(io.data_len())))
    }

    fn data_in(self, reply: &Reply, first: u64) -> Result<Payload> {
        let len = reply.status()? as usize;
        let data = (len <= reply.bulk.len()).then(|| reply.bulk.slice(0, len)).ok_or(EPROTO)?;
        if let Some((kind, theirs)) = reply.message.field::<Attributes>(0)?.checksum()? {
            self.compare(Opcode::OST_READ, first * PAGE, kind.of(&data), theirs)?;
        }
        Ok(data)
    }

    /// Returns the transno.
    pub(crate) async fn write(self, write: &Write) -> Result<u64> {
        let shared = self.shared;
        shared.import.agreed().await?;
        let connection = shared.grant.follow_connection();
        let checksum = shared.checksum().map(|kind| (kind, kind.of(&write.data)));
        let is_granted = write.has(IoFlags::FROM_GRANT);
        let mut used = if is_granted { write.data.len().div_ceil(PAGE_SIZE) } else { 0 };
        let mut failures = 0;
        loop {
            let request = self.write_request(write, checksum, failures > 0)?;
            let reply = shared.call(self.epoch, request)?.await;
            let answer = reply.as_ref().ok().and_then(|it| it.message.field::<Attributes>(0).ok());
            let added = answer.map_or(0, |answer| answer.added_grant());
            shared.grant.settle(connection, core::mem::take(&mut used), added);
            let outcome = reply.and_then(|reply| self.transno_in(&reply, write, checksum));
            if let Some(Parent { owners, .. }) = write.parent {
                // An error does not say whose quota it is. The next success clears the others.
                let unknown = [(outcome == Err(EDQUOT)).then_some(true); 3];
                shared.quotas.note(owners, answer.map_or(unknown, |answer| answer.over_quota()));
            }
            match outcome {
                Err(error) => self.pause_or_give_up(error, &mut failures).await?,
                transno => return transno,
            }
        }
    }

    fn write_request(
        self,
        write: &Write,
        checksum: Option<(Checksum, u32)>,
        is_repeat: bool,
    ) -> Result<Request> {
        let report = self.shared.grant.report(in_pages(&self.shared.params.max_dirty_mb));
        let mut attributes =
            describe(Attributes::naming(self.object), write.modified, write.parent);
        attributes = attributes.with_grant_report(report);
        attributes = checksum.map_or(attributes, |(kind, sum)| attributes.with_checksum(kind, sum));
        attributes = if is_repeat { attributes.repeated() } else { attributes };

        let io = IoRequest { object: self.object, extents: &write.extents };
        let request = |segments| Request::new(Opcode::OST_WRITE, ost::IO, segments);
        let data = write.data.clone();
        let request = if data.len() <= IoRequest::MAX_INLINE && self.shared.import.has_extensions()
        {
            request(io.encode(attributes, data.contiguous()?.as_bytes().ok_or(EINVAL)?)?)
        } else {
            request(io.encode(attributes, &[])?).with_bulk(ost::BULK_PORTAL, Bulk::Source(data))
        };
        let request = request.with_reply_list(io.extents.len() * size_of::<I32>()).modifying();
        Ok(if io.is_without_lock() { request } else { request.with_spare_tag() })
    }

    fn transno_in(
        self,
        reply: &Reply,
        write: &Write,
        ours: Option<(Checksum, u32)>,
    ) -> Result<u64> {
        let theirs = reply.message.field::<Attributes>(0)?.checksum()?;
        if let Some(((_, ours), (_, theirs))) = ours.zip(theirs) {
            // Lustre stores damaged data, and leaves it to the client to notice.
            let start = write.extents.first().map_or(0, |extent| extent.offset.get());
            self.compare(Opcode::OST_WRITE, start, ours, theirs)?;
        }
        let statuses =
            <[I32]>::ref_from_bytes_with_elems(reply.message.segment(1)?, write.extents.len());
        let mut statuses = statuses.or(Err(EPROTO))?.iter();
        statuses.try_for_each(|status| Error::check(status.get()).map(drop))?;
        Ok(reply.message.body.transno.get())
    }

    fn compare(self, opcode: Opcode, start: u64, ours: u32, theirs: u32) -> Result {
        if ours == theirs {
            return Ok(());
        }
        let (name, object) = (&self.shared.import.spec().name, self.object);
        let direction = if opcode == Opcode::OST_READ { "READ" } else { "WRITE" };
        error!(
            "{name}: BAD {direction} CHECKSUM: object {object} from byte {start}, client csum \
             {ours:x}, server csum {theirs:x}"
        );
        event!("checksum.failed object={object} opcode={opcode}");
        Err(EAGAIN)
    }

    /// Succeeds if the read or write that has failed with `error` is to be sent anew.
    async fn pause_or_give_up(self, error: Error, failures: &mut u32) -> Result {
        let may_pass = matches!(error, EIO | EROFS | ENOMEM | EAGAIN);
        let has_chances = *failures < self.shared.tunables.resend_count.get();
        if !may_pass || !has_chances || !self.shared.import.admits(self.epoch) {
            // To a program, that would mean that it can wait for the file to be ready.
            return Err(if error == EAGAIN { EIO } else { error });
        }
        sleep(seconds(LONGEST_PAUSE.min(*failures))).await;
        *failures += 1;
        Ok(())
    }

    /// Has the target commit all of the object.
    pub(crate) async fn sync(self) -> Result {
        let request = request(Opcode::OST_SYNC, Attributes::rest_of(self.object, 0))?;
        self.shared.call(self.epoch, request)?.await.map(drop)
    }

    /// What the target has stored, without what clients have yet to write.
    pub(crate) async fn attributes(self) -> Result<Attributes> {
        let request = request(Opcode::OST_GETATTR, Attributes::naming(self.object))?;
        self.shared.call(self.epoch, request)?.await?.message.field(0)
    }

    /// Creates or destroys the object.
    pub(crate) async fn change(self, opcode: Opcode) -> Result {
        self.submit(request(opcode, Attributes::naming(self.object))?).await.map(drop)
    }

    /// Sends a modifying `request`, and returns the transno.
    pub(crate) async fn submit(self, request: Request) -> Result<u64> {
        Ok(self.shared.call(self.epoch, request.modifying())?.await?.message.body.transno.get())
    }
}

pub(crate) fn request(opcode: Opcode, attributes: Attributes) -> Result<Request> {
    let channel = if opcode == Opcode::OST_PUNCH { ost::IO } else { ost::REQUESTS };
    // The second segment is for a capability.
    Ok(Request::new(opcode, channel, Segments::of(&attributes)?.and(b"")?))
}

/// The attributes of a change to an object's data.
pub(crate) fn describe(base: Attributes, modified: Modified, parent: Option<Parent>) -> Attributes {
    let attributes = base.with_times(modified.times());
    parent.map_or(attributes, |parent| attributes.with_parent(parent))
}
