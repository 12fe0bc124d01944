// SPDX-License-Identifier: GPL-2.0

//! Opening, syncing and closing files, and listing directories.

use super::{attributes, credentials_for, locks, node, stale_if_gone, Inode, Mount};
use crate::listing::{Cursor, END};
use libcfs::{prelude::*, task::Spawner};
use lov::ReadAhead;
use mdc::OpenFile;
use osc::Told;
use ptlrpc::{
    wire::mds::{self, directory::ReadRequest, intent::flags, mode, Credentials},
    Epoch,
};
use vfs::{without_reclaim, Access, Emitter, FileOps, Wait};

/// How long `close` waits for the metadata target. The request goes on after that.
pub(super) const CLOSE_PATIENCE: Duration = seconds(5);

/// A file that is open on the metadata target. Dropping it has it closed there.
pub(crate) struct RemoteOpen {
    /// As it was at the open.
    inode: mds::Inode,
    is_new: bool,
    file: Option<OpenFile>,
    tasks: Spawner,
}

impl RemoteOpen {
    pub(super) fn new(mut file: OpenFile, tasks: Spawner) -> Self {
        let layout = core::mem::take(&mut file.inode.layout);
        let inode = mds::Inode { attributes: file.inode.attributes, layout };
        Self { inode, is_new: file.is_new, file: Some(file), tasks }
    }

    pub(super) fn by_fid(inode: &Inode, flags: u64) -> Result<Self> {
        let (who, fid, mount) = (credentials_for(&[inode]), inode.node().fid, inode.mount());
        let tasks = mount.tasks.spawner();
        let open = mount.ask(|client| async move {
            Ok(Self::new(client.open_by_fid(&who, fid, flags).await?, tasks))
        });
        open.map_err(stale_if_gone)
    }

    pub(super) fn inode(&self) -> &mds::Inode {
        &self.inode
    }

    pub(super) fn is_new(&self) -> bool {
        self.is_new
    }

    /// Waits for the close, as Lustre runs no file that is open for writing. After an eviction it
    /// fails, and the file is closed all the same.
    pub(super) fn close(mut self, mount: &Mount) {
        if let Some(file) = self.file.take() {
            // An outage must not hold a dying process up for each of its files.
            let goes_on = |wait: Wait| {
                wait.elapsed < CLOSE_PATIENCE
                    && (!wait.is_dying() || mount.targets.metadata().import().is_connected())
            };
            let _ = vfs::run_while(&mount.tasks, &goes_on, || file.close());
        }
    }
}

impl Drop for RemoteOpen {
    fn drop(&mut self) {
        if let Some(file) = self.file.take() {
            // Otherwise it stays open until the client leaves.
            let _ = self.tasks.spawn(async move { _ = file.close().await });
        }
    }
}

/// What changes while a file or a directory is open.
pub(super) struct Progress {
    pub(super) read_ahead: ReadAhead,
    cursor: Cursor,
    /// `fsync` and `close` each report a loss.
    told_by_sync: Told,
    told_by_close: Told,
    /// That of the metadata target at the open, or at the last `fsync`.
    epoch: Epoch,
    /// Those who have asked for a lock through it, and have not closed it since.
    lock_owners: Vec<usize>,
}

pub(crate) struct Open {
    /// A directory is not opened on the target.
    remote: Option<RemoteOpen>,
    /// Who has opened it.
    who: Credentials,
    writes: bool,
    pub(super) progress: Mutex<Progress>,
}

impl Open {
    pub(super) fn note_modified(&self) {
        self.remote.iter().flat_map(|remote| &remote.file).for_each(OpenFile::note_modified);
    }

    pub(super) fn note_lock_owner(&self, owner: usize) -> Result {
        let owners = &mut self.progress.lock().lock_owners;
        if !owners.contains(&owner) {
            owners.push(owner)?;
        }
        Ok(())
    }
}

pub(super) fn flags_of(access: Access) -> u64 {
    let flag = |is_wanted, flag| if is_wanted { flag } else { 0 };
    flag(access.reads, flags::READ)
        | flag(access.writes, flags::WRITE)
        | flag(access.executes, flags::EXECUTE)
}

impl FileOps for Mount {
    fn open(inode: &Inode, access: Access, intent: Option<RemoteOpen>) -> Result<Open> {
        let remote = match intent {
            None if inode.attributes().mode & mode::KIND == mode::DIRECTORY => None,
            None => Some(RemoteOpen::by_fid(inode, flags_of(access))?),
            intent => intent,
        };
        if let Some(remote) = &remote {
            node::update(inode, &remote.inode.attributes)?;
            node::data_of(inode)?.check_layout(&remote.inode.layout)?;
            if !remote.is_new && !access.truncates {
                attributes::refresh_size(inode, &remote.inode.layout)?;
            }
        }
        let losses = &inode.node().losses;
        let progress = new_mutex!(Progress {
            read_ahead: ReadAhead::default(),
            cursor: Cursor::default(),
            told_by_sync: losses.from_unreported(),
            told_by_close: losses.from_now(),
            epoch: inode.mount().targets.metadata().epoch(),
            lock_owners: Vec::new(),
        })?;
        Ok(Open { remote, who: credentials_for(&[inode]), writes: access.writes, progress })
    }

    fn note_write(open: &Open) {
        open.note_modified();
    }

    fn flush(inode: &Inode, open: &Open, owner: usize) -> Result {
        open.progress.lock().lock_owners.retain(|&other| other != owner);
        locks::release(inode, owner);
        if !open.writes {
            return Ok(());
        }
        inode.node().losses.report(&mut open.progress.lock().told_by_close)
    }

    fn release(inode: &Inode, open: Open) {
        if let Some(data) = inode.node().data().filter(|_| open.writes) {
            // Nothing keeps the inode for the sake of its pages if it has no links.
            without_reclaim(|| data.cache.hand_back());
        }
        let owners = core::mem::take(&mut open.progress.lock().lock_owners);
        owners.into_iter().for_each(|owner| locks::release(inode, owner));
        open.remote.into_iter().for_each(|remote| remote.close(inode.mount()));
    }

    fn fsync(inode: &Inode, open: &Open) -> Result {
        let (node, mount) = (inode.node(), inode.mount());
        if let Some(data) = node.data() {
            mount.run(|| async move { data.sync().await })?;
        }
        node.losses.report(&mut open.progress.lock().told_by_sync)?;
        let (fid, epoch) = (node.fid, mount.targets.metadata().epoch());
        let since = core::mem::replace(&mut open.progress.lock().epoch, epoch);
        if since == epoch && !mount.targets.metadata().import().has_uncommitted() {
            return Ok(());
        }
        match mount.ask(|client| async move { client.sync(fid, since).await }) {
            Err(ENOENT) => Ok(()),
            outcome => outcome,
        }
    }

    fn list(inode: &Inode, open: &Open, emitter: &mut Emitter) -> Result {
        let position = u64::try_from(emitter.position()).or(Err(EINVAL))?;
        let mut cursor = core::mem::take(&mut open.progress.lock().cursor);
        // Whoever starts over expects to see the changes since.
        if position == 0 || cursor.position() != position {
            cursor = Cursor::at(position);
        }
        while cursor.position() != END {
            match cursor.peek() {
                Some(it) if it.name.contains(&b'/') => return Err(EIO),
                Some(it) if emitter.emit(&it.name, node::number_of(it.fid), it.kind) => {
                    cursor.advance()
                }
                Some(_) => break,
                None => {
                    let (from, pages) = (cursor.position(), cursor.appetite());
                    let wanted =
                        ReadRequest { who: open.who, directory: inode.node().fid, from, pages };
                    cursor.refill(
                        inode
                            .mount()
                            .ask(|client| async move { client.read_directory(&wanted).await })?,
                    )?;
                }
            }
            emitter.set_position(cursor.position() as i64);
        }
        open.progress.lock().cursor = cursor;
        Ok(())
    }
}
