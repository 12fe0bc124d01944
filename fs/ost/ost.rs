// SPDX-License-Identifier: GPL-2.0

//! The object target: stores objects, and grants extent locks on them.

#![forbid(unsafe_code)]
// Proving that a task is `Send` goes through every layer below.
#![recursion_limit = "256"]

mod attributes;
mod grants;
mod handler;
mod io;
mod params;

use grants::Grants;
use handler::OstHandler;
use ldlm::{wire::ValueBlock, ResourceName};
use libcfs::{files::Files, module, prelude::*, sync::Semaphore};
use obdclass::{Device, Handle, Obd};
use params::Params;
use ptlrpc::{
    wire::{
        ost::{self, ObjectId},
        Opcode,
    },
    Export, Service, ServiceSpec,
};
use tgt::{Backend, Hosted, Storage, Targets};

/// Room for a write with all its extents.
const MAX_REQUEST: usize = 16 * 1024;

/// What an object target has besides its store and its locks.
struct Objects {
    /// Held from reading an object's times until the change is applied.
    times_turn: Mutex<()>,
    grants: Mutex<Grants>,
}

type ObjectTarget = Hosted<Objects>;

impl Backend for Objects {
    const KIND: &'static str = "obdfilter";
    const NAMESPACE: &'static str = "filter";

    fn memory_capacity() -> u64 {
        Params::get().memory_capacity()
    }

    fn start(_: &Arc<Storage>, _: &mut Device) -> Result<Self> {
        Ok(Self { times_turn: new_mutex!(())?, grants: new_mutex!(Grants::default())? })
    }

    fn object_of(resource: ResourceName) -> u128 {
        ObjectId([resource.0[0], resource.0[1]]).number()
    }

    fn value_block(storage: &Storage, object: u128) -> Result<ValueBlock> {
        attributes::read(&storage.store, object)
    }

    fn client_gone(&self, export: Handle) {
        self.grants.lock().forget(export);
    }

    fn grant(&self, storage: &Storage, export: &Export, wanted: u32) -> Option<u32> {
        let available = storage.store.statfs().map_or(0, |space| space.available);
        let mut grants = self.grants.lock();
        // An export that closes after this check is forgotten after we have released `grants`.
        (!export.is_closed()).then(|| grants.connect(export.handle(), wanted, available))?.ok()
    }
}

libcfs::module! {
    type: OstModule,
    name: "ost",
    description: "Lustre's object target",
    subsystem: "Lustre",
    depends: [libcfs, obdclass, ptlrpc, ldlm, osd, tgt],
}

/// The files own the running targets, and go after the services that use those.
struct OstModule {
    _services: [Service; 3],
    _files: Files,
}

impl module::Module for OstModule {
    fn load() -> Result<Self> {
        let (rpc, (targets, files)) = (module::find()?, Targets::new()?);
        let transfers = Semaphore::new((libcfs::total_memory() >> 23).clamp(8, 16384) as u32)?;
        let directory = module::find::<Obd>()?.debugfs.child("ost")?.child("OSS")?;
        let service = |name, channel, sessions| {
            let spec = ServiceSpec {
                name,
                channel,
                max_request: MAX_REQUEST,
                needs_export: true,
                sessions,
            };
            let handler = OstHandler { targets: targets.clone(), transfers: transfers.clone() };
            Service::start(&rpc, spec, handler)?.with_files(&directory)
        };
        let sessions = Some((Opcode::OST_CONNECT, Opcode::OST_DISCONNECT));
        let services = [
            service("ost", ost::REQUESTS, sessions)?,
            service("ost_io", ost::IO, None)?,
            service("ost_create", ost::STATFS, None)?,
        ];
        Ok(Self { _services: services, _files: files })
    }
}
