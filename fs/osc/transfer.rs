// SPDX-License-Identifier: GPL-2.0

//! The requests that move and commit an object's data.

use libcfs::{
    payload::{Page, Payload, PAGE_SIZE},
    prelude::*,
};
use ptlrpc::{
    wire::{
        ost::{self, Attributes, IoExtent, IoRequest, ObjectId},
        Opcode, Segments,
    },
    Bulk, Epoch, Import, Request,
};
use zerocopy::{little_endian::I32, FromBytes};

/// The pages of one request.
pub(crate) const MAX_PAGES: usize = lnet::MAX_PAYLOAD / PAGE_SIZE;

fn extent(first: u64, pages: usize) -> IoExtent {
    IoExtent::new(first * PAGE_SIZE as u64, (pages * PAGE_SIZE) as u32)
}

/// Reads `count` pages from page `first` on. Those past the object's end are zeros.
pub(crate) async fn read(
    import: &Import,
    epoch: Epoch,
    object: ObjectId,
    first: u64,
    count: usize,
) -> Result<Vec<Page>> {
    let mut pages = Vec::with_capacity(count)?;
    while pages.len() < count {
        let (done, wanted) = (pages.len(), MAX_PAGES.min(count - pages.len()));
        let segments =
            IoRequest { object, extents: &[extent(first + done as u64, wanted)] }.encode()?;
        let request = Request::new(Opcode::OST_READ, ost::IO, segments)
            .with_bulk(ost::BULK_PORTAL, Bulk::Sink(wanted * PAGE_SIZE));
        let reply = import.call(epoch, &request).await?;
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

/// Writes up to [`MAX_PAGES`] pages, given in the order of their indices.
pub(crate) async fn write(
    import: &Import,
    epoch: Epoch,
    object: ObjectId,
    pages: &[(u64, Page)],
) -> Result {
    let runs = pages.chunk_by(|before, after| before.0 + 1 == after.0);
    let extents = runs.map(|run| extent(run[0].0, run.len())).try_vec()?;
    let data = Payload::from_pages(pages.iter().map(|(_, page)| page.clone()).try_vec()?)?;
    let request =
        Request::new(Opcode::OST_WRITE, ost::IO, IoRequest { object, extents: &extents }.encode()?)
            .with_reply_list(extents.len() * size_of::<I32>())
            .with_bulk(ost::BULK_PORTAL, Bulk::Source(data))
            .modifying();
    let reply = import.call(epoch, &request).await?;
    let statuses = <[I32]>::ref_from_bytes_with_elems(reply.message.segment(1)?, extents.len());
    statuses.or(Err(EPROTO))?.iter().try_for_each(|status| Error::check(status.get()).map(drop))
}

/// Has the target commit all of `object`.
pub(crate) async fn sync(import: &Import, epoch: Epoch, object: ObjectId) -> Result {
    // The second segment is for a capability.
    let segments = Segments::of(&Attributes::whole_of(object))?.and(b"")?;
    import.call(epoch, &Request::new(Opcode::OST_SYNC, ost::REQUESTS, segments)).await.map(drop)
}
