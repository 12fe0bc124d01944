// SPDX-License-Identifier: GPL-2.0

//! The metadata target: keeps directories and inodes, and grants inode-bits locks on them.
//!
//! `Documentation/metadata.md` describes its locking and what it does after a crash.

#![forbid(unsafe_code)]
// Proving that a task is `Send` goes through every layer below.
#![recursion_limit = "256"]

mod destroyer;
mod edit;
mod handler;
mod handles;
mod lookup;
mod open;
mod params;
mod permission;
mod queries;
mod reint;
mod rename;
mod sequences;
mod striping;
mod tables;

use handler::MdtHandler;
use ldlm::ResourceName;
use libcfs::{files::Files, module, prelude::*};
use obdclass::{Device, Handle, Obd};
use params::Params;
use ptlrpc::{
    wire::{
        mds::{self, Fid},
        Opcode,
    },
    Service, ServiceSpec, Target,
};
use sequences::Sequences;
use striping::Striping;
use tables::Tables;
use tgt::{Backend, Hosted, Storage, Targets};

/// Room for a symbolic link, or for a replayed open with its layout.
const MAX_REQUEST: usize = 16 * 1024;

struct Metadata {
    tables: Tables,
    sequences: Sequences,
    striping: Arc<Striping>,
    /// Held from reading the records that a change rests on until it is applied. Nothing waits for
    /// another node or for a commit meanwhile. It is taken before all locks of `tgt`.
    turn: Mutex<()>,
}

type MetadataTarget = Hosted<Metadata>;

impl Backend for Metadata {
    const KIND: &'static str = "mdt";
    const NAMESPACE: &'static str = "mdt";

    fn memory_capacity() -> u64 {
        libcfs::total_memory() / 8
    }

    fn start(storage: &Arc<Storage>, device: &mut Device) -> Result<Self> {
        Ok(Self {
            tables: Tables::open(storage.clone())?,
            sequences: Sequences::open(&storage.store)?,
            striping: Striping::start(storage, &mut device.files)?,
            turn: new_mutex!(())?,
        })
    }

    fn stop(&self) {
        self.striping.stop();
    }

    fn object_of(resource: ResourceName) -> u128 {
        Fid::from_words([resource.0[0], resource.0[1]]).number()
    }

    fn client_gone(&self, export: Handle) {
        if let Err(error) = handles::close_all_of(self, export) {
            error!("mdt: files of a departed client stay open until the next start: {error}");
        }
    }

    fn recovery_over(&self, target: &Target) {
        if let Err(error) = handles::close_ownerless(self, target) {
            error!("{}: files of departed clients stay open: {error}", target.name());
        }
    }

    fn max_changes(&self) -> u16 {
        Params::get().max_mod_rpcs_per_client.get() as u16
    }
}

libcfs::module! {
    type: MdtModule,
    name: "mdt",
    description: "Lustre's metadata target",
    subsystem: "Lustre",
    depends: [libcfs, obdclass, ptlrpc, ldlm, osd, tgt, osc],
}

/// The files own the running targets, and go after the services that use those.
struct MdtModule {
    _services: [Service; 4],
    _files: Files,
}

impl module::Module for MdtModule {
    fn load() -> Result<Self> {
        let (rpc, (targets, files)) = (module::find()?, Targets::new()?);
        let directory = module::find::<Obd>()?.debugfs.child("mds")?.child("MDS")?;
        let service = |name, channel, sessions| {
            let max_request = MAX_REQUEST;
            let spec = ServiceSpec { name, channel, max_request, needs_export: true, sessions };
            Service::start(&rpc, spec, MdtHandler(targets.clone()))?.with_files(&directory)
        };
        let services = [
            service("mdt", mds::REQUESTS, Some((Opcode::MDS_CONNECT, Opcode::MDS_DISCONNECT)))?,
            service("mdt_io", mds::RENAMES, None)?,
            service("mdt_readpage", mds::READPAGE, None)?,
            service("mdt_seqm", mds::SEQUENCES, None)?,
        ];
        Ok(Self { _services: services, _files: files })
    }
}
