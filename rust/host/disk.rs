// SPDX-License-Identifier: GPL-2.0

//! Files as disks: on a simulated drive, or real ones for a tool to read.

use super::{drive::OpenFile, machine};
use crate::{prelude::*, time::sleep};
use std::{fs, io, os::unix::fs::FileExt, path::Path};

/// An open file.
pub struct Disk(Medium);

enum Medium {
    Simulated(OpenFile),
    ReadOnly(fs::File),
}

/// Opens a file of the computer that the program runs on. It is neither locked nor writable.
pub fn read_only_disk(path: &Path) -> io::Result<Disk> {
    fs::File::open(path).map(|file| Disk(Medium::ReadOnly(file)))
}

#[allow(missing_docs)] // The kernel's twin documents the methods.
impl Disk {
    pub fn open(path: &str) -> Result<Self> {
        let (directory, name) = path.rsplit_once('/').ok_or(ENOENT)?;
        let machine = machine::current();
        let drive = machine.mounts.find(directory).ok_or(ENOENT)?;
        drive.open(name, machine.id).map(|file| Self(Medium::Simulated(file)))
    }

    pub fn size(&self) -> Result<u64> {
        match &self.0 {
            Medium::Simulated(file) => file.size(),
            Medium::ReadOnly(file) => Ok(file.metadata().map_err(errno)?.len()),
        }
    }

    pub fn room(&self) -> Result<u64> {
        Ok(self.writable().map_or(0, OpenFile::room))
    }

    pub fn allocate(&self, offset: u64, len: u64) -> Result {
        self.writable()?.grow(offset.checked_add(len).ok_or(EFBIG)?)
    }

    pub fn read_at(&self, offset: u64, bytes: &mut [u8]) -> Result {
        match &self.0 {
            Medium::Simulated(file) => file.read_at(offset, bytes),
            Medium::ReadOnly(file) => file.read_exact_at(bytes, offset).map_err(errno),
        }
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result {
        self.writable()?.write_at(offset, bytes)
    }

    pub async fn sync(&self) -> Result {
        let file = self.writable()?;
        let (changes, duration) = file.begin_sync()?;
        sleep(duration).await;
        file.end_sync(changes)
    }

    pub fn sync_blocking(&self) -> Result {
        let file = self.writable()?;
        file.end_sync(file.begin_sync()?.0)
    }

    fn writable(&self) -> Result<&OpenFile> {
        match &self.0 {
            Medium::Simulated(file) => Ok(file),
            Medium::ReadOnly(_) => Err(EACCES),
        }
    }
}

fn errno(error: io::Error) -> Error {
    error.raw_os_error().and_then(|number| Error::check(-number).err()).unwrap_or(EIO)
}
