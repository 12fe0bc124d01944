// SPDX-License-Identifier: GPL-2.0

//! Moving data between processes and a file.

use super::{attributes::date_for_write, file::Open, node, Inode, Mount};
use crate::params::Params;
use core::ops::Range;
use libcfs::{
    payload::{Buffer, Page, Payload, PAGE_SIZE},
    prelude::*,
};
use lov::{File, Hold, Manner, Passage, NO_LAYOUT, TRANSFER};
use osc::{Caching, Frame};
use vfs::{
    at_once, without_reclaim, Caller, Destination, IoOps, MappingOps, Placement, Source, Wait,
};

/// The most bytes of a system call that are in flight at once.
const BATCH: u64 = 4 * TRANSFER;
/// The most bytes of an append that are sure to stay together.
const APPEND_BATCH: u64 = 16 * TRANSFER;
/// The parts of the node's memory that one read-ahead may fill, and one that a program has asked for.
const READ_AHEAD_SHARE: u64 = 32;
const PREFETCH_SHARE: u64 = 4;

fn caching(is_direct: bool) -> Caching {
    if is_direct {
        Caching::Direct
    } else {
        Caching::Buffered
    }
}

fn read_ahead_of(open: &Open, data: &File, bytes: Range<u64>) {
    let wanted = u64::from(Params::get().max_read_ahead_per_file_mb.get()) << 20;
    let limit = wanted.min(libcfs::total_memory() / READ_AHEAD_SHARE);
    let ahead = open.progress.lock().read_ahead.after(bytes, limit);
    if let Some(ahead) = ahead {
        data.cache.pages.charge_to_caller();
        without_reclaim(|| data.read_ahead(ahead));
    }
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
        let data = node::data_of(inode)?;
        while destination.room() > 0 {
            let room = destination.room();
            let bytes = position..position + (room as u64).min(BATCH - position % TRANSFER);
            let cached =
                if is_direct { None } else { at_once(data.read_cached(bytes.clone())).flatten() };
            let fetched = match cached {
                Some(_) => Vec::new(),
                None => {
                    data.cache.pages.charge_to_caller();
                    node::run(inode, |data| {
                        let bytes = bytes.clone();
                        async move { data.read(bytes, caching(is_direct)).await }
                    })?
                }
            };
            let mut is_last = false;
            for passage in cached.iter().chain(&fetched) {
                deliver(passage, destination)?;
                is_last = passage.is_last;
            }
            let end = position + (room - destination.room()) as u64;
            if end == position {
                break;
            }
            inode.extend_to(end);
            if is_last {
                break;
            }
            if !is_direct {
                read_ahead_of(open, &data, position..end);
            }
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
        let manner =
            Manner { caching: caching(is_direct), may_exceed_quota: Caller::may_exceed_quota() };
        date_for_write(inode, &|wait| !wait.is_killed)?;
        node::data_of(inode)?.cache.pages.charge_to_caller();
        while source.left() > 0 {
            let Placement { position, appends, .. } = *placement;
            let most = if appends { APPEND_BATCH } else { BATCH - position % TRANSFER };
            let bytes =
                collect(source, position as usize % PAGE_SIZE, source.left().min(most as usize))?;
            // Or it would keep its bytes through an outage, and write them after a later truncate.
            let written =
                node::with_data(inode, |data| {
                    let bytes = bytes.clone();
                    inode.mount().run_until_killed(|| async move {
                        match appends {
                            true => data.append(bytes, manner).await,
                            false => Ok(position
                                ..position + data.write(position, bytes, manner).await? as u64),
                        }
                    })
                });
            // A file has no layout if there was no object target when it was opened.
            let written =
                written.map_err(|error| if error == NO_LAYOUT { ENOSPC } else { error })?;
            let len = (written.end - written.start) as usize;
            (placement.position, placement.written) = (written.end, placement.written + len);
            inode.extend_to(written.end);
            if len < bytes.len() {
                break;
            }
        }
        Ok(())
    }

    fn prefetch(inode: &Inode, bytes: Range<u64>) -> Result {
        let data = node::data_of(inode)?;
        let limit = bytes.start.saturating_add(libcfs::total_memory() / PREFETCH_SHARE);
        data.cache.pages.charge_to_caller();
        // It is only advice, so nobody hears of a failure.
        let prefetch = async move { _ = data.prefetch(bytes.start..bytes.end.min(limit)).await };
        without_reclaim(|| inode.mount().tasks.spawn(prefetch))
    }
}

impl MappingOps for Mount {
    type Hold = Hold;

    fn may_map() -> bool {
        osc::takes_callbacks()
    }

    fn fault(
        inode: &Inode,
        open: &Open,
        index: u64,
        writes: bool,
        goes_on: &dyn Fn(Wait) -> bool,
    ) -> Result<Hold> {
        if writes {
            date_for_write(inode, goes_on)?;
        }
        let data = node::data_of(inode)?;
        let may_exceed_quota = Caller::may_exceed_quota();
        data.cache.pages.charge_to_caller();
        let hold = node::with_data(inode, |data| {
            vfs::run_while(&inode.mount().tasks, goes_on, || async move {
                data.fault(index, writes, may_exceed_quota).await
            })
        })?;
        if writes {
            open.note_modified();
        }
        read_ahead_of(open, &data, index * PAGE_SIZE as u64..hold.end());
        inode.extend_to(hold.end());
        Ok(hold)
    }

    fn may_dirty(hold: &Hold) -> bool {
        without_reclaim(|| hold.may_dirty())
    }

    fn dirty_len(inode: &Inode, index: u64) -> usize {
        inode.node().data().map_or(0, |data| data.cache.dirty_len(index))
    }

    fn take_back(inode: &Inode, index: u64, page: Result<Page>, len: usize) {
        if let Some(data) = inode.node().data() {
            data.take_back(index, page, len);
        }
    }
}
