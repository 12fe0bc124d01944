// SPDX-License-Identifier: GPL-2.0

//! Who may change what, by the rules of POSIX as Linux has them.

use libcfs::prelude::*;
use ptlrpc::wire::mds::{
    mode::{self, EXECUTE, GROUP_EXECUTE, SET_GID, SET_UID, WRITE},
    AttributeChanges, Attributes, Capability, Credentials, NewInode, NewTime,
};

fn permitted(is_allowed: bool) -> Result {
    is_allowed.then_some(()).ok_or(EPERM)
}

fn may_set_gid(who: &Credentials, group: u32) -> bool {
    who.is_in(group) || who.has(Capability::SetId)
}

pub(crate) fn may_add(who: &Credentials, directory: &Attributes) -> Result {
    who.may(WRITE | EXECUTE, directory)
}

pub(crate) fn may_remove(who: &Credentials, directory: &Attributes, file: &Attributes) -> Result {
    may_add(who, directory)?;
    permitted(directory.mode & mode::STICKY == 0 || who.owns(file) || who.owns(directory))
}

/// The attributes of a file that `who` makes in `directory`.
pub(crate) fn first_attributes(
    who: &Credentials,
    directory: &Attributes,
    new: &NewInode<'_>,
    time: i64,
) -> Result<Attributes> {
    may_add(who, directory)?;
    let (kind, inherited) = (new.mode & mode::KIND, directory.mode & SET_GID);
    let gid = if inherited != 0 { directory.gid } else { who.gid };
    let (mut permissions, mut device) = (new.mode & mode::PERMISSIONS, 0);
    match kind {
        mode::DIRECTORY => permissions = permissions & !(SET_UID | SET_GID) | inherited,
        mode::SYMLINK => permissions = 0o777,
        mode::CHARACTER_DEVICE | mode::BLOCK_DEVICE => {
            permitted(who.has(Capability::MakeDevice))?;
            device = new.device;
        }
        mode::REGULAR | mode::FIFO | mode::SOCKET => {}
        _ => return Err(EINVAL),
    }
    if kind != mode::DIRECTORY && permissions & GROUP_EXECUTE != 0 && !may_set_gid(who, gid) {
        permissions &= !SET_GID;
    }
    Ok(Attributes {
        project: 0,
        fid: new.fid,
        mode: kind | permissions,
        uid: who.uid,
        gid,
        links: if kind == mode::DIRECTORY { 2 } else { 1 },
        device,
        size: None,
        atime: time,
        mtime: time,
        ctime: time,
    })
}

fn may_change(
    who: &Credentials,
    old: &Attributes,
    changes: &AttributeChanges,
    time: i64,
    is_open: bool,
) -> Result {
    let (may_give, is_owner) = (who.has(Capability::ChangeOwner), who.uid == old.uid);
    permitted(changes.uid.is_none_or(|uid| may_give || (is_owner && uid == old.uid)))?;
    let may_take = |gid| is_owner && (gid == old.gid || who.is_in(gid));
    permitted(changes.gid.is_none_or(|gid| may_give || may_take(gid)))?;
    // Clients spell the present out, and Lustre's from a clock that may tick between two looks.
    let is_chosen = |new: &NewTime| matches!(new, NewTime::At(at) if at.abs_diff(time) > 1);
    let mut times = [changes.atime, changes.mtime].into_iter().flatten();
    // Whoever writes to a file takes its privileges away.
    let only_demotes = |mode: u32| {
        let old = old.mode & mode::PERMISSIONS;
        mode & !old == 0 && mode != old && (mode ^ old) & !(SET_UID | SET_GID) == 0
    };
    if !who.owns(old) {
        let may_demote = old.kind() == mode::REGULAR && who.may(WRITE, old).is_ok();
        permitted(changes.mode.is_none_or(|mode| may_demote && only_demotes(mode)))?;
        permitted(!times.clone().any(|new| is_chosen(&new)))?;
    }
    match old.kind() {
        mode::SYMLINK if changes.mode.is_some() => return Err(EOPNOTSUPP),
        _ if changes.size.is_none() => {}
        // It may have been made read-only by the very open that writes it.
        mode::REGULAR if is_owner && is_open => {}
        mode::REGULAR => who.may(WRITE, old)?,
        mode::DIRECTORY => return Err(EISDIR),
        _ => return Err(EINVAL),
    }
    if times.next().is_some() && !who.owns(old) {
        who.may(WRITE, old)?;
    }
    Ok(())
}

/// The attributes that a file has after `who` has made `changes`, on a client where it `is_open`.
pub(crate) fn changed_attributes(
    who: &Credentials,
    old: &Attributes,
    changes: &AttributeChanges,
    time: i64,
    is_open: bool,
) -> Result<Attributes> {
    may_change(who, old, changes, time, is_open)?;
    let (uid, gid) = (changes.uid.unwrap_or(old.uid), changes.gid.unwrap_or(old.gid));
    let loses_privileges = changes.uid.or(changes.gid).is_some()
        || (changes.size.is_some() && !who.has(Capability::SetId));
    let mode = match changes.mode {
        Some(permissions) if may_set_gid(who, gid) => old.kind() | permissions,
        Some(permissions) => old.kind() | permissions & !SET_GID,
        None if !loses_privileges || old.is_directory() => old.mode,
        None if old.mode & GROUP_EXECUTE == 0 => old.mode & !SET_UID,
        None => old.mode & !(SET_UID | SET_GID),
    };
    let resolve = |new, old| match new {
        None => old,
        Some(NewTime::Now) => time,
        Some(NewTime::At(at)) => at,
    };
    let (atime, mtime) = (resolve(changes.atime, old.atime), resolve(changes.mtime, old.mtime));
    Ok(Attributes { mode, uid, gid, atime, mtime, ..*old })
}
