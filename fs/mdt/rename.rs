// SPDX-License-Identifier: GPL-2.0

//! Moving a file, perhaps over another.

use crate::{
    edit::Draft,
    permission::{may_add, may_remove},
    reint::{check_kind, search},
    tables::Tables,
};
use libcfs::prelude::*;
use ptlrpc::wire::mds::{mode, Attributes, Credentials, Fid, Place};

/// Bounds the search for a loop, which other changes wait for. No path is that deep.
const MAX_DEPTH: usize = 4096;

pub(crate) fn rename(
    draft: &mut Draft<'_>,
    who: &Credentials,
    from: Place<'_>,
    to: Place<'_>,
    time: i64,
) -> Result<Attributes> {
    if from.is_dots() || to.is_dots() {
        return Err(EINVAL);
    }
    let (mut origin, source) = search(draft, who, from)?;
    let (mut destination, victim) = search(draft, who, to)?;
    let mut source = source.ok_or(ENOENT)?;
    if victim.as_ref().is_some_and(|victim| victim.fid() == source.fid()) {
        return Ok(source.attributes);
    }
    let is_directory = source.attributes.is_directory();
    if is_directory && from.directory != to.directory {
        refuse_loop(draft.tables, source.fid(), to.directory)?;
        // Its `..` changes.
        who.may(mode::WRITE, &source.attributes)?;
        source.parent = to.directory;
        // Another client's search for a loop may rest on this, which no version would show.
        draft.change.make_synchronous();
    }
    may_remove(who, &origin.attributes, &source.attributes)?;
    match &victim {
        Some(victim) => {
            may_remove(who, &destination.attributes, &victim.attributes)?;
            check_kind(is_directory, &victim.attributes)?;
        }
        None => may_add(who, &destination.attributes)?,
    }

    let (moved, replaced) = (i32::from(is_directory), i32::from(is_directory && victim.is_some()));
    if from.directory == to.directory {
        draft.touch(&mut origin, -replaced, time)?;
    } else {
        draft.touch(&mut origin, -moved, time)?;
        draft.touch(&mut destination, moved - replaced, time)?;
    }
    draft.update(&mut source, time)?;
    if let Some(mut victim) = victim {
        draft.drop_link(&mut victim, time)?;
    }
    draft.set_name(from, None)?;
    draft.set_name(to, Some(&source.attributes))?;
    Ok(source.attributes)
}

/// A directory cannot move into itself, or into anything below it.
fn refuse_loop(tables: &Tables, moved: Fid, mut ancestor: Fid) -> Result {
    for _ in 0..MAX_DEPTH {
        match ancestor {
            _ if ancestor == moved => return Err(EINVAL),
            Fid::ROOT => return Ok(()),
            _ => ancestor = tables.inode(ancestor)?.parent,
        }
    }
    Err(ELOOP)
}
