// SPDX-License-Identifier: GPL-2.0

//! What is kept for an inode, and how a regular file comes by its objects.

use super::{attributes, Inode, InodeRef, Mount};
use crate::{
    data::{FileData, Parts},
    losses::Losses,
};
use core::sync::atomic::AtomicBool;
use libcfs::prelude::*;
use ptlrpc::wire::mds::{mode, Attributes, Fid, Layout};
use vfs::{without_reclaim, PageCache, SuperBlock};

pub(crate) struct Node {
    pub(super) fid: Fid,
    pub(super) cache: PageCache,
    pub(super) losses: Arc<Losses>,
    /// Its layout and its objects, once they have been needed. They never change.
    data: Mutex<Option<(Vec<u8>, Arc<FileData>)>>,
    /// Spares the close of most files a look for locks to release.
    pub(super) has_had_locks: AtomicBool,
}

impl Node {
    pub(super) fn data(&self) -> Option<Arc<FileData>> {
        self.data.lock().as_ref().map(|(_, data)| data.clone())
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
    let inode = mount.inode(fid.number(), number_of(fid), &for_vfs(attributes), |cache| {
        let (losses, data) = (new_arc(Losses::new(mount.latest_loss.clone())?)?, new_mutex!(None)?);
        Ok(Node { fid, cache, losses, data, has_had_locks: false.into() })
    })?;
    update(&inode, attributes).map(|()| inode)
}

/// Takes what the metadata target has said of `inode`.
pub(super) fn update(inode: &Inode, attributes: &Attributes) -> Result {
    inode.update(&for_vfs(attributes))?;
    if attributes.kind() != mode::REGULAR {
        inode.set_size(attributes.size.unwrap_or(0), 0);
    }
    Ok(())
}

/// The data of a regular file, unless that has no layout yet.
pub(super) fn data_of(inode: &Inode) -> Result<Option<Arc<FileData>>> {
    match inode.node().data() {
        None => adopt(inode, &attributes::fetch(inode, true)?.layout),
        data => Ok(data),
    }
}

/// The same for a file that the metadata target has just said to have `layout`.
pub(super) fn adopt(inode: &Inode, layout: &[u8]) -> Result<Option<Arc<FileData>>> {
    let (node, mount) = (inode.node(), inode.mount());
    if layout.is_empty() {
        return Ok(node.data());
    }
    let refuse = |error| {
        error!("{}: its layout is not supported; only plain striping is", node.fid);
        error
    };
    let wanted = Layout::decode(layout).map_err(refuse)?;
    let is_same = |known: &[u8]| Layout::decode(known) == Ok(wanted);
    let known = node.data.lock().as_ref().map(|(known, data)| (is_same(known), data.clone()));
    match known {
        Some((true, data)) => return Ok(Some(data)),
        Some((false, _)) => {
            // It has been migrated. What is cached belongs to its former objects.
            inode.retire();
            return Err(ESTALE);
        }
        None => {}
    }
    let stripes = mount.targets.stripes(&wanted).or_else(|_| {
        mount.find_new_targets()?;
        mount.targets.stripes(&wanted)
    });
    let parts = Parts {
        stripes: stripes.map_err(|error| unreachable_objects(node.fid, error))?,
        stripe_size: wanted.stripe_size,
        cache: node.cache.clone(),
        losses: node.losses.clone(),
        name: name_of(inode)?,
        budget: mount.targets.budget(),
        tasks: mount.tasks.spawner(),
    };
    without_reclaim(|| {
        let slot = &mut *node.data.lock();
        if slot.is_none() {
            *slot = Some((Vec::from_slice(layout)?, FileData::new(parts).map_err(refuse)?));
        }
        Ok(slot.as_ref().map(|(_, data)| data.clone()))
    })
}

fn unreachable_objects(fid: Fid, error: Error) -> Error {
    if let ENOMEM | EINTR = error {
        return error;
    }
    error!("{fid}: it has an object on a target that is unknown or out of service");
    EIO
}

fn name_of(inode: &Inode) -> Result<Text> {
    let fid = inode.node().fid;
    match inode.path() {
        Ok(path) => text!("{} {fid}", path.escape_ascii()),
        Err(_) => text!("{fid}"),
    }
}
