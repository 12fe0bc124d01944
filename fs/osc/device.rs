// SPDX-License-Identifier: GPL-2.0

//! Starting and stopping one client.

use crate::{
    cache::Cache,
    settings::{PreferredChecksum, Tunables},
    Client,
};
use core::sync::atomic::AtomicUsize;
use ldlm::LockCache;
use libcfs::{files::Files, module, prelude::*, task::Scope, time::within};
use lnet::Nid;
use obdclass::{Device, DeviceType, Uuid};
use ptlrpc::{
    wire::{ost, Opcode},
    Import, ImportObserver, ImportSpec, Recovery,
};

/// How long a stop waits for write-back to a target that does not answer.
const FLUSH_PATIENCE: Duration = seconds(3);

/// Keeps a client connected. Dropping it writes back what it can, and disconnects.
pub struct RunningClient {
    /// The client.
    pub client: Client,
    _tasks: Scope,
    _device: Device,
    _lock_files: Files,
}

impl RunningClient {
    pub(crate) fn start(
        kind: &DeviceType,
        name: &str,
        target: &str,
        nids: Vec<Nid>,
        idle_timeout: u32,
        clients: Arc<AtomicUsize>,
    ) -> Result<Self> {
        let (uuid, target) = (Uuid::of_client(name)?, Uuid::of_target(target)?);
        let mut device = kind.add(name, uuid)?;
        let spec = ImportSpec {
            name: Text::copy(name)?,
            client: uuid,
            target,
            nids,
            channel: ost::REQUESTS,
            connect: Opcode::OST_CONNECT,
            disconnect: Opcode::OST_DISCONNECT,
        };
        let (import, tasks) = (Import::new(module::find()?, spec)?, Scope::new()?);
        let cache = Cache::new(import.clone(), tasks.spawner(), clients)?;
        let locks =
            LockCache::new(module::find()?, import.clone(), tasks.spawner(), cache.clone())?;

        Import::add_files(&import, &mut device)?;
        Import::allow_idling(&import, &mut device, idle_timeout)?;
        let (files, first) = (&mut device.files, import.clone());
        files.show("ost_server_uuid", move |out| {
            writeln!(out, "{target}\t{}", first.state_name())
        })?;

        let (dirty, granted) = (cache.0.clone(), cache.0.clone());
        files
            .show("cur_dirty_bytes", move |out| writeln!(out, "{}", dirty.grant.report(0).dirty))?;
        files.show("cur_grant_bytes", move |out| {
            granted.grant.follow_connection();
            writeln!(out, "{}", granted.grant.report(0).unused)
        })?;
        let counted = cache.0.clone();
        files.show("osc_stats", move |out| counted.contention.show(out))?;
        Tunables::expose(&cache.0.tunables, files)?;
        PreferredChecksum::expose(&cache.0.preferred_checksum, &import, files)?;
        let (_lock_files, client) = (LockCache::files(&locks)?, Client(locks));
        Import::start(&import, &tasks, client.clone())?;
        Ok(Self { client, _tasks: tasks, _device: device, _lock_files })
    }
}

impl ImportObserver for Client {
    fn evicted(&self) {
        // The locks go first, so that nothing enters the cache after it has been emptied.
        self.0.revoke_all();
        self.0.owner.discard_all();
    }

    async fn replay_locks(&self, recovery: &Recovery<'_>) -> Result {
        self.0.replay(recovery).await
    }
}

/// Writes back and disconnects, all at once so that dead targets do not add up. Where this fails
/// or is interrupted, the target finds out through its ping evictor. All requests fail afterwards.
#[inline(never)]
pub fn take_leave(clients: &[Client]) {
    if let Ok(tasks) = Scope::new() {
        for client in clients.iter().filter(|it| !it.import().is_closed()).cloned() {
            let _ = tasks.spawn(async move {
                let cache = &client.0.owner;
                let _ = within(FLUSH_PATIENCE, client.sync_all()).await;
                client.0.close();
                cache.import().close().await;
            });
        }
        tasks.join();
    }
    for client in clients {
        client.0.close();
        client.import().abandon();
        client.0.owner.discard_all();
    }
}

impl Drop for RunningClient {
    fn drop(&mut self) {
        take_leave(core::slice::from_ref(&self.client));
    }
}
