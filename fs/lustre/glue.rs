// SPDX-License-Identifier: GPL-2.0

//! The operations of the VFS. Each answers from a cache, or starts a task and sleeps until it ends.

mod attributes;
mod file;
mod io;
mod locks;
mod mount;
mod names;
mod node;
mod xattr;

pub(crate) use mount::Mount;

use libcfs::prelude::*;
use ptlrpc::wire::mds::Credentials;
use vfs::Caller;

type Inode = vfs::Inode<Mount>;
type InodeRef = vfs::InodeRef<Mount>;

impl vfs::Types for Mount {
    type Node = node::Node;
    type Open = file::Open;
    type Intent = file::RemoteOpen;
}

/// The caller's credentials, with those of `groups` that it is in. The wire has room for two.
fn credentials(groups: impl IntoIterator<Item = u32>) -> Credentials {
    let Caller { uid, gid, capabilities } = Caller::current();
    let mut groups = groups.into_iter().filter(|&group| group != gid && Caller::is_in(group));
    let first = groups.next();
    let second = groups.find(|&group| Some(group) != first);
    let groups = [first, second].map(|group| group.unwrap_or(Credentials::NO_GROUP));
    Credentials { uid, gid, capabilities: capabilities as u32, groups }
}

/// The same for a request that concerns `inodes`.
fn credentials_for(inodes: &[&Inode]) -> Credentials {
    credentials(inodes.iter().map(|inode| inode.attributes().gid))
}

/// For a request that names a file by its FID. The VFS looks the path up again after `ESTALE`.
fn stale_if_gone(error: Error) -> Error {
    if error == ENOENT {
        ESTALE
    } else {
        error
    }
}
