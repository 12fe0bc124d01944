// SPDX-License-Identifier: GPL-2.0

//! Finding a store in a file, or making one there.

use crate::{
    space::Usage,
    superblock::{Refusal, Superblock},
    tree::{allocator::Allocator, survey::survey, Tree},
    volume::Volume,
};
use libcfs::{disk::Disk, prelude::*};

/// The last commit of a store.
pub(crate) struct Mounted {
    pub(crate) superblock: Box<Superblock>,
    pub(crate) tree: Tree,
    pub(crate) file_size: u64,
}

impl Mounted {
    /// Checks no more than the superblock.
    pub(crate) fn for_reading(disk: Disk, cache_size: usize) -> Result<Self, Refusal> {
        let superblock = Superblock::read(&disk)?.ok_or(Refusal::NotAStore)?;
        Ok(Self::new(disk, superblock, cache_size)?)
    }

    /// Checks the whole tree. No byte of an existing store changes.
    pub(crate) fn for_writing(
        path: &str,
        target: &str,
        cache_size: usize,
    ) -> Result<(Self, Allocator), Refusal> {
        let mut this = Self::find_or_make(path, target, cache_size)?;
        let (allocator, usage) =
            survey(&this.tree, this.file_size).map_err(|error| match error {
                EIO => Refusal::DamagedTree,
                _ => error.into(),
            })?;
        this.tree.usage = usage;

        let disk = &this.tree.volume.disk;
        // A copy of the file may have holes where the original had space set aside.
        disk.allocate(0, this.file_size)?;
        // What was read may have been only in the page cache, but is about to count as committed.
        disk.sync_blocking()?;
        Ok((this, allocator))
    }

    fn find_or_make(path: &str, target: &str, cache_size: usize) -> Result<Self, Refusal> {
        Superblock::check_name(target)?;
        let disk = Disk::open(path)?;
        let superblock = match Superblock::read(&disk)? {
            Some(found) if found.target() == target => found,
            Some(found) => return Err(Refusal::OtherTarget(Text::copy(found.target())?)),
            None => Superblock::create(&disk, target)?,
        };
        Ok(Self::new(disk, superblock, cache_size)?)
    }

    fn new(disk: Disk, superblock: Box<Superblock>, cache_size: usize) -> Result<Self> {
        let file_size = disk.size()?;
        let volume = new_arc(Volume::new(disk, superblock.target(), cache_size)?)?;
        let tree = Tree { volume, root: superblock.root(), usage: Usage::NONE, _in_use: None };
        Ok(Self { superblock, tree, file_size })
    }
}
