// SPDX-License-Identifier: GPL-2.0

//! Making, changing, moving and removing files.

use crate::{
    client::time_of_day,
    gate::{naming, Need},
    Client,
};
use ldlm::wire::LockRequest;
use libcfs::{
    future::{boxed, BoxFuture},
    prelude::*,
};
use ptlrpc::{
    wire::{
        mds::{
            self, mode, AttributeChanges, Attributes, Credentials, Fid, InodeBody, LayoutWish,
            NewInode, Operation, Place, Reint,
        },
        Opcode,
    },
    Epoch, Request,
};
use zerocopy::FromBytes;

impl Client {
    /// Makes a file of the kind that `mode` says, without opening it. Only a device has a `device`.
    /// A regular file gets its layout when it is first opened for writing.
    pub async fn mknod(
        &self,
        who: &Credentials,
        place: Place<'_>,
        mode: u32,
        device: u32,
    ) -> Result<Attributes> {
        self.create(who, place, NewInode { mode, device, ..NewInode::default() }).await
    }

    /// Makes a directory.
    pub async fn mkdir(
        &self,
        who: &Credentials,
        place: Place<'_>,
        permissions: u32,
    ) -> Result<Attributes> {
        self.mknod(who, place, mode::DIRECTORY | permissions & mode::PERMISSIONS, 0).await
    }

    /// Makes a symbolic link.
    pub async fn symlink(
        &self,
        who: &Credentials,
        place: Place<'_>,
        link_target: &[u8],
    ) -> Result<Attributes> {
        let new = NewInode { mode: mode::SYMLINK | 0o777, link_target, ..NewInode::default() };
        self.create(who, place, new).await
    }

    /// Gives `file` another name.
    pub async fn link(&self, who: &Credentials, file: Fid, place: Place<'_>) -> Result {
        self.reint(who, Operation::Link(file, place), self.epoch())?.await.map(drop)
    }

    /// Removes a name of anything but a directory. With `expected`, the file that the caller has
    /// last seen there, it can go in parallel with changes to other files.
    pub async fn unlink(
        &self,
        who: &Credentials,
        place: Place<'_>,
        expected: Option<Fid>,
    ) -> Result {
        self.remove(who, place, expected, false).await
    }

    /// The same for an empty directory.
    pub async fn rmdir(
        &self,
        who: &Credentials,
        place: Place<'_>,
        expected: Option<Fid>,
    ) -> Result {
        self.remove(who, place, expected, true).await
    }

    /// Moves a file, and unlinks what was at `to`.
    pub async fn rename(&self, who: &Credentials, from: Place<'_>, to: Place<'_>) -> Result {
        self.reint(who, Operation::Rename(from, to), self.epoch())?.await.map(drop)
    }

    /// Changes attributes of `file`, and returns them all.
    pub async fn setattr(
        &self,
        who: &Credentials,
        file: Fid,
        changes: AttributeChanges,
    ) -> Result<Attributes> {
        self.reint(who, Operation::SetAttributes(file, changes), self.epoch())?.await
    }

    /// Sets the layout of the files that are made in `directory`. An empty wish removes it.
    pub async fn set_default_layout(
        &self,
        who: &Credentials,
        directory: Fid,
        wish: LayoutWish,
    ) -> Result {
        let changes = AttributeChanges { default_layout: Some(wish), ..Default::default() };
        self.setattr(who, directory, changes).await.map(drop)
    }

    async fn create(
        &self,
        who: &Credentials,
        place: Place<'_>,
        new: NewInode<'_>,
    ) -> Result<Attributes> {
        let (fid, epoch) = self.0.fids.next(self).await?;
        self.reint(who, Operation::Create(place, NewInode { fid, ..new }), epoch)?.await
    }

    async fn remove(
        &self,
        who: &Credentials,
        place: Place<'_>,
        mut child: Option<Fid>,
        is_directory: bool,
    ) -> Result {
        loop {
            let unlink = Operation::Unlink { place, child, is_directory };
            match self.reint(who, unlink, self.epoch())?.await {
                // Another file has the name by now.
                Err(EAGAIN) if child.is_some() => child = None,
                outcome => return outcome.map(drop),
            }
        }
    }

    /// The attributes mean something only after a create or a setattr.
    #[inline(never)]
    fn reint(
        &self,
        who: &Credentials,
        operation: Operation<'_>,
        epoch: Epoch,
    ) -> Result<BoxFuture<'_, Result<Attributes>>> {
        let (needs, channel) = match operation {
            Operation::SetAttributes(file, _) => ([Need::Changes(file); 3], mds::REQUESTS),
            Operation::Create(place, NewInode { fid, .. })
            | Operation::Link(fid, place)
            | Operation::Unlink { place, child: Some(fid), .. } => {
                (naming(place, fid), mds::REQUESTS)
            }
            Operation::Unlink { child: None, .. } => ([Need::Everything; 3], mds::REQUESTS),
            Operation::Rename(..) => ([Need::Everything; 3], mds::RENAMES),
        };
        let reint = Reint { who: *who, time: time_of_day(), operation };
        let mut segments = reint.encode()?;
        if let Operation::Unlink { child: Some(file), .. }
        | Operation::Link(file, _)
        | Operation::SetAttributes(file, _) = operation
        {
            let list = segments.segment_mut(reint.cancels_segment()).ok_or(EINVAL)?;
            self.0
                .locks
                .cancel_early(file.into(), LockRequest::mut_from_bytes(list).or(Err(EINVAL))?);
        }
        let request = Request::new(Opcode::MDS_REINT, channel, segments).modifying();
        boxed(async move {
            let _passage = self.0.gate.pass(needs).await?;
            let reply = self.call(epoch, request)?.await?;
            Ok(reply.message.field::<InodeBody>(0)?.attributes())
        })
    }
}
