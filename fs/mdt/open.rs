// SPDX-License-Identifier: GPL-2.0

//! Opening a file, which may make it and give it a layout, and closing it.

use crate::{
    edit::{Draft, Edit, Locks},
    handler::{intent_reply, without_lock},
    handles::OpenHandle,
    reint, striping,
    tables::StoredInode,
    Metadata,
};
use ldlm::{bits, wire::LockReply};
use libcfs::prelude::*;
use obdclass::Handle;
use ptlrpc::{
    wire::mds::{
        intent::{flags, Open, Outcome},
        mode, Attributes, Close, Fid, LayoutWish, NewInode,
    },
    Incoming, Response,
};

impl Edit for Open<'_> {
    fn locks(&self, metadata: &Metadata, request: &Incoming) -> Result<Locks> {
        let mut locks = Locks::default();
        match (existing(self, metadata, request)?, self.place) {
            (Some(inode), _) if lacks_layout(self, &inode) => {
                locks.parts_of(inode.fid(), bits::LAYOUT)?;
            }
            (None, Some(place)) if self.has(flags::CREATE) => locks.entries_of(place.directory)?,
            _ => {}
        }
        Ok(locks)
    }

    fn prepare(&self, draft: &mut Draft<'_>) -> Result<Response> {
        if self.has(flags::SPECIAL) {
            return Err(EOPNOTSUPP);
        }
        let is_replay = draft.request.is_replay();
        let (mut inode, outcome) =
            match (existing(self, draft.metadata, draft.request)?, self.place) {
                (Some(link), _) if link.attributes.kind() == mode::SYMLINK => {
                    return describe_link(self, draft, &link)
                }
                (Some(inode), _) => (reopen(self, draft, inode)?, Outcome::OPENED),
                (None, Some(place)) if self.has(flags::CREATE) => {
                    let mode = mode::REGULAR | self.mode & mode::PERMISSIONS;
                    let new = NewInode { fid: self.fid, mode, ..NewInode::default() };
                    let inode = reint::create(draft, &self.who, place, &new, self.time)?;
                    draft.summary = Some(("create", inode.attributes));
                    (inode, Outcome::CREATED)
                }
                (None, Some(place)) => {
                    return reint::search(draft, &self.who, place).and(Err(ENOENT))
                }
                (None, None) => return Err(ENOENT),
            };
        settle_layout(self, draft, &mut inode, outcome.has_created())?;

        let handle = if is_replay { Handle(self.earlier_handle) } else { Handle::random() };
        let open = OpenHandle { export: draft.request.export()?.handle(), handle };
        open.put(draft.tables.store(), &mut draft.change.transaction, inode.fid())?;
        let lock = intent_reply(LockReply::default(), outcome)?;
        without_lock(Open::reply(lock, Some((&inode.attributes, handle.0)), inode.layout()))
    }
}

/// A replay goes by the FID, as the name may have passed to another file without harm to it.
fn existing(
    open: &Open<'_>,
    metadata: &Metadata,
    request: &Incoming,
) -> Result<Option<StoredInode>> {
    let fid = match open.place.filter(|_| !request.is_replay()) {
        Some(place) => metadata.tables.child(place)?,
        None => Some(open.fid),
    };
    fid.map_or(Ok(None), |fid| metadata.tables.find(fid))
}

/// The client follows a symbolic link, so for one of those an open is only a lookup.
fn describe_link(open: &Open<'_>, draft: &Draft<'_>, link: &StoredInode) -> Result<Response> {
    check_name(open, draft)?;
    let lock = intent_reply(LockReply::default(), Outcome::FOUND)?;
    without_lock(Open::reply(lock, Some((&link.attributes, 0)), b""))
}

/// Whether `open` may use its name, if it has one, which some file has already.
fn check_name(open: &Open<'_>, draft: &Draft<'_>) -> Result {
    let Some(place) = open.place else { return Ok(()) };
    reint::search(draft, &open.who, place)?;
    if open.has(flags::CREATE) && open.has(flags::EXCLUSIVE) {
        return Err(EEXIST);
    }
    Ok(())
}

fn reopen(open: &Open<'_>, draft: &mut Draft<'_>, inode: StoredInode) -> Result<StoredInode> {
    let (storage, number) = (&draft.target.storage, inode.fid().number());
    if open.place.is_some() && !draft.request.is_replay() {
        check_name(open, draft)?;
        // The client could not know the file, and may have a change of it in flight.
        if storage.version(number)? > storage.committed() {
            draft.change.make_synchronous();
        }
    }
    may_open(open, &inode.attributes)?;
    draft.change.rests_on(number)?;
    // A full store must let its files be read.
    draft.transaction().mark_essential();
    Ok(inode)
}

fn may_open(open: &Open<'_>, file: &Attributes) -> Result {
    let writes = open.has(flags::WRITE | flags::TRUNCATE);
    match file.kind() {
        mode::DIRECTORY if writes || open.has(flags::CREATE) => Err(EISDIR),
        kind if kind != mode::DIRECTORY && open.has(flags::DIRECTORY) => Err(ENOTDIR),
        _ if open.has(flags::AS_OWNER) && open.who.uid == file.uid => Ok(()),
        _ => {
            let right = |is_wanted, right| if is_wanted { right } else { 0 };
            let rights = right(open.has(flags::READ), mode::READ)
                | right(writes, mode::WRITE)
                | right(open.has(flags::EXECUTE), mode::EXECUTE);
            open.who.may(rights, file)
        }
    }
}

/// Whether this open may be the one to give an existing file its layout.
fn lacks_layout(open: &Open<'_>, inode: &StoredInode) -> bool {
    inode.lacks_layout() && (open.has(flags::WRITE) || !open.earlier_layout.is_empty())
}

/// The file keeps its version. Every open that has seen the layout brings it along in its replay.
fn settle_layout(
    open: &Open<'_>,
    draft: &mut Draft<'_>,
    inode: &mut StoredInode,
    is_new: bool,
) -> Result {
    let is_lacking = is_new || lacks_layout(open, inode);
    let layout = match draft.request.is_replay() {
        true if open.earlier_layout.is_empty() => return Ok(()),
        true => striping::restore(inode.fid(), open.earlier_layout)?,
        false if open.has(flags::OWN_LAYOUT) => {
            let wish = LayoutWish::decode(open.earlier_layout)?;
            is_lacking.then_some(()).ok_or(EEXIST)?;
            let layout = draft.metadata.striping.choose(inode.fid(), wish)?;
            (!layout.is_empty()).then_some(layout).ok_or(ENOSPC)?
        }
        false if !is_lacking || open.has(flags::WITHOUT_LAYOUT) => return Ok(()),
        false => {
            let directory = open.place.map_or(Fid::ROOT, |place| place.directory);
            draft.metadata.striping.choose(inode.fid(), draft.tables.default_layout(directory)?)?
        }
    };
    if *inode.layout() == *layout {
        return Ok(());
    }
    if !is_lacking {
        return Err(EOVERFLOW);
    }
    inode.extra = layout;
    inode.put(draft.transaction())
}

/// It names no object, so whatever has become of the file, it can be replayed.
impl Edit for Close {
    fn prepare(&self, draft: &mut Draft<'_>) -> Result<Response> {
        let open =
            OpenHandle { export: draft.request.export()?.handle(), handle: Handle(self.handle) };
        open.close(draft.tables, &mut draft.change.transaction)?;
        Self::reply().map(Response::new)
    }
}
