// SPDX-License-Identifier: GPL-2.0

//! Netlink families and devices, as tables of names on each machine.

use super::{machine, Machine};
use crate::{
    control::{
        Argument, Caller, FamilySpec, IoctlService, Message, NetlinkService, Refusal, Request,
    },
    module::Owner,
    prelude::*,
};
use std::{cell::RefCell, collections::BTreeMap};

type Table<T> = RefCell<BTreeMap<String, Arc<T>>>;

#[derive(Default)]
pub(super) struct Services {
    families: Table<dyn NetlinkService>,
    devices: Table<dyn IoctlService>,
}

fn claim<T: ?Sized>(table: &Table<T>, name: &str, service: Arc<T>) -> Result<String> {
    if table.borrow().contains_key(name) {
        return Err(EEXIST);
    }
    table.borrow_mut().insert(name.into(), service);
    Ok(name.into())
}

pub(crate) struct Family(String);

impl Family {
    pub(crate) fn new(spec: &FamilySpec, _: Owner, it: Arc<dyn NetlinkService>) -> Result<Self> {
        claim(&machine::current().services.families, spec.name, it).map(Self)
    }
}

impl Drop for Family {
    fn drop(&mut self) {
        machine::current().services.families.borrow_mut().remove(&self.0);
    }
}

pub(crate) struct Device(String);

impl Device {
    pub(crate) fn new(name: &str, _: Owner, service: Arc<dyn IoctlService>) -> Result<Self> {
        claim(&machine::current().services.devices, name, service).map(Self)
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        machine::current().services.devices.borrow_mut().remove(&self.0);
    }
}

impl Argument for &mut [u8] {
    fn read(&self, bytes: &mut [u8]) -> Result {
        self.get(..bytes.len()).map(|start| bytes.copy_from_slice(start)).ok_or(EFAULT)
    }

    fn write(&mut self, bytes: &[u8]) -> Result {
        self.get_mut(..bytes.len()).map(|start| start.copy_from_slice(bytes)).ok_or(EFAULT)
    }
}

impl Machine {
    /// Sends `request` to a generic netlink family, and returns the answer to a dump.
    pub fn netlink(
        &self,
        family: &str,
        caller: Caller,
        request: Request<'_>,
    ) -> Result<Vec<Message>, Refusal> {
        self.enter(|| {
            let service = self.0.services.families.borrow().get(family).cloned().ok_or(ENOENT)?;
            match request.is_dump() {
                true => service.dump(caller, request),
                false => service.change(caller, request).map(|()| Vec::new()),
            }
        })
    }

    /// Makes an ioctl on `/dev/device`, whose argument points to `memory`.
    pub fn ioctl(
        &self,
        device: &str,
        caller: Caller,
        command: u32,
        mut memory: &mut [u8],
    ) -> Result {
        self.enter(|| {
            let service = self.0.services.devices.borrow().get(device).cloned().ok_or(ENOENT)?;
            service.ioctl(caller, command, &mut memory)
        })
    }
}
