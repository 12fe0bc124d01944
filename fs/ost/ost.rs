// SPDX-License-Identifier: GPL-2.0

//! The object target: stores objects, and grants extent locks on them.

#![forbid(unsafe_code)]

mod handler;
mod memory_store;
mod params;
mod target;

use handler::OstHandler;
use ldlm::Ldlm;
use libcfs::{collections::Map, files::Files, module, prelude::*, sync::Semaphore};
use obdclass::{DeviceSet, DeviceType, Obd, Uuid};
use ptlrpc::{
    wire::{ost, Opcode},
    Ptlrpc, Service, ServiceSpec,
};
use target::{ObjectTarget, RunningTarget};

/// Room for a write with all its extents.
const MAX_REQUEST: usize = 16 * 1024;

/// What the object targets of one node share.
struct Server {
    rpc: Arc<Ptlrpc>,
    ldlm: Arc<Ldlm>,
    device_type: DeviceType,
    targets: Mutex<Map<Uuid, Arc<ObjectTarget>>>,
    /// One credit for each large read or write, so that their data takes an eighth of the memory.
    transfers: Semaphore,
}

libcfs::module! {
    type: OstModule,
    name: "ost",
    description: "Lustre's object target",
    subsystem: "Lustre",
    depends: [libcfs, obdclass, ptlrpc, ldlm],
}

/// The files own the running targets, and go after the services that use those.
struct OstModule {
    _services: [Service; 2],
    _files: Files,
}

impl module::Module for OstModule {
    fn load() -> Result<Self> {
        let server = new_arc(Server {
            rpc: module::find()?,
            ldlm: module::find()?,
            device_type: DeviceType::new(module::find::<Obd>()?, "obdfilter")?,
            targets: new_mutex!(Map::new())?,
            transfers: Semaphore::new((libcfs::total_memory() >> 23).clamp(8, 16384) as u32)?,
        })?;
        let service = |channel, sessions| {
            let spec =
                ServiceSpec { channel, max_request: MAX_REQUEST, needs_export: true, sessions };
            Service::start(&server.rpc, spec, OstHandler(server.clone()))
        };
        let sessions = Some((Opcode::OST_CONNECT, Opcode::OST_DISCONNECT));
        let services = [service(ost::REQUESTS, sessions)?, service(ost::IO, None)?];

        let mut files = server.device_type.files();
        let started = new_arc(DeviceSet::new("obdfilter")?)?;
        let stopped = started.clone();
        files.command("start", move |name, _| {
            started.start(name, || RunningTarget::start(&server, name))
        })?;
        files.command("stop", move |name, _| stopped.stop(name))?;
        Ok(Self { _services: services, _files: files })
    }
}
