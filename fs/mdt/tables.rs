// SPDX-License-Identifier: GPL-2.0

//! Inodes and directory entries in a store. `Documentation/disk-format.md` describes all tables.

use core::hash::Hasher;
use libcfs::{payload::Payload, prelude::*, random_u64, time::wall_clock};
use lnet::layouts;
use osd::{Record, Store, Table, Transaction};
use ptlrpc::wire::mds::{
    directory::{self, Entry, ReadRequest},
    mode, Attributes, Fid, LayoutWish, Place,
};
use tgt::{records::FIRST_OWN_TABLE, Storage};
use zerocopy::{
    little_endian::{I64, U32, U64},
    FromBytes, IntoBytes,
};

/// Single values, by their names.
pub(crate) const STATE: Table = Table(FIRST_OWN_TABLE);
const INODES: Table = Table(FIRST_OWN_TABLE + 1);
const ENTRIES: Table = Table(FIRST_OWN_TABLE + 2);
/// The open files, by export and handle.
pub(crate) const HANDLES: Table = Table(FIRST_OWN_TABLE + 3);
/// The same, by file.
pub(crate) const OPENERS: Table = Table(FIRST_OWN_TABLE + 4);
/// The indices of the object targets.
pub(crate) const OBJECT_TARGETS: Table = Table(FIRST_OWN_TABLE + 5);
/// The objects of files that are gone.
pub(crate) const DOOMED: Table = Table(FIRST_OWN_TABLE + 6);

const HASH_KEY: &[u8] = b"hash key";
/// `.` and `..` have the hashes below.
const FIRST_HASH: u64 = 2;
/// What a directory claims to take, whatever is in it.
const DIRECTORY_SIZE: u64 = 4096;

layouts! {
    /// Followed by the layout of a file, the default of a directory, or the target of a link.
    struct RawInode {
        mode: U32,
        uid: U32,
        gid: U32,
        links: U32,
        device: U32,
        times: [I64; 3],
        parent: Fid,
    }

    struct RawEntry {
        fid: Fid,
        kind: U32,
    }
}

pub(crate) struct StoredInode {
    pub(crate) attributes: Attributes,
    /// Only a directory has one.
    pub(crate) parent: Fid,
    /// A file's layout, a directory's default layout, the target of a symbolic link, or nothing.
    pub(crate) extra: Vec<u8>,
}

impl StoredInode {
    /// Takes the size from `extra`.
    pub(crate) fn new(attributes: Attributes, parent: Fid, extra: Vec<u8>) -> Self {
        let size = match attributes.kind() {
            mode::REGULAR => None,
            mode::DIRECTORY => Some(DIRECTORY_SIZE),
            _ => Some(extra.len() as u64),
        };
        Self { attributes: Attributes { size, ..attributes }, parent, extra }
    }

    pub(crate) fn fid(&self) -> Fid {
        self.attributes.fid
    }

    pub(crate) fn layout(&self) -> &[u8] {
        if self.attributes.kind() == mode::REGULAR {
            &self.extra
        } else {
            &[]
        }
    }

    pub(crate) fn lacks_layout(&self) -> bool {
        self.attributes.kind() == mode::REGULAR && self.extra.is_empty()
    }

    fn decode(fid: Fid, value: &[u8]) -> Result<Self> {
        let (raw, extra) = RawInode::read_from_prefix(value).or(Err(EIO))?;
        let [mode, uid, gid, links, device] =
            [raw.mode, raw.uid, raw.gid, raw.links, raw.device].map(U32::get);
        let ([atime, mtime, ctime], size) = (raw.times.map(I64::get), None);
        let attributes = Attributes {
            fid,
            mode,
            uid,
            gid,
            project: 0,
            links,
            device,
            size,
            atime,
            mtime,
            ctime,
        };
        Ok(Self::new(attributes, raw.parent, Vec::from_slice(extra)?))
    }

    pub(crate) fn put(&self, transaction: &mut Transaction) -> Result {
        let Attributes { fid, mode, uid, gid, links, device, atime, mtime, ctime, .. } =
            self.attributes;
        let [mode, uid, gid, links, device] = [mode, uid, gid, links, device].map(U32::new);
        let (times, parent) = ([atime, mtime, ctime].map(I64::new), self.parent);
        let raw = RawInode { mode, uid, gid, links, device, times, parent };
        transaction.put(INODES, &key_of(fid), &joined(&[raw.as_bytes(), &self.extra])?)
    }

    pub(crate) fn delete(&self, transaction: &mut Transaction) -> Result {
        transaction.delete(INODES, &key_of(self.fid()))
    }
}

/// Big-endian, so that the files of a sequence lie together.
pub(crate) fn key_of(fid: Fid) -> [u8; 16] {
    fid.number().to_be_bytes()
}

pub(crate) fn joined(parts: &[&[u8]]) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(parts.iter().map(|part| part.len()).sum())?;
    parts.iter().try_for_each(|part| bytes.extend_from_slice(part))?;
    Ok(bytes)
}

/// The records from `from` on whose keys start with `prefix`.
pub(crate) fn scan_within<'a>(
    store: &'a Store,
    table: Table,
    prefix: &'a [u8],
    from: &[u8],
) -> impl Iterator<Item = Result<Record>> + 'a {
    let is_within =
        move |it: &Result<Record>| it.as_ref().map_or(true, |it| it.key.starts_with(prefix));
    store.scan(table, from).take_while(is_within)
}

pub(crate) fn has_any(store: &Store, table: Table, prefix: &[u8]) -> Result<bool> {
    Ok(scan_within(store, table, prefix, prefix).next().transpose()?.is_some())
}

pub(crate) struct Tables {
    storage: Arc<Storage>,
    /// Secret, so that nobody can choose names with the same hash.
    hash_key: [U64; 2],
}

impl Tables {
    /// Gives a new store its root directory.
    pub(crate) fn open(storage: Arc<Storage>) -> Result<Self> {
        if let Some(key) = storage.store.get(STATE, HASH_KEY)? {
            return Ok(Self { hash_key: FromBytes::read_from_bytes(&key).or(Err(EIO))?, storage });
        }
        let (hash_key, time) =
            ([(); 2].map(|()| random_u64().into()), wall_clock().as_secs() as i64);
        let root = Attributes {
            fid: Fid::ROOT,
            mode: mode::DIRECTORY | 0o755,
            links: 2,
            atime: time,
            mtime: time,
            ctime: time,
            ..Attributes::default()
        };
        let (this, mut transaction) = (Self { storage, hash_key }, Transaction::new());
        transaction.put(STATE, HASH_KEY, this.hash_key.as_bytes())?;
        StoredInode::new(root, Fid::ROOT, Vec::new()).put(&mut transaction)?;
        this.store().apply(transaction).map(|_| this)
    }

    pub(crate) fn store(&self) -> &Store {
        &self.storage.store
    }

    pub(crate) fn find(&self, fid: Fid) -> Result<Option<StoredInode>> {
        let value = self.store().get(INODES, &key_of(fid))?;
        value.map(|value| StoredInode::decode(fid, &value)).transpose()
    }

    pub(crate) fn inode(&self, fid: Fid) -> Result<StoredInode> {
        self.find(fid)?.ok_or(ENOENT)
    }

    /// A directory that has not been removed.
    pub(crate) fn directory(&self, fid: Fid) -> Result<StoredInode> {
        match self.inode(fid)? {
            inode if !inode.attributes.is_directory() => Err(ENOTDIR),
            inode if inode.attributes.links == 0 => Err(ENOENT),
            inode => Ok(inode),
        }
    }

    /// What a file is to be given that is made in `directory`: its default, or else the root's.
    pub(crate) fn default_layout(&self, directory: Fid) -> Result<LayoutWish> {
        for directory in [directory, Fid::ROOT] {
            let wish = self.inode(directory)?.extra;
            if !wish.is_empty() {
                return LayoutWish::decode(&wish);
            }
        }
        Ok(LayoutWish::default())
    }

    /// What is at `place`.
    pub(crate) fn child(&self, place: Place<'_>) -> Result<Option<Fid>> {
        match place.name {
            b"." => Ok(Some(place.directory)),
            b".." => Ok(Some(self.directory(place.directory)?.parent)),
            _ => {
                let value = self.store().get(ENTRIES, &self.entry_key(place)?)?;
                value
                    .map(|it| RawEntry::read_from_bytes(&it).map(|it| it.fid).or(Err(EIO)))
                    .transpose()
            }
        }
    }

    pub(crate) fn is_empty(&self, directory: Fid) -> Result<bool> {
        has_any(self.store(), ENTRIES, &key_of(directory)).map(|has_any| !has_any)
    }

    pub(crate) fn put_entry(
        &self,
        transaction: &mut Transaction,
        place: Place<'_>,
        file: &Attributes,
    ) -> Result {
        let entry = RawEntry { fid: file.fid, kind: file.kind().into() };
        transaction.put(ENTRIES, &self.entry_key(place)?, entry.as_bytes())
    }

    pub(crate) fn delete_entry(&self, transaction: &mut Transaction, place: Place<'_>) -> Result {
        transaction.delete(ENTRIES, &self.entry_key(place)?)
    }

    /// The pages of `directory` that are `wanted`.
    pub(crate) fn list(&self, directory: &StoredInode, wanted: &ReadRequest) -> Result<Payload> {
        let dots = [(0, directory.fid(), &b"."[..]), (1, directory.parent, b"..")];
        let mut dots =
            dots.into_iter().filter(|dot| dot.0 >= wanted.from).map(|(hash, fid, name)| {
                Ok(Entry { hash, fid, kind: mode::DIRECTORY, name: Vec::from_slice(name)? })
            });
        let prefix = key_of(directory.fid());
        let decode = |record: Result<Record>| {
            let Record { key, value } = record?;
            let rest = key.get(prefix.len()..).and_then(<[u8]>::split_first_chunk);
            let (hash, name) = rest.ok_or(EIO)?;
            let RawEntry { fid, kind } = RawEntry::read_from_bytes(&value).or(Err(EIO))?;
            let (hash, name) = (u64::from_be_bytes(*hash), Vec::from_slice(name)?);
            Ok(Entry { hash, fid, kind: kind.get(), name })
        };
        let first = joined(&[&prefix, &wanted.from.to_be_bytes()])?;
        let mut stored = scan_within(self.store(), ENTRIES, &prefix, &first);
        let next = || dots.next().or_else(|| stored.next().map(decode));
        directory::pack(wanted, &mut core::iter::from_fn(next))
    }

    fn entry_key(&self, place: Place<'_>) -> Result<Vec<u8>> {
        // Unlike its successor, this hasher is bound to stay SipHash-2-4.
        #[allow(deprecated)]
        let mut hasher =
            core::hash::SipHasher::new_with_keys(self.hash_key[0].get(), self.hash_key[1].get());
        hasher.write(place.name);
        // It has to fit a file position, which is signed.
        let hash = (hasher.finish() >> 1).max(FIRST_HASH);
        joined(&[&key_of(place.directory), &hash.to_be_bytes(), place.name])
    }
}
