// SPDX-License-Identifier: GPL-2.0

//! Moving data between processes and a file.

use super::{file::Open, node, Inode, Mount};
use crate::{
    data::{Caching, FileData, Frame, Hold, Passage, TRANSFER},
    read_ahead,
};
use core::ops::Range;
use libcfs::{
    payload::{Buffer, Page, Payload, PAGE_SIZE},
    prelude::*,
};
use vfs::{at_once, without_reclaim, Destination, IoOps, MappingOps, Placement, Source};

/// The most bytes of a system call that are in flight at once.
const BATCH: u64 = 4 * TRANSFER;
/// The most bytes of an append that are sure to stay together.
const APPEND_BATCH: u64 = 16 * TRANSFER;

fn caching(is_direct: bool) -> Caching {
    if is_direct {
        Caching::Direct
    } else {
        Caching::Buffered
    }
}

fn read_ahead_of(open: &Open, data: &Arc<FileData>, bytes: Range<u64>) {
    let ahead = open.progress.lock().read_ahead.after(bytes, read_ahead::limit());
    ahead.into_iter().for_each(|ahead| without_reclaim(|| FileData::read_ahead(data, ahead)));
}

fn deliver(passage: &Passage, destination: &mut Destination<'_>) -> Result {
    passage.parts().try_for_each(|(frame, bytes)| match frame {
        Frame::Cached(folio) => destination.push_cached(folio, bytes.start, bytes.len()),
        Frame::Fetched(page) => destination.push(&page.bytes()[bytes]),
        Frame::Hole => destination.push_zeros(bytes.len()),
    })
}

/// Up to `len` bytes of `source`, which start `skip` bytes into a page as they will in the file.
fn collect(source: &mut Source<'_>, skip: usize, len: usize) -> Result<Payload> {
    let (mut buffer, mut end) = (Buffer::pages(skip + len)?, skip);
    loop {
        let taken = source.take(buffer.chunk_mut(end)?);
        if taken == 0 {
            return (end > skip).then_some(buffer.freeze()?.slice(skip, end - skip)).ok_or(EFAULT);
        }
        end += taken;
    }
}

impl IoOps for Mount {
    fn read(
        inode: &Inode,
        open: &Open,
        mut position: u64,
        destination: &mut Destination<'_>,
        is_direct: bool,
    ) -> Result {
        let Some(data) = node::data_of(inode)? else { return Ok(()) };
        while destination.room() > 0 {
            let room = destination.room();
            let bytes = position..position + (room as u64).min(BATCH - position % TRANSFER);
            let cached =
                if is_direct { None } else { at_once(data.read_cached(bytes.clone())).flatten() };
            let fetched = match cached {
                Some(_) => Vec::new(),
                None => {
                    let data = data.clone();
                    inode
                        .mount()
                        .run(|| async move { data.read(bytes, caching(is_direct)).await })?
                }
            };
            let mut is_last = false;
            for passage in cached.iter().chain(&fetched) {
                deliver(passage, destination)?;
                is_last = passage.is_last;
                if is_last {
                    break;
                }
            }
            let end = position + (room - destination.room()) as u64;
            if end == position {
                break;
            }
            without_reclaim(|| data.note_size(end));
            if is_last {
                break;
            }
            if !is_direct {
                read_ahead_of(open, &data, position..end);
            }
            inode.extend_to(end);
            position = end;
        }
        Ok(())
    }

    fn write(
        inode: &Inode,
        placement: &mut Placement,
        source: &mut Source<'_>,
        is_direct: bool,
    ) -> Result {
        // A file has no layout if there was no object target when it was opened.
        let (data, caching) = (node::data_of(inode)?.ok_or(ENOSPC)?, caching(is_direct));
        while source.left() > 0 {
            let Placement { position, appends, .. } = *placement;
            let most = if appends { APPEND_BATCH } else { BATCH - position % TRANSFER };
            let bytes =
                collect(source, position as usize % PAGE_SIZE, source.left().min(most as usize))?;
            let (len, data) = (bytes.len(), data.clone());
            // Or it would keep its bytes through an outage, and write them after a later truncate.
            let start = inode.mount().run_until_killed(|| async move {
                match appends {
                    true => FileData::append(&data, bytes, caching).await,
                    false => data.write(position, bytes, caching).await.map(|()| position),
                }
            })?;
            (placement.position, placement.written) = (start + len as u64, placement.written + len);
            inode.extend_to(placement.position);
        }
        Ok(())
    }
}

impl MappingOps for Mount {
    type Hold = Hold;

    fn fault(inode: &Inode, open: &Open, index: u64, writes: bool) -> Result<Hold> {
        let data = node::data_of(inode)?.ok_or(ENODATA)?;
        let hold = inode.mount().run(|| FileData::fault(data.clone(), index, writes))?;
        read_ahead_of(open, &data, index * PAGE_SIZE as u64..hold.end());
        inode.extend_to(hold.end());
        Ok(hold)
    }

    fn may_dirty(hold: &Hold) -> bool {
        hold.may_dirty()
    }

    fn dirty_len(inode: &Inode, index: u64) -> usize {
        inode.node().data().map_or(0, |data| data.dirty_len(index))
    }

    fn take_back(inode: &Inode, index: u64, page: Result<Page>, len: usize) {
        if let Some(data) = inode.node().data() {
            data.take_back(index, page, len);
        }
    }
}
