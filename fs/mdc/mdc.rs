// SPDX-License-Identifier: GPL-2.0

//! The client of a metadata target, with a cache of names and attributes under inode-bits locks.

#![forbid(unsafe_code)]
// Proving that a task is `Send` goes through every layer below.
#![recursion_limit = "256"]

mod cache;
mod changes;
mod client;
mod device;
mod fids;
mod flock;
mod gate;
mod layout;
mod lookup;
mod open;

/// `mdc` has no parameters; each of its devices has its own settings.
mod params {
    libcfs::parameters! {}
}

pub use client::Client;
pub use device::RunningClient;
pub use layout::LockedLayout;
pub use ldlm::{FileLock, FileLockKind};
pub use open::OpenFile;

use libcfs::{
    files::Files,
    module::{self, Published},
    prelude::*,
};
use lnet::Nid;
use obdclass::{DeviceSet, DeviceType, Obd};

/// The running clients of one node.
pub struct Clients(DeviceSet<RunningClient>, DeviceType);

impl Clients {
    /// The client whose device is called `name`.
    pub fn find(&self, name: &str) -> Result<Client> {
        self.0.with(name, |running| running.client.clone())
    }

    /// Starts a client that belongs to a mount.
    #[inline(never)]
    pub fn start_for_mount(
        &self,
        name: &str,
        target: &str,
        nids: Vec<Nid>,
    ) -> Result<RunningClient> {
        RunningClient::start(&self.1, name, target, nids)
    }
}

libcfs::module! {
    type: MdcModule,
    name: "mdc",
    description: "The client of a metadata target",
    subsystem: "Lustre",
    depends: [libcfs, obdclass, ptlrpc, ldlm],
}

struct MdcModule {
    _files: Files,
    _published: Published<Clients>,
}

impl module::Module for MdcModule {
    fn load() -> Result<Self> {
        let device_type = DeviceType::new(module::find::<Obd>()?, "mdc")?;
        let clients = new_arc(Clients(DeviceSet::new("mdc")?, device_type.clone()))?;
        let (mut files, started, stopped) = (device_type.files(), clients.clone(), clients.clone());
        files.command("start", move |text, _| {
            let mut words = text.split_whitespace();
            let [Some(name), Some(target), Some(nids), None] = [(); 4].map(|()| words.next())
            else {
                let usage = "expected NAME TARGET NID[:NID...]";
                return Err(refuse!(EINVAL, "mdc: {text:?} is refused: {usage}"));
            };
            let nids = ptlrpc::ImportSpec::parse_nids(nids)?;
            started.0.start(name, || RunningClient::start(&device_type, name, target, nids))
        })?;
        files.command("stop", move |name, _| stopped.0.stop(name))?;
        Ok(Self { _files: files, _published: module::publish(clients)? })
    }
}
