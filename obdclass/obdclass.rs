// SPDX-License-Identifier: GPL-2.0

//! What every Lustre device shares: names, handles, the device list and the global tunables.

#![forbid(unsafe_code)]

pub mod params;

mod device;
mod handle;
mod uuid;

pub use device::{Device, DeviceSet, DeviceType};
pub use handle::{Handle, HandleTable};
pub use uuid::Uuid;

use libcfs::{
    files::{Directory, Files, Tree},
    module::{self, Published},
    param,
    prelude::*,
};
use params::Params;

/// One node's device list, and the directories that its devices appear in.
pub struct Obd {
    /// `/sys/fs/lustre`.
    pub sysfs: Directory,
    /// `/sys/kernel/debug/lustre`.
    pub debugfs: Directory,
    devices: Mutex<device::DeviceList>,
}

libcfs::module! {
    type: ObdclassModule,
    name: "obdclass",
    description: "Lustre's devices, UUIDs, handles and global tunables",
    subsystem: "Lustre",
    depends: [libcfs],
    aliases: { obd_timeout = params.timeout, },
}

struct ObdclassModule {
    _files: [Files; 2],
    _published: Published<Obd>,
}

impl module::Module for ObdclassModule {
    fn load() -> Result<Self> {
        let obd = new_arc(Obd {
            sysfs: Directory::root(Tree::Sysfs, "lustre")?,
            debugfs: Directory::root(Tree::Debugfs, "lustre")?,
            devices: new_mutex!(device::DeviceList::default())?,
        })?;
        let (params, mut tunables) = (Params::get(), Files::new(obd.sysfs.clone()));
        param::mirror(&mut tunables, &params, |params| &params.timeout)?;
        param::mirror(&mut tunables, &params, |params| &params.bulk_timeout)?;
        param::mirror(&mut tunables, &params, |params| &params.ldlm_timeout)?;
        tunables.show("ping_interval", move |out| {
            writeln!(out, "{}", params.ping_interval().as_secs())
        })?;
        let (owner, mut tables) = (obd.clone(), Files::new(obd.debugfs.clone()));
        tables.show("devices", move |out| owner.devices.lock().show(out))?;
        Ok(Self { _files: [tunables, tables], _published: module::publish(obd)? })
    }
}
