// SPDX-License-Identifier: GPL-2.0

//! The client of an object target, with a write-back cache under extent locks.

#![forbid(unsafe_code)]

mod cache;
mod client;
mod device;
mod object;
mod params;
mod transfer;

pub use client::{Client, ReadPolicy};

use device::RunningClient;
use libcfs::{
    files::Files,
    module::{self, Published},
    prelude::*,
};
use obdclass::{DeviceSet, DeviceType, Obd};

/// The running clients of one node.
pub struct Clients(DeviceSet<RunningClient>);

impl Clients {
    /// The client whose device is called `name`.
    pub fn find(&self, name: &str) -> Result<Client> {
        self.0.with(name, |running| running.client.clone())
    }
}

libcfs::module! {
    type: OscModule,
    name: "osc",
    description: "The client of an object target",
    subsystem: "Lustre",
    depends: [libcfs, obdclass, ptlrpc, ldlm],
}

struct OscModule {
    _files: Files,
    _published: Published<Clients>,
    clients: Arc<Clients>,
}

impl Drop for OscModule {
    fn drop(&mut self) {
        device::take_leave(
            self.clients.0.map(|running| running.client.clone()).unwrap_or_default(),
        );
    }
}

impl module::Module for OscModule {
    fn load() -> Result<Self> {
        let device_type = DeviceType::new(module::find::<Obd>()?, "osc")?;
        let clients = new_arc(Clients(DeviceSet::new("osc")?))?;
        let (mut files, started, stopped) = (device_type.files(), clients.clone(), clients.clone());
        files.command("start", move |text, _| {
            let mut words = text.split_whitespace();
            let [Some(name), Some(target), Some(nid), None] = [(); 4].map(|()| words.next()) else {
                return Err(refuse!(EINVAL, "osc: {text:?} is refused: expected NAME TARGET NID"));
            };
            let nid =
                nid.parse().map_err(|why| refuse!(EINVAL, "osc: {nid:?} is refused: {why}"))?;
            started.0.start(name, || RunningClient::start(&device_type, name, target, nid))
        })?;
        files.command("stop", move |name, _| stopped.0.stop(name))?;
        Ok(Self { _files: files, _published: module::publish(clients.clone())?, clients })
    }
}
