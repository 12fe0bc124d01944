// SPDX-License-Identifier: GPL-2.0

//! `stat`, and changes of attributes.

use super::{credentials, credentials_for, file::RemoteOpen, node, stale_if_gone, Inode, Mount};
use libcfs::{prelude::*, time::wall_clock};
use lov::{NO_LAYOUT, TRANSFER};
use osc::{Modified, Usage};
use ptlrpc::wire::mds::{
    self,
    intent::{flags, Lookup, Subject},
    mode, AttributeChanges, Credentials, NewTime,
};
use vfs::{at_once, AttributeOps, Changes, Status, Time, Wait};

/// Brings `inode` up to date, but for a regular file's size. Without `wants_all`, only its owners
/// and its mode are sure to be.
pub(super) fn fetch(inode: &Inode, wants_all: bool) -> Result<mds::Inode> {
    let (mount, subject) = (inode.mount(), Subject::Fid(inode.node().fid));
    let lookup = Lookup { who: credentials([]), subject, wants_all };
    let found = match at_once(mount.targets.metadata().cached(&lookup)) {
        Some(Ok(Some(found))) => found,
        _ => mount.ask(|client| async move { client.find(lookup)?.await })?,
    };
    node::update(inode, &found.attributes).map(|()| found)
}

/// The same for a file that may have been removed, and then stays as it was but for its links.
fn fetch_unless_gone(inode: &Inode, wants_all: bool) -> Result<Option<mds::Inode>> {
    match fetch(inode, wants_all) {
        Err(ENOENT) => {
            inode.change_links(|_| 0);
            Ok(None)
        }
        found => found.map(Some),
    }
}

/// Brings the size of a regular file up to date, which has just been said to have `layout`.
pub(super) fn refresh_size(inode: &Inode, layout: &[u8]) -> Result<Usage> {
    let usage = match inode.node().data() {
        None if layout.is_empty() => Usage::default(),
        data => match data.and_then(|data| at_once(data.known_usage()).flatten()) {
            Some(usage) => usage,
            None => node::run(inode, |data| async move { data.usage().await })?,
        },
    };
    inode.set_size(usage.size, usage.sectors);
    Ok(usage)
}

fn truncate(inode: &Inode, size: u64) -> Result {
    let truncate = || node::run(inode, |data| async move { data.truncate(size).await });
    match truncate() {
        Err(NO_LAYOUT) => {
            RemoteOpen::by_fid(inode, flags::WRITE)?.close(inode.mount());
            truncate().map_err(|error| if error == NO_LAYOUT { ENOSPC } else { error })?
        }
        outcome => outcome?,
    }
    inode.set_size(size, 0);
    Ok(())
}

/// Gives a file that is dated ahead the present time, as it is about to be written. A write alone
/// moves no time back on Lustre's targets, nor on the objects that it does not touch.
pub(super) fn date_for_write(inode: &Inode, goes_on: &dyn Fn(Wait) -> bool) -> Result {
    // Another client's clock may have ticked just before ours.
    if inode.attributes().mtime <= wall_clock().as_secs() as i64 + 1 {
        return Ok(());
    }
    let (who, fid, mount) = (credentials_for(&[inode]), inode.node().fid, inode.mount());
    let changes = AttributeChanges { mtime: Some(NewTime::Now), ..Default::default() };
    let outcome = node::with_data(inode, |data| {
        let client = mount.targets.metadata().clone();
        vfs::run_while(&mount.tasks, goes_on, || async move {
            let changed = client.setattr(&who, fid, changes).await?;
            let modified = Modified { ctime: changed.ctime, mtime: changed.mtime };
            data.set_modified(modified).await.map(|()| changed)
        })
    });
    match outcome {
        Ok(changed) => node::update(inode, &changed),
        Err(error @ (EINTR | ETIMEDOUT)) => Err(error),
        // A descriptor stays good for writing when its file is removed or made read-only.
        Err(_) => Ok(()),
    }
}

impl AttributeOps for Mount {
    const IO_SIZE: u32 = TRANSFER as u32;

    fn refresh_rights(inode: &Inode) -> Result {
        fetch_unless_gone(inode, false).map(drop)
    }

    fn refresh(inode: &Inode, wants_size: bool) -> Result<Status> {
        let layout = fetch_unless_gone(inode, true)?.map(|it| it.layout).unwrap_or_default();
        let vfs::Attributes { mode, mtime, ctime, .. } = inode.attributes();
        if !wants_size || mode & mode::KIND != mode::REGULAR {
            return Ok(Status { size: None, mtime, ctime });
        }
        let usage = refresh_size(inode, &layout)?;
        // Writes do not pass the metadata target, whose `ctime` also moves with the mode and the links.
        let written = usage.modified;
        let mtime = if written.ctime > ctime || written.ctime != 0 && written.mtime > mtime {
            written.mtime
        } else {
            mtime
        };
        Ok(Status { size: Some(usage.size), mtime, ctime: ctime.max(written.ctime) })
    }

    fn change(inode: &Inode, changes: &Changes) -> Result {
        let Changes { mode, uid, gid, size, atime, mtime, is_implied } = *changes;
        let convert = |time| if let Time::At(at) = time { NewTime::At(at) } else { NewTime::Now };
        let (atime, mtime) = (atime.map(convert), mtime.map(convert));
        let groups = gid.into_iter().chain([inode.attributes().gid]);
        let who = if is_implied { Credentials::ROOT } else { credentials(groups) };
        let changes = AttributeChanges { mode, uid, gid, size, atime, mtime, default_layout: None };
        let (mount, fid) = (inode.mount(), inode.node().fid);
        let changed = mount.ask(|client| async move { client.setattr(&who, fid, changes).await });
        let changed = changed.map_err(stale_if_gone)?;
        node::update(inode, &changed)?;
        size.map_or(Ok(()), |size| truncate(inode, size))?;
        // A truncate gives the objects the present time by itself.
        if changed.kind() == mode::REGULAR
            && mtime.is_some_and(|it| size.is_none() || it != NewTime::Now)
        {
            let modified = Modified { ctime: changed.ctime, mtime: changed.mtime };
            node::run(inode, |data| async move { data.set_modified(modified).await })?;
        }
        Ok(())
    }

    fn read_link(inode: &Inode) -> Result<Vec<u8>> {
        let (who, fid) = (credentials_for(&[inode]), inode.node().fid);
        let target = inode.mount().ask(|client| async move { client.read_link(&who, fid).await });
        target.map_err(stale_if_gone)
    }
}
