// SPDX-License-Identifier: GPL-2.0

//! Devices: the targets and clients that `lctl dl` lists.

use crate::{Obd, Uuid};
use libcfs::{
    collections::Map,
    files::{Directory, Files},
    prelude::*,
};

const MAX_NAME: usize = 64;

struct Listing {
    kind: &'static str,
    name: Text,
    uuid: Uuid,
}

#[derive(Default)]
pub(crate) struct DeviceList(Map<usize, Listing>);

impl DeviceList {
    pub(crate) fn show(&self, out: &mut Text) -> Result {
        self.0.iter().try_for_each(|(index, Listing { kind, name, uuid })| {
            writeln!(out, "{index:3} UP {kind} {name} {uuid} 1")
        })
    }
}

/// A kind of device, with its directories in sysfs and debugfs.
#[derive(Clone)]
pub struct DeviceType {
    obd: Arc<Obd>,
    name: &'static str,
    directory: Directory,
    debugfs: Directory,
}

impl DeviceType {
    /// Creates the directory `name`.
    pub fn new(obd: Arc<Obd>, name: &'static str) -> Result<Self> {
        let (directory, debugfs) = (obd.sysfs.child(name)?, obd.debugfs.child(name)?);
        Ok(Self { directory, debugfs, obd, name })
    }

    /// For files that concern all devices of this kind.
    pub fn files(&self) -> Files {
        Files::new(self.directory.clone())
    }

    /// Lists a device, and gives it a directory.
    pub fn add(&self, name: &str, uuid: Uuid) -> Result<Device> {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
        if !name.contains('-') || name.len() > MAX_NAME || !name.chars().all(is_allowed) {
            let rule = "up to 64 letters, digits, _ and at least one -";
            return Err(refuse!(EINVAL, "{}: {name:?} is refused: a name has {rule}", self.name));
        }
        let mut devices = self.obd.devices.lock();
        if devices.0.values().any(|listing| *listing.name == *name) {
            return Err(refuse!(EEXIST, "{}: there is a device {name} already", self.name));
        }
        let mut files = Files::new(self.directory.child(name)?);
        files.show("uuid", move |out| writeln!(out, "{uuid}"))?;
        let tables = Files::new(self.debugfs.child(name)?);
        let index = (0..).zip(devices.0.iter()).take_while(|(free, used)| free == used.0).count();
        devices.0.insert(index, Listing { kind: self.name, name: Text::copy(name)?, uuid })?;
        Ok(Device { files, tables, obd: self.obd.clone(), index })
    }
}

/// Keeps a device listed.
pub struct Device {
    /// Its files in sysfs.
    pub files: Files,
    /// Its files in debugfs.
    pub tables: Files,
    obd: Arc<Obd>,
    index: usize,
}

impl Drop for Device {
    fn drop(&mut self) {
        self.obd.devices.lock().0.remove(&self.index);
    }
}

/// The running devices of one kind, which an administrator starts and stops by name.
pub struct DeviceSet<T> {
    kind: &'static str,
    devices: Mutex<Vec<(Text, T)>>,
}

impl<T> DeviceSet<T> {
    /// No devices of the kind `kind`.
    pub fn new(kind: &'static str) -> Result<Self> {
        Ok(Self { kind, devices: new_mutex!(Vec::new())? })
    }

    /// Adds the device that `start` makes.
    pub fn start(&self, name: &str, start: impl FnOnce() -> Result<T>) -> Result {
        let mut devices = self.devices.lock();
        devices.reserve(1)?;
        devices.push((Text::copy(name)?, start()?))
    }

    /// Drops the device `name`.
    pub fn stop(&self, name: &str) -> Result {
        let mut devices = self.devices.lock();
        self.find(&devices, name)?;
        devices.take_first(|device| *device.0 == *name);
        Ok(())
    }

    /// Looks at the device `name`.
    pub fn with<R>(&self, name: &str, visit: impl FnOnce(&T) -> R) -> Result<R> {
        self.find(&self.devices.lock(), name).map(visit)
    }

    /// Looks at every device.
    pub fn map<R>(&self, visit: impl FnMut(&T) -> R) -> Result<Vec<R>> {
        self.devices.lock().iter().map(|device| &device.1).map(visit).try_vec()
    }

    fn find<'a>(&self, devices: &'a [(Text, T)], name: &str) -> Result<&'a T> {
        let device = devices.iter().find(|device| *device.0 == *name).map(|device| &device.1);
        device.ok_or_else(|| refuse!(ENODEV, "{}: there is no device {name:?}", self.kind))
    }
}
