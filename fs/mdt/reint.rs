// SPDX-License-Identifier: GPL-2.0

//! Making, linking and removing files, and setting their attributes.

use crate::{
    edit::{Draft, Edit, Locks},
    handles, permission, rename,
    tables::StoredInode,
    Metadata,
};
use ldlm::bits;
use libcfs::prelude::*;
use ptlrpc::{
    wire::mds::{
        mode, AttributeChanges, Attributes, Credentials, Fid, LayoutWish, NewInode, Operation,
        Place, Reint,
    },
    Incoming, Response,
};

/// As on ext4, beneath Lustre.
const MAX_LINKS: u32 = 65_000;

impl Edit for Reint<'_> {
    fn locks(&self, metadata: &Metadata, _: &Incoming) -> Result<Locks> {
        let (tables, mut locks) = (&metadata.tables, Locks::default());
        match self.operation {
            Operation::SetAttributes(file, AttributeChanges { mode, uid, gid, size, .. }) => {
                let keeps_rights = mode.or(uid).or(gid).is_none() && size.is_none();
                let rights = if keeps_rights { 0 } else { bits::LOOKUP | bits::PERMISSIONS };
                let is_growing = size.is_some_and(|size| size > 0);
                let gets_layout = is_growing && tables.inode(file)?.lacks_layout();
                let layout = if gets_layout { bits::LAYOUT } else { 0 };
                locks.parts_of(file, bits::UPDATE | rights | layout)?;
            }
            Operation::Create(place, _) => locks.entries_of(place.directory)?,
            Operation::Link(file, place) => {
                locks.entries_of(place.directory)?;
                locks.parts_of(file, bits::UPDATE)?;
            }
            Operation::Unlink { place, .. } => locks.name(tables, place)?,
            Operation::Rename(from, to) => {
                locks.name(tables, from)?;
                locks.name(tables, to)?;
            }
        }
        Ok(locks)
    }

    fn prepare(&self, draft: &mut Draft<'_>) -> Result<Response> {
        let (who, time) = (&self.who, self.time);
        let (operation, file) = match self.operation {
            Operation::SetAttributes(fid, changes) => {
                ("setattr", set_attributes(draft, who, fid, &changes, time)?)
            }
            Operation::Create(place, new) => {
                ("create", create(draft, who, place, &new, time)?.attributes)
            }
            Operation::Link(file, place) => ("link", link(draft, who, file, place, time)?),
            Operation::Unlink { place, child, is_directory } => {
                ("unlink", unlink(draft, who, place, child, is_directory, time)?)
            }
            Operation::Rename(from, to) => ("rename", rename::rename(draft, who, from, to, time)?),
        };
        draft.summary = Some((operation, file));
        self.reply(&file).map(Response::new)
    }
}

fn set_attributes(
    draft: &mut Draft<'_>,
    who: &Credentials,
    file: Fid,
    changes: &AttributeChanges,
    time: i64,
) -> Result<Attributes> {
    let (mut inode, export) = (draft.tables.inode(file)?, draft.request.export()?.handle());
    let is_open =
        changes.size.is_some() && handles::is_open_by(draft.tables.store(), file, export)?;
    inode.attributes =
        permission::changed_attributes(who, &inode.attributes, changes, time, is_open)?;
    // Only objects can hold a size. A replay could not choose the same ones.
    if changes.size > Some(0) && inode.lacks_layout() && !draft.request.is_replay() {
        inode.extra =
            draft.metadata.striping.choose(file, draft.tables.default_layout(Fid::ROOT)?)?;
        draft.change.make_synchronous();
    }
    if let Some(wish) = changes.default_layout {
        inode.attributes.is_directory().then_some(()).ok_or(ENOTDIR)?;
        who.owns(&inode.attributes).then_some(()).ok_or(EPERM)?;
        // Otherwise no file could be made there.
        draft.metadata.striping.choose(file, wish)?;
        inode.extra = if wish == LayoutWish::default() { Vec::new() } else { wish.encode()? };
    }
    draft.update(&mut inode, time)?;
    Ok(inode.attributes)
}

/// The directory of `place`, and what is there.
pub(crate) fn search(
    draft: &Draft<'_>,
    who: &Credentials,
    place: Place<'_>,
) -> Result<(StoredInode, Option<StoredInode>)> {
    let directory = draft.tables.directory(place.directory)?;
    who.may(mode::EXECUTE, &directory.attributes)?;
    let child = draft.tables.child(place)?.map(|child| draft.tables.inode(child));
    Ok((directory, child.transpose()?))
}

/// The directory of `place`, which has to be free.
fn vacancy(draft: &Draft<'_>, who: &Credentials, place: Place<'_>) -> Result<StoredInode> {
    let (directory, child) = search(draft, who, place)?;
    child.is_none().then_some(directory).ok_or(EEXIST)
}

pub(crate) fn create(
    draft: &mut Draft<'_>,
    who: &Credentials,
    place: Place<'_>,
    new: &NewInode<'_>,
    time: i64,
) -> Result<StoredInode> {
    let mut directory = vacancy(draft, who, place)?;
    let attributes = permission::first_attributes(who, &directory.attributes, new, time)?;
    if !draft.metadata.sequences.has_given_out(new.fid) || draft.tables.find(new.fid)?.is_some() {
        return Err(EPROTO);
    }
    let parent = if attributes.is_directory() { place.directory } else { Fid::default() };
    // The root's default is not copied, so that a change to it holds everywhere.
    let inherits = attributes.is_directory() && place.directory != Fid::ROOT;
    let extra = Vec::from_slice(if inherits { &directory.extra } else { new.link_target })?;
    let mut inode = StoredInode::new(attributes, parent, extra);
    draft.touch(&mut directory, attributes.is_directory().into(), time)?;
    draft.update(&mut inode, time)?;
    draft.set_name(place, Some(&attributes))?;
    Ok(inode)
}

fn link(
    draft: &mut Draft<'_>,
    who: &Credentials,
    file: Fid,
    place: Place<'_>,
    time: i64,
) -> Result<Attributes> {
    let (mut inode, mut directory) = (draft.tables.inode(file)?, vacancy(draft, who, place)?);
    permission::may_add(who, &directory.attributes)?;
    inode.attributes.links = match inode.attributes.links {
        _ if inode.attributes.is_directory() => return Err(EPERM),
        0 => return Err(ENOENT),
        MAX_LINKS.. => return Err(EMLINK),
        links => links + 1,
    };
    draft.touch(&mut directory, 0, time)?;
    draft.update(&mut inode, time)?;
    draft.set_name(place, Some(&inode.attributes))?;
    Ok(inode.attributes)
}

fn unlink(
    draft: &mut Draft<'_>,
    who: &Credentials,
    place: Place<'_>,
    expected: Option<Fid>,
    is_directory: bool,
    time: i64,
) -> Result<Attributes> {
    if place.is_dots() {
        return Err(EINVAL);
    }
    let (mut directory, child) = search(draft, who, place)?;
    let mut inode = child.ok_or(ENOENT)?;
    // The client has held its other changes back only for the file that it expects.
    if expected.is_some_and(|fid| fid != inode.fid()) {
        return Err(EAGAIN);
    }
    permission::may_remove(who, &directory.attributes, &inode.attributes)?;
    check_kind(is_directory, &inode.attributes)?;
    draft.touch(&mut directory, -i32::from(is_directory), time)?;
    draft.drop_link(&mut inode, time)?;
    draft.set_name(place, None)?;
    Ok(inode.attributes)
}

/// Whether `file`, which is to be removed, is a directory just if one is meant.
pub(crate) fn check_kind(is_directory: bool, file: &Attributes) -> Result {
    match (is_directory, file.is_directory()) {
        (true, false) => Err(ENOTDIR),
        (false, true) => Err(EISDIR),
        _ => Ok(()),
    }
}
