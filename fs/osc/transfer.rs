// SPDX-License-Identifier: GPL-2.0

//! The requests that move and commit an object's data.

use crate::{cache::Shared, Modified};
use libcfs::{
    payload::{Page, Payload, PAGE_SIZE},
    prelude::*,
};
use ptlrpc::{
    wire::{
        ost::{self, Attributes, IoExtent, IoRequest, ObjectId},
        Opcode, Segments,
    },
    Bulk, Epoch, Request,
};
use zerocopy::{little_endian::I32, FromBytes};

/// The pages of one request.
pub(crate) const MAX_PAGES: usize = lnet::MAX_PAYLOAD / PAGE_SIZE;

/// Who locks the bytes of a read or a write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Locker {
    Client,
    Target,
}

/// One object, as it is asked about within one epoch.
#[derive(Clone, Copy)]
pub(crate) struct Remote<'a> {
    pub(crate) shared: &'a Shared,
    pub(crate) epoch: Epoch,
    pub(crate) object: ObjectId,
}

fn extent(first: u64, pages: usize, locker: Locker) -> IoExtent {
    let extent = IoExtent::new(first * PAGE_SIZE as u64, (pages * PAGE_SIZE) as u32);
    match locker {
        Locker::Client => extent,
        Locker::Target => extent.without_lock(),
    }
}

impl Remote<'_> {
    /// Reads `count` pages from page `first` on. Those past the object's end are zeros.
    pub(crate) async fn read(self, first: u64, count: usize, locker: Locker) -> Result<Vec<Page>> {
        let mut pages = Vec::with_capacity(count)?;
        while pages.len() < count {
            let (done, wanted) = (pages.len(), MAX_PAGES.min(count - pages.len()));
            let extents = &[extent(first + done as u64, wanted, locker)];
            let segments = IoRequest { object: self.object, extents }.encode()?;
            let request = Request::new(Opcode::OST_READ, ost::IO, segments)
                .with_bulk(ost::BULK_PORTAL, Bulk::Sink(wanted * PAGE_SIZE));
            let reply = self.shared.call(Some(self.epoch), request)?.await?;
            let len = reply.status()? as usize;
            if len > reply.bulk.len() {
                return Err(EPROTO);
            }
            pages.extend_from_slice(&reply.bulk.slice(0, len).to_pages()?)?;
            while pages.len() < done + wanted {
                pages.push(Page::zeroed()?)?;
            }
        }
        Ok(pages)
    }

    /// Writes up to [`MAX_PAGES`] pages, given in the order of their indices, and returns the
    /// transno. The last is cut short if byte `end` is within it.
    pub(crate) async fn write(
        self,
        pages: &[(u64, Page)],
        end: u64,
        modified: Modified,
        locker: Locker,
    ) -> Result<u64> {
        let runs = pages.chunk_by(|before, after| before.0 + 1 == after.0);
        let mut extents = runs.map(|run| extent(run[0].0, run.len(), locker)).try_vec()?;
        let last = extents.last_mut().ok_or(EINVAL)?;
        let excess = (last.offset.get() + u64::from(last.len.get())).saturating_sub(end);
        let excess = if excess < PAGE_SIZE as u64 { excess as usize } else { 0 };
        last.len -= excess as u32;
        let data = Payload::from_pages(pages.iter().map(|(_, page)| page.clone()).try_vec()?)?;
        let data = data.slice(0, data.len() - excess);
        let io = IoRequest { object: self.object, extents: &extents };
        let mut request = self
            .write_request(&io, data, modified)?
            .with_reply_list(extents.len() * size_of::<I32>())
            .modifying();
        if locker == Locker::Client {
            request = request.with_spare_tag();
        }
        let reply = self.shared.call(Some(self.epoch), request)?.await?;
        let statuses = <[I32]>::ref_from_bytes_with_elems(reply.message.segment(1)?, extents.len());
        let mut statuses = statuses.or(Err(EPROTO))?.iter();
        statuses.try_for_each(|status| Error::check(status.get()).map(drop))?;
        Ok(reply.message.body.transno.get())
    }

    fn write_request(
        self,
        io: &IoRequest<'_>,
        data: Payload,
        modified: Modified,
    ) -> Result<Request> {
        let request = |segments| Request::new(Opcode::OST_WRITE, ost::IO, segments);
        if data.len() <= IoRequest::MAX_INLINE && self.shared.takes_shortcuts() {
            let data = data.contiguous()?;
            return io.encode_inline(modified.times(), data.as_bytes().ok_or(EINVAL)?).map(request);
        }
        let segments = io.encode_with(modified.times())?;
        Ok(request(segments).with_bulk(ost::BULK_PORTAL, Bulk::Source(data)))
    }

    /// Has the target commit all of the object.
    pub(crate) async fn sync(self) -> Result {
        self.call(request(Opcode::OST_SYNC, Attributes::rest_of(self.object, 0))?).await.map(drop)
    }

    /// What the target has stored, without what clients have yet to write.
    pub(crate) async fn attributes(self) -> Result<Attributes> {
        self.call(request(Opcode::OST_GETATTR, Attributes::naming(self.object))?).await
    }

    /// Returns the transno. The caller has the lock.
    pub(crate) async fn truncate(self, size: u64, modified: Modified) -> Result<u64> {
        self.change_under_lock(Opcode::OST_PUNCH, Attributes::rest_of(self.object, size), modified)
            .await
    }

    /// The same for its times alone.
    pub(crate) async fn set_modified(self, modified: Modified) -> Result<u64> {
        self.change_under_lock(Opcode::OST_SETATTR, Attributes::naming(self.object), modified).await
    }

    async fn change_under_lock(
        self,
        opcode: Opcode,
        attributes: Attributes,
        modified: Modified,
    ) -> Result<u64> {
        let request =
            request(opcode, attributes.with_times(modified.times()))?.modifying().with_spare_tag();
        Ok(self.shared.call(Some(self.epoch), request)?.await?.message.body.transno.get())
    }

    /// Creates or destroys the object.
    pub(crate) async fn change(self, opcode: Opcode) -> Result {
        self.call(request(opcode, Attributes::naming(self.object))?.modifying()).await.map(drop)
    }

    async fn call(self, request: Request) -> Result<Attributes> {
        self.shared.call(Some(self.epoch), request)?.await?.message.field(0)
    }
}

pub(crate) fn request(opcode: Opcode, attributes: Attributes) -> Result<Request> {
    let channel = if opcode == Opcode::OST_PUNCH { ost::IO } else { ost::REQUESTS };
    // The second segment is for a capability.
    Ok(Request::new(opcode, channel, Segments::of(&attributes)?.and(b"")?))
}
