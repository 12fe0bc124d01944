// SPDX-License-Identifier: GPL-2.0

//! Starting and stopping one object target.

use crate::{memory_store::MemoryStore, Server};
use ldlm::Namespace;
use libcfs::prelude::*;
use obdclass::{Device, Uuid};
use ptlrpc::{Export, Reason, Target, TargetObserver};

pub(crate) struct ObjectTarget {
    pub(crate) store: MemoryStore,
    pub(crate) locks: Arc<Namespace>,
}

impl TargetObserver for ObjectTarget {
    fn client_gone(&self, export: &Export) {
        Namespace::client_gone(&self.locks, export);
    }
}

/// Keeps a target running. Dropping it undoes as much of the start as has happened.
pub(crate) struct RunningTarget {
    device: Device,
    server: Arc<Server>,
    uuid: Uuid,
    locks: Arc<Namespace>,
    connections: Option<Arc<Target>>,
}

impl RunningTarget {
    pub(crate) fn start(server: &Arc<Server>, name: &str) -> Result<Self> {
        let uuid = Uuid::of_target(name)?;
        let device = server.device_type.add(name, uuid)?;
        let locks = Namespace::start(&server.ldlm, uuid)?;
        let mut this = Self { device, server: server.clone(), uuid, locks, connections: None };
        let target =
            new_arc(ObjectTarget { store: MemoryStore::new()?, locks: this.locks.clone() })?;
        server.targets.lock().insert(uuid, target.clone())?;
        let connections = this.connections.insert(Target::start(&server.rpc, uuid, target)?);

        let (counted, asked) = (connections.clone(), connections.clone());
        let files = &mut this.device.files;
        files.show("num_exports", move |out| writeln!(out, "{}", counted.client_count()))?;
        files.command("evict_client", move |client, _| evict_by_hand(&asked, client))?;
        Ok(this)
    }
}

fn evict_by_hand(target: &Target, client: &str) -> Result {
    let name = target.name();
    let export = Uuid::new(client).ok().and_then(|client| target.export_of(client));
    let export = export.ok_or_else(|| refuse!(ENOENT, "{name}: there is no client {client:?}"))?;
    warn!("{name}: evicting {client} at administrative request");
    export.evict(Reason::Administrator);
    Ok(())
}

impl Drop for RunningTarget {
    fn drop(&mut self) {
        self.connections.iter().for_each(|connections| connections.stop());
        self.server.targets.lock().remove(&self.uuid);
        self.locks.stop();
    }
}
