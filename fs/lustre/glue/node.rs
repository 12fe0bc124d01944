// SPDX-License-Identifier: GPL-2.0

//! What is kept for an inode.

use super::{Inode, InodeRef, Mount};
use core::{
    future::Future,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
};
use libcfs::{page_cache::PageCache, prelude::*};
use lov::{File, Source, UNKNOWN_TARGET};
use osc::{FileCache, Losses};
use ptlrpc::wire::{
    mds::{mode, Attributes, Fid},
    ost::Owners,
};
use vfs::{without_reclaim, SuperBlock};

pub(crate) struct Node {
    pub(super) fid: Fid,
    pages: PageCache,
    pub(super) losses: Arc<Losses>,
    /// The VFS keeps its other owners.
    project: AtomicU32,
    /// The data of a regular file, once that has been needed.
    data: Mutex<Option<Arc<File>>>,
    /// Spares the close of most files a look for locks to release.
    pub(super) has_had_locks: AtomicBool,
}

impl Node {
    pub(super) fn data(&self) -> Option<Arc<File>> {
        self.data.lock().clone()
    }
}

/// The inode number that every client gives the file.
pub(super) fn number_of(fid: Fid) -> u64 {
    let [sequence, object] = fid.words();
    (sequence << 24).wrapping_add(object)
}

fn for_vfs(attributes: &Attributes) -> vfs::Attributes {
    let Attributes { mode, uid, gid, links, device, atime, mtime, ctime, .. } = *attributes;
    vfs::Attributes { mode, uid, gid, links, device, atime, mtime, ctime }
}

/// The inode of the file that has `attributes`.
pub(super) fn inode_of(mount: &SuperBlock<Mount>, attributes: &Attributes) -> Result<InodeRef> {
    let fid = attributes.fid.if_set().ok_or(EPROTO)?;
    let inode = mount.inode(fid.number(), number_of(fid), &for_vfs(attributes), |pages| {
        let (losses, data) = (new_arc(Losses::new(mount.latest_loss.clone())?)?, new_mutex!(None)?);
        Ok(Node { fid, pages, losses, project: 0.into(), data, has_had_locks: false.into() })
    })?;
    update(&inode, attributes).map(|()| inode)
}

/// Takes what the metadata target has said of `inode`.
pub(super) fn update(inode: &Inode, attributes: &Attributes) -> Result {
    inode.update(&for_vfs(attributes))?;
    if attributes.kind() != mode::REGULAR {
        inode.set_size(attributes.size.unwrap_or(0), 0);
    }
    inode.node().project.store(attributes.project, Relaxed);
    inode.node().data().inspect(|data| identify(inode, data));
    Ok(())
}

fn identify(inode: &Inode, data: &File) {
    let (node, attributes) = (inode.node(), inode.attributes());
    data.cache
        .identify(node.fid, Owners([attributes.uid, attributes.gid, node.project.load(Relaxed)]));
}

/// The data of a regular file.
pub(super) fn data_of(inode: &Inode) -> Result<Arc<File>> {
    let (node, mount) = (inode.node(), inode.mount());
    if let Some(data) = node.data() {
        return Ok(data);
    }
    let cache = FileCache::new(node.pages.clone(), node.losses.clone(), name_of(inode)?)?;
    let source = Source {
        metadata: mount.targets.metadata().clone(),
        fid: node.fid,
        targets: mount.targets.by_index.clone(),
    };
    let fresh = File::new(cache, source, mount.tasks.spawner())?;
    let data = without_reclaim(|| node.data.lock().get_or_insert(fresh).clone());
    identify(inode, &data);
    Ok(data)
}

/// Runs `attempt` on the data of `inode`, and again if that has objects on targets that are new.
pub(super) fn with_data<T>(inode: &Inode, attempt: impl Fn(Arc<File>) -> Result<T>) -> Result<T> {
    let data = data_of(inode)?;
    let outcome = attempt(data.clone());
    if !matches!(outcome, Err(UNKNOWN_TARGET)) {
        return outcome;
    }
    let outcome = match inode.mount().find_new_targets() {
        Ok(()) => attempt(data),
        Err(error @ (ENOMEM | EINTR)) => Err(error),
        Err(_) => outcome,
    };
    if let Err(UNKNOWN_TARGET) = outcome {
        error!(
            "{}: it has an object on a target that is unknown or out of service",
            inode.node().fid
        );
        return Err(EIO);
    }
    outcome
}

/// The same for the future that `make` returns, as [`Mount::run`] runs it.
pub(super) fn run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    inode: &Inode,
    make: impl Fn(Arc<File>) -> F,
) -> Result<T> {
    with_data(inode, |data| inode.mount().run(|| make(data)))
}

fn name_of(inode: &Inode) -> Result<Text> {
    let fid = inode.node().fid;
    match inode.path() {
        Ok(path) => text!("{} {fid}", path.escape_ascii()),
        Err(_) => text!("{fid}"),
    }
}
