// SPDX-License-Identifier: GPL-2.0

//! Looking names up, and making, moving and removing them.

use super::{
    credentials, credentials_for,
    file::{self, RemoteOpen},
    node::inode_of,
    Inode, InodeRef, Mount,
};
use libcfs::prelude::*;
use ptlrpc::wire::mds::{
    intent::{flags, Lookup, Subject},
    mode, Fid, Place,
};
use vfs::{at_once, Access, Creation, NameOps, Opened, Purpose};

/// A [`Place`] that a task can own.
struct OwnedPlace(Fid, Vec<u8>);

impl OwnedPlace {
    fn new(directory: &Inode, name: &[u8]) -> Result<Self> {
        Ok(Self(directory.node().fid, Vec::from_slice(name)?))
    }

    fn get(&self) -> Place<'_> {
        Place { directory: self.0, name: &self.1 }
    }
}

impl NameOps for Mount {
    fn lookup(directory: &Inode, name: &[u8], purpose: Purpose) -> Result<InodeRef> {
        let (who, place) = (credentials_for(&[directory]), OwnedPlace::new(directory, name)?);
        // A lock on all attributes of a directory is called back whenever its entries change.
        let wants_all = purpose == Purpose::Arrival;
        let found = directory.mount().ask(|client| async move {
            client.find(Lookup { who, subject: Subject::Name(place.get()), wants_all })?.await
        })?;
        inode_of(directory.mount(), &found.attributes)
    }

    fn is_known(directory: &Inode, name: &[u8], inode: &Inode) -> bool {
        let subject = Subject::Name(Place { directory: directory.node().fid, name });
        let lookup = Lookup { who: credentials([]), subject, wants_all: false };
        let known = at_once(directory.mount().targets.metadata().cached(&lookup));
        matches!(known, Some(Ok(Some(found))) if found.attributes.fid == inode.node().fid)
    }

    fn open_by_name(
        directory: &Inode,
        name: &[u8],
        access: Access,
        creation: Option<Creation>,
    ) -> Result<Option<Opened<Self>>> {
        let (who, place) = (credentials_for(&[directory]), OwnedPlace::new(directory, name)?);
        let (more_flags, permissions) = match creation {
            None => (0, 0),
            Some(it) if it.is_exclusive => (flags::CREATE | flags::EXCLUSIVE, it.permissions),
            Some(it) => (flags::CREATE, it.permissions),
        };
        let (mount, flags) = (directory.mount(), file::flags_of(access) | more_flags);
        let tasks = mount.tasks.spawner();
        let opened = mount.ask(|client| async move {
            let file = client.open_and_cache(&who, place.get(), flags, permissions).await?;
            Ok(RemoteOpen::new(file, tasks))
        });
        let intent = match opened {
            // The file is not a regular one, or its group is one of the caller's that was not sent.
            Err(error @ (ELOOP | ENODEV | EISDIR | EACCES)) => {
                return match Self::lookup(directory, name, Purpose::Arrival) {
                    Err(ENOENT) if creation.is_some() => Err(error),
                    found => found.map(|_| None),
                }
            }
            opened => opened?,
        };
        if intent.inode().attributes.kind() != mode::REGULAR {
            return Ok(None);
        }
        let inode = inode_of(mount, &intent.inode().attributes)?;
        Ok(Some(Opened { inode, is_new: intent.is_new(), intent }))
    }

    fn make(directory: &Inode, name: &[u8], mode: u32, device: u32) -> Result<InodeRef> {
        let (who, place) = (credentials_for(&[directory]), OwnedPlace::new(directory, name)?);
        let mount = directory.mount();
        let made =
            mount.ask(|client| async move { client.mknod(&who, place.get(), mode, device).await });
        inode_of(mount, &made?)
    }

    fn symlink(directory: &Inode, name: &[u8], target: &[u8]) -> Result<InodeRef> {
        let (who, place) = (credentials_for(&[directory]), OwnedPlace::new(directory, name)?);
        let (mount, target) = (directory.mount(), Vec::from_slice(target)?);
        let made =
            mount.ask(|client| async move { client.symlink(&who, place.get(), &target).await });
        inode_of(mount, &made?)
    }

    fn link(directory: &Inode, name: &[u8], inode: &Inode) -> Result {
        let (who, place) =
            (credentials_for(&[directory, inode]), OwnedPlace::new(directory, name)?);
        let fid = inode.node().fid;
        directory.mount().ask(|client| async move { client.link(&who, fid, place.get()).await })
    }

    fn remove(directory: &Inode, name: &[u8], inode: &Inode) -> Result {
        let (who, place) = (credentials_for(&[directory]), OwnedPlace::new(directory, name)?);
        let (expected, kind) = (Some(inode.node().fid), inode.attributes().mode & mode::KIND);
        directory.mount().ask(|client| async move {
            match kind {
                mode::DIRECTORY => client.rmdir(&who, place.get(), expected).await,
                _ => client.unlink(&who, place.get(), expected).await,
            }
        })
    }

    fn rename(inode: &Inode, from: (&Inode, &[u8]), to: (&Inode, &[u8])) -> Result {
        // A directory that moves has to be writable too.
        let (mount, who) = (from.0.mount(), credentials_for(&[from.0, to.0, inode]));
        let (from, to) = (OwnedPlace::new(from.0, from.1)?, OwnedPlace::new(to.0, to.1)?);
        mount.ask(|client| async move { client.rename(&who, from.get(), to.get()).await })
    }
}
