// SPDX-License-Identifier: GPL-2.0

//! The one target that a node's file systems share. It runs only while there is one, so that a
//! client of a node without any goes on to the failover node.

use crate::file_system::FileSystem;
use ldlm::{wire::ValueBlock, Namespace, ResourceName, ResourceOwner};
use libcfs::{collections::Map, module, prelude::*};
use mgc::{llog, FileSystemName};
use obdclass::{Handle, Uuid};
use ptlrpc::{Departure, Target, TargetObserver};

/// A configuration has neither attributes nor versions.
struct Configurations;

impl ResourceOwner for Configurations {
    fn value_block(&self, _: ResourceName) -> Result<ValueBlock> {
        Ok(ValueBlock::default())
    }

    fn version(&self, _: ResourceName) -> Result<u64> {
        Ok(0)
    }
}

/// Keeps a namespace running.
struct Locks(Arc<Namespace>);

impl TargetObserver for Locks {
    fn client_gone(&self, export: Handle, _: Departure) {
        Namespace::client_gone(&self.0, export);
    }
}

#[derive(Clone)]
pub(crate) struct Server {
    pub(crate) connections: Arc<Target>,
    pub(crate) locks: Arc<Namespace>,
}

impl Server {
    fn start() -> Result<Self> {
        let (uuid, rpc) = (Uuid::new(llog::TARGET)?, module::find()?);
        let locks = Namespace::start(&module::find()?, "mgs", uuid, new_arc(Configurations)?)?;
        let connections = new_arc(Locks(locks.clone()))
            .and_then(|observer| Target::start(&rpc, uuid, observer, None))
            .inspect_err(|_| locks.stop())?;
        Ok(Self { connections, locks })
    }

    fn stop(&self) {
        self.connections.stop();
        self.locks.stop();
    }
}

#[derive(Default)]
struct Served {
    server: Option<Server>,
    /// By the number of their name.
    file_systems: Map<u64, Arc<FileSystem>>,
}

/// What a node serves. Additions and removals take turns, as the set of devices sees to.
pub(crate) struct Registry(Mutex<Served>);

impl Registry {
    pub(crate) fn new() -> Result<Self> {
        new_mutex!(Served::default()).map(Self)
    }

    /// The caller calls [`Self::remove`] later, even if this fails.
    pub(crate) fn add(&self, name: FileSystemName, file_system: Arc<FileSystem>) -> Result<Server> {
        let mut served = self.0.lock();
        served.file_systems.insert(name.number(), file_system)?;
        let server = served.server.take().map_or_else(Server::start, Ok)?;
        Ok(served.server.insert(server).clone())
    }

    pub(crate) fn remove(&self, name: FileSystemName) {
        let mut served = self.0.lock();
        served.file_systems.remove(&name.number());
        let is_idle = served.file_systems.is_empty();
        let idle = served.server.take_if(|_| is_idle);
        drop(served);
        idle.iter().for_each(Server::stop);
    }

    pub(crate) fn find(&self, number: u64) -> Result<Arc<FileSystem>> {
        self.0.lock().file_systems.get(&number).cloned().ok_or(ENOENT)
    }

    pub(crate) fn locks(&self) -> Result<Arc<Namespace>> {
        self.0.lock().server.as_ref().map(|server| server.locks.clone()).ok_or(ENOTCONN)
    }
}
