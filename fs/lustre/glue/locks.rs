// SPDX-License-Identifier: GPL-2.0

//! The locks that programs take, which the metadata target keeps.

use super::{
    file::{Open, CLOSE_PATIENCE},
    Inode, Mount,
};
use core::{hash::Hasher, sync::atomic::Ordering::Relaxed};
use ldlm::{Extent, FileLock, FileLockKind};
use libcfs::{prelude::*, task::block_on};
use vfs::{Lock, LockKind, LockOps, Wait};

/// What the target calls the owner at `address`, which that must not be able to work out.
fn disguise(mount: &Mount, address: usize) -> u64 {
    // `core` has no other hash with a key.
    #[allow(deprecated)]
    let mut hasher = core::hash::SipHasher::new_with_keys(mount.secret[0], mount.secret[1]);
    hasher.write_usize(address);
    hasher.finish()
}

fn for_target(mount: &Mount, Lock { kind, start, end, owner, pid }: Lock) -> FileLock {
    let kind = match kind {
        LockKind::Read => FileLockKind::Read,
        LockKind::Write => FileLockKind::Write,
        LockKind::Unlock => FileLockKind::Unlock,
    };
    FileLock { kind, extent: Extent { start, end }, owner: disguise(mount, owner), pid }
}

/// Releases the locks that `owner` has on `inode`, as it is closing that.
pub(super) fn release(inode: &Inode, owner: usize) {
    let (node, mount) = (inode.node(), inode.mount());
    if node.has_had_locks.load(Relaxed) {
        let (kind, extent) = (FileLockKind::Unlock, FileLock::WHOLE_FILE);
        let unlock = FileLock { kind, extent, owner: disguise(mount, owner), pid: 0 };
        let (client, fid) = (mount.targets.metadata().clone(), node.fid);
        // Whoever sees the file closed, or the process dead, counts on its locks being free.
        let goes_on = |wait: Wait| {
            mount.targets.metadata().import().is_connected()
                || (!wait.is_dying() && wait.elapsed < CLOSE_PATIENCE)
        };
        // It goes on after the wait, and fails only if the locks are gone anyway.
        let _ = vfs::run_while(&mount.tasks, &goes_on, || async move {
            client.set_file_lock(fid, unlock, false).await
        });
    }
}

impl LockOps for Mount {
    fn set_lock(inode: &Inode, open: &Open, lock: Lock, may_wait: bool) -> Result {
        let (mount, fid) = (inode.mount(), inode.node().fid);
        let wanted = for_target(mount, lock);
        if lock.kind == LockKind::Unlock {
            return mount
                .ask(|client| async move { client.set_file_lock(fid, wanted, false).await });
        }
        inode.node().has_had_locks.store(true, Relaxed);
        open.note_lock_owner(lock.owner)?;
        let client = mount.targets.metadata().clone();
        // Any signal ends this wait, and withdraws the request.
        let outcome = block_on(async move { client.set_file_lock(fid, wanted, may_wait).await });
        // Another thread may have closed the descriptor meanwhile.
        open.note_lock_owner(lock.owner)?;
        outcome?.map_err(|error| if error == ESHUTDOWN { EIO } else { error })
    }

    fn test_lock(inode: &Inode, lock: Lock) -> Result<Option<Lock>> {
        let (mount, fid) = (inode.mount(), inode.node().fid);
        let wanted = for_target(mount, lock);
        let found = mount.ask(|client| async move { client.test_file_lock(fid, wanted).await })?;
        Ok(found.map(|FileLock { kind, extent: Extent { start, end }, pid, .. }| {
            let kind = if kind == FileLockKind::Read { LockKind::Read } else { LockKind::Write };
            Lock { kind, start, end, owner: 0, pid }
        }))
    }
}
