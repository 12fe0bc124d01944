// SPDX-License-Identifier: GPL-2.0

//! The client of an object target, with a write-back cache under extent locks.

#![forbid(unsafe_code)]
// Proving that a task is `Send` goes through every layer below.
#![recursion_limit = "256"]

mod allowance;
mod cache;
mod client;
mod device;
mod geometry;
mod held;
mod lockless;
mod mirror;
mod object;
mod params;
mod size;
mod striped;
mod transfer;

pub use client::{Client, ReadPolicy};
pub use device::{take_leave, RunningClient};
pub use geometry::Geometry;
pub use held::HeldObject;
pub use mirror::{Mirror, MirroredObject};
pub use size::{Modified, Usage};
pub use striped::{Stripe, StripedFile};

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

    /// Starts a client that belongs to a mount, and whose objects are [mirrored](Client::mirror).
    #[inline(never)]
    pub fn start_for_mount(
        &self,
        name: &str,
        target: &str,
        nids: Vec<Nid>,
    ) -> Result<RunningClient> {
        if !params::Params::get().callbacks.is_on() {
            return Err(refuse!(
                EOPNOTSUPP,
                "{name}: a mount needs locks, and osc has callbacks=0"
            ));
        }
        RunningClient::start(&self.1, name, target, nids, true)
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
            &self.clients.0.map(|running| running.client.clone()).unwrap_or_default(),
        );
    }
}

impl module::Module for OscModule {
    fn load() -> Result<Self> {
        let device_type = DeviceType::new(module::find::<Obd>()?, "osc")?;
        let clients = new_arc(Clients(DeviceSet::new("osc")?, device_type.clone()))?;
        let (mut files, started, stopped) = (device_type.files(), clients.clone(), clients.clone());
        files.command("start", move |text, _| {
            let mut words = text.split_whitespace();
            let [Some(name), Some(target), Some(nids), None] = [(); 4].map(|()| words.next())
            else {
                return Err(refuse!(
                    EINVAL,
                    "osc: {text:?} is refused: expected NAME TARGET NID[:NID...]"
                ));
            };
            let nids = ptlrpc::ImportSpec::parse_nids(nids)?;
            started.0.start(name, || RunningClient::start(&device_type, name, target, nids, false))
        })?;
        files.command("stop", move |name, _| stopped.0.stop(name))?;
        Ok(Self { _files: files, _published: module::publish(clients.clone())?, clients })
    }
}
