// SPDX-License-Identifier: GPL-2.0

//! Files and their names, each kept until any lock on the file is given back. The number of locks
//! therefore bounds its size.

use crate::LockedLayout;
use ldlm::{bits, CacheOwner, Claim, LockUse, ResourceName};
use libcfs::{collections::Map, crc32_le, prelude::*};
use ptlrpc::wire::mds::{mode, Fid, Inode, Place};

/// A directory, and the hash of a name in it.
type NameKey = (Fid, u32);

fn key_of(place: Place<'_>) -> NameKey {
    (place.directory, crc32_le(0, place.name))
}

struct Entry {
    inode: Inode,
    /// The parts of `inode` that its lock keeps true.
    bits: u64,
    /// The name that it was last found under.
    name: Option<(Fid, Vec<u8>)>,
}

impl Entry {
    fn place(&self) -> Option<Place<'_>> {
        self.name.as_ref().map(|(directory, name)| Place { directory: *directory, name })
    }
}

#[derive(Default)]
struct Contents {
    files: Map<Fid, Entry>,
    /// Only a hint: the file's entry has the whole name.
    names: Map<NameKey, Fid>,
    /// Each stays for as long as its own lock.
    layouts: Map<Fid, LockedLayout>,
}

impl Contents {
    fn remove(&mut self, fid: Fid) -> Option<Entry> {
        let entry = self.files.remove(&fid)?;
        if let Some(key) = entry.place().map(key_of).filter(|key| self.names.get(key) == Some(&fid))
        {
            self.names.remove(&key);
        }
        Some(entry)
    }
}

pub(crate) struct Cache(Mutex<Contents>);

impl Cache {
    pub(crate) fn new() -> Result<Self> {
        new_mutex!(Contents::default()).map(Self)
    }

    /// The file that may be at `place`.
    pub(crate) fn child(&self, place: Place<'_>) -> Option<Fid> {
        self.0.lock().names.get(&key_of(place)).copied()
    }

    /// The file `fid`, if the `wanted` bits of it are known, and it is at `place` if that is given.
    pub(crate) fn get(
        &self,
        fid: Fid,
        place: Option<Place<'_>>,
        wanted: u64,
    ) -> Result<Option<Inode>> {
        let contents = self.0.lock();
        let entry = contents.files.get(&fid).filter(|entry| {
            // The name has been kept under a lock of its own, or it would be gone.
            wanted & !(entry.bits | bits::LOOKUP) == 0
                && (place.is_none() || entry.place() == place)
        });
        entry.map(|entry| entry.inode.try_clone()).transpose()
    }

    /// Keeps what came with `lock`, unless an eviction or a restart has emptied the cache since.
    pub(crate) fn insert(
        &self,
        inode: &Inode,
        place: Option<Place<'_>>,
        lock: &LockUse,
        is_current: &dyn Fn() -> bool,
    ) -> Result {
        let (fid, (resource, claim)) = (inode.attributes.fid, lock.description());
        let mut bits = claim.bits();
        if inode.attributes.kind() == mode::REGULAR && bits & bits::LAYOUT == 0 {
            bits &= !bits::UPDATE;
        }
        let place = place.filter(|_| bits & bits::LOOKUP != 0);
        let name = place.map(|it| Vec::from_slice(it.name).map(|name| (it.directory, name)));
        let mut entry = Entry { inode: inode.try_clone()?, bits, name: name.transpose()? };

        let mut contents = self.0.lock();
        if resource != fid.into() || !lock.is_valid() || !is_current() {
            return Ok(());
        }
        let earlier = contents.remove(fid).and_then(|earlier| earlier.name);
        entry.name = entry.name.or(earlier);
        let key = entry.place().map(key_of);
        contents.files.insert(fid, entry)?;
        key.map_or(Ok(()), |key| contents.names.insert(key, fid).map(drop))
    }

    pub(crate) fn layout(&self, fid: Fid) -> Result<Option<LockedLayout>> {
        let contents = self.0.lock();
        let Some(LockedLayout { bytes, lock }) = contents.layouts.get(&fid) else {
            return Ok(None);
        };
        Ok(Some(LockedLayout { bytes: Vec::from_slice(bytes)?, lock: lock.clone() }))
    }

    /// Keeps the layout of `fid`, if `lock` covers that.
    pub(crate) fn keep_layout(&self, fid: Fid, bytes: &[u8], lock: &LockUse) -> Result {
        let (resource, claim) = lock.description();
        if resource == fid.into() && claim.bits() & bits::LAYOUT != 0 {
            let layout = LockedLayout { bytes: Vec::from_slice(bytes)?, lock: lock.watch() };
            let mut contents = self.0.lock();
            if lock.is_valid() {
                contents.layouts.insert(fid, layout)?;
            }
        }
        Ok(())
    }

    pub(crate) fn clear(&self) {
        *self.0.lock() = Contents::default();
    }
}

impl CacheOwner for Cache {
    async fn surrender(&self, resource: ResourceName, claim: Claim) {
        self.forget_clean(resource, claim);
    }

    fn forget_clean(&self, resource: ResourceName, _: Claim) -> bool {
        let fid = Fid::from_words([resource.0[0], resource.0[1]]);
        let mut contents = self.0.lock();
        contents.remove(fid);
        if contents.layouts.get(&fid).is_some_and(|layout| !layout.lock.is_held()) {
            contents.layouts.remove(&fid);
        }
        false
    }
}
