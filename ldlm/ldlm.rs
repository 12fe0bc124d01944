// SPDX-License-Identifier: GPL-2.0

//! The distributed lock manager: locks that clients cache until they are called back.
//!
//! A target grants locks from a [`Namespace`], and a client keeps them in a [`LockCache`].

#![forbid(unsafe_code)]

pub mod wire;

mod client;
mod file_lock;
mod lock;
mod server;

/// `ldlm` shows two parameters of `ptlrpc`, and has none of its own.
mod params {
    libcfs::parameters! {}
}

pub use client::{glimpse, CacheOwner, FileLocks, LockCache, LockUse, LockWatch, RevocableLock};
pub use file_lock::{FileLock, FileLockKind};
pub use lock::{bits, Claim, Extent, Mode, Part, ResourceName};
pub use server::{Enqueue, LocalLock, Namespace, ResourceOwner};

use libcfs::{
    collections::Map,
    files::Directory,
    module::{self, Published},
    prelude::*,
};
use obdclass::{HandleTable, Obd, Uuid};
use ptlrpc::{Ptlrpc, Service};

/// One node's lock manager.
pub struct Ldlm {
    /// `/sys/fs/lustre/ldlm/namespaces`.
    directory: Directory,
    /// The locks that this node grants, by target.
    namespaces: Mutex<Map<Uuid, Arc<Namespace>>>,
    /// The locks that this node holds or has asked for.
    client_locks: HandleTable<client::ClientLock>,
    /// Its requests for file locks that may get a completion AST.
    file_lock_waits: HandleTable<client::FileLocks>,
}

libcfs::module! {
    type: LdlmModule,
    name: "ldlm",
    description: "Lustre's distributed lock manager",
    subsystem: "Lustre",
    depends: [libcfs, obdclass, ptlrpc],
    aliases: {
        ldlm_enqueue_min = ptlrpc::params.ldlm_enqueue_min,
        ldlm_resend = ptlrpc::params.ldlm_resend,
    },
}

struct LdlmModule {
    _services: [Service; 2],
    _published: Published<Ldlm>,
    ldlm: Arc<Ldlm>,
}

impl module::Module for LdlmModule {
    fn load() -> Result<Self> {
        let rpc = module::find::<Ptlrpc>()?;
        let ldlm = new_arc(Ldlm {
            directory: module::find::<Obd>()?.sysfs.child("ldlm")?.child("namespaces")?,
            namespaces: new_mutex!(Map::new())?,
            client_locks: HandleTable::new()?,
            file_lock_waits: HandleTable::new()?,
        })?;
        let directory = module::find::<Obd>()?.debugfs.child("ldlm")?.child("services")?;
        let services = [
            client::serve_callbacks(&rpc, &ldlm)?.with_files(&directory)?,
            server::serve_cancels(&rpc, &ldlm)?.with_files(&directory)?,
        ];
        Ok(Self { _services: services, _published: module::publish(ldlm.clone())?, ldlm })
    }
}

impl Drop for LdlmModule {
    fn drop(&mut self) {
        event!("left locks={}", self.ldlm.client_locks.count() + self.ldlm.file_lock_waits.count());
    }
}
