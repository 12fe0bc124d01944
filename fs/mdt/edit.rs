// SPDX-License-Identifier: GPL-2.0

//! What all changes have in common: calling clients' locks back, and then one atomic step.
//!
//! The locks only keep caches true. They are taken in the order of their FIDs, so no two requests
//! can wait for each other, and which ones are needed is checked again in the step.

use crate::{
    handles,
    tables::{StoredInode, Tables},
    Metadata, MetadataTarget,
};
use core::future::Future;
use ldlm::{bits, Claim, Mode, Namespace};
use libcfs::prelude::*;
use osd::Transaction;
use ptlrpc::{
    wire::mds::{Attributes, Fid, Place},
    Incoming, Response,
};
use tgt::Change;

/// The locks that a change needs, in order.
#[derive(Default, PartialEq)]
pub(crate) struct Locks(Vec<(Fid, Claim)>);

impl Locks {
    /// For a change to the entries of `directory`. Any number of these go on at once.
    pub(crate) fn entries_of(&mut self, directory: Fid) -> Result {
        self.add(directory, Claim::on_bits(Mode::ConcurrentWrite, bits::UPDATE))
    }

    /// For a change to those `parts` of `file`.
    pub(crate) fn parts_of(&mut self, file: Fid, parts: u64) -> Result {
        self.add(file, Claim::on_bits(Mode::Exclusive, parts))
    }

    /// For taking `place` from the file that has it, if any.
    pub(crate) fn name(&mut self, tables: &Tables, place: Place<'_>) -> Result {
        self.entries_of(place.directory)?;
        tables.child(place)?.map_or(Ok(()), |child| self.parts_of(child, bits::ALL))
    }

    /// One lock for each file, as a second could wait for the first.
    fn add(&mut self, fid: Fid, claim: Claim) -> Result {
        let index = self.0.partition_point(|lock| lock.0 < fid);
        match self.0.get_mut(index).filter(|lock| lock.0 == fid) {
            Some((_, other)) if *other == claim => {}
            Some((_, other)) => *other = Claim::on_bits(Mode::Exclusive, bits::ALL),
            None => {
                self.0.push((fid, claim))?;
                self.0[index..].rotate_right(1);
            }
        }
        Ok(())
    }
}

/// A request that may change something.
pub(crate) trait Edit: Sync {
    /// The locks that it needs as things stand.
    fn locks(&self, _metadata: &Metadata, _request: &Incoming) -> Result<Locks> {
        Ok(Locks::default())
    }

    /// Checks it, and adds it to `draft`. What it reads does not include what it has added.
    fn prepare(&self, draft: &mut Draft<'_>) -> Result<Response>;
}

/// A change that is being put together.
pub(crate) struct Draft<'a> {
    pub(crate) target: &'a MetadataTarget,
    pub(crate) metadata: &'a Metadata,
    pub(crate) tables: &'a Tables,
    pub(crate) request: &'a Incoming,
    pub(crate) change: Change<'a>,
    /// For the event: what is done, and the file as that leaves it.
    pub(crate) summary: Option<(&'static str, Attributes)>,
}

impl Draft<'_> {
    pub(crate) fn transaction(&mut self) -> &mut Transaction {
        &mut self.change.transaction
    }

    /// Stores `inode` under a new version.
    pub(crate) fn update(&mut self, inode: &mut StoredInode, time: i64) -> Result {
        inode.attributes.ctime = inode.attributes.ctime.max(time);
        self.change.changes(inode.fid().number())?;
        inode.put(self.transaction())
    }

    /// Notes a change to the entries of `directory`, which gains `subdirectories`. It keeps its
    /// version, as such changes come to the same in any order.
    pub(crate) fn touch(
        &mut self,
        directory: &mut StoredInode,
        subdirectories: i32,
        time: i64,
    ) -> Result {
        let old = directory.attributes;
        let links = old.links.checked_add_signed(subdirectories).ok_or(EMLINK)?;
        let mtime = if time >= old.ctime { time } else { old.mtime };
        directory.attributes = Attributes { links, mtime, ctime: old.ctime.max(time), ..old };
        self.change.rests_on(old.fid.number())?;
        if directory.attributes == old {
            return Ok(());
        }
        directory.put(self.transaction())
    }

    /// Has `place` name `file`, or nothing.
    pub(crate) fn set_name(&mut self, place: Place<'_>, file: Option<&Attributes>) -> Result {
        self.change.changes_name(place.directory.number(), place.name)?;
        match file {
            Some(file) => self.tables.put_entry(&mut self.change.transaction, place, file),
            None => self.tables.delete_entry(&mut self.change.transaction, place),
        }
    }

    /// Takes a link from `inode`. With the last it goes, or becomes an orphan if it is open.
    pub(crate) fn drop_link(&mut self, inode: &mut StoredInode, time: i64) -> Result {
        let file = &mut inode.attributes;
        if file.is_directory() && !self.tables.is_empty(file.fid)? {
            return Err(ENOTEMPTY);
        }
        file.links = if file.is_directory() { 0 } else { file.links.saturating_sub(1) };
        // A full store must let its files be removed.
        self.transaction().mark_essential();
        if file.links > 0 {
            return self.update(inode, time);
        }
        file.ctime = file.ctime.max(time);
        self.change.removes(file.fid.number())?;
        match handles::is_open(self.tables.store(), file.fid)? {
            true => inode.put(self.transaction()),
            false => crate::destroyer::discard(self.transaction(), inode),
        }
    }
}

/// Carries `edit` out, and answers when that may be done.
pub(crate) async fn carry_out(
    target: &MetadataTarget,
    request: &Incoming,
    edit: &dyn Edit,
) -> Result<Response> {
    loop {
        let wanted = edit.locks(&target.backend, request)?;
        let mut held = Vec::with_capacity(wanted.0.len())?;
        for &(fid, claim) in &wanted.0 {
            held.push(Namespace::lock(&target.locks, request, fid.into(), claim).await?)?;
        }
        let change = Change::begin(&target.storage, request).await?;
        let (metadata, tables) = (&target.backend, &target.backend.tables);
        let draft = Draft { target, metadata, tables, request, change, summary: None };
        let step = take_step(draft, edit, &wanted)?;
        drop(held);
        match step {
            Step::Outdated => {}
            Step::Needless(response) => return Ok(response),
            Step::Applied(answer) => return answer.await,
        }
    }
}

enum Step<F> {
    /// A name has passed to another file while the locks were waited for.
    Outdated,
    Needless(Response),
    Applied(F),
}

fn take_step<'a>(
    mut draft: Draft<'a>,
    edit: &dyn Edit,
    held: &Locks,
) -> Result<Step<impl Future<Output = Result<Response>> + Send + 'a>> {
    let _turn = draft.metadata.turn.lock();
    if edit.locks(draft.metadata, draft.request)? != *held {
        return Ok(Step::Outdated);
    }
    let response = edit.prepare(&mut draft)?;
    if draft.change.transaction.is_empty() {
        return Ok(Step::Needless(response));
    }
    let (target, summary) = (draft.request.export()?.target().uuid(), draft.summary);
    let report = move |sequence: osd::Sequence| {
        if let Some((operation, Attributes { fid, uid, links, .. })) = summary {
            event!(
                "inode.changed target={} fid={fid} operation={operation} uid={uid} links={links} sequence={}",
                target.short(),
                sequence.0
            );
        }
    };
    draft.change.apply(response, report).map(Step::Applied)
}
