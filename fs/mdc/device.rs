// SPDX-License-Identifier: GPL-2.0

//! Starting and stopping one client, and its settings.

use crate::Client;
use core::ops::RangeInclusive;
use ldlm::LockCache;
use libcfs::{
    files::Files,
    module,
    prelude::*,
    task::{block_on, Scope},
};
use lnet::Nid;
use obdclass::{Device, DeviceType, Uuid};
use ptlrpc::{
    wire::{mds, Opcode},
    Import, ImportObserver, ImportSpec, Recovery, MAX_CHANGES,
};

/// Keeps a client connected. Dropping it disconnects, which closes its files.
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
    ) -> Result<Self> {
        let (uuid, target) = (Uuid::random()?, Uuid::of_target(target)?);
        let mut device = kind.add(name, uuid)?;
        let spec = ImportSpec {
            name: Text::copy(name)?,
            client: uuid,
            target,
            nids,
            channel: mds::REQUESTS,
            connect: Opcode::MDS_CONNECT,
            disconnect: Opcode::MDS_DISCONNECT,
        };
        let (import, tasks) = (Import::new(module::find()?, spec)?, Scope::new()?);
        let client = Client::new(import.clone(), tasks.spawner())?;
        Import::add_files(&import, &mut device)?;
        add_files(&client, &mut device)?;
        let _lock_files = LockCache::files(&client.0.locks)?;
        Import::start(&import, &tasks, client.clone())?;
        let early = client.clone();
        // So that the first create takes one RPC like any other. What fails is fetched on demand.
        tasks.spawn(async move {
            let _ = early.root().await;
            let _ = early.0.fids.fetch_ahead(&early).await;
        })?;
        Ok(Self { client, _tasks: tasks, _device: device, _lock_files })
    }
}

fn parse_limit(name: &str, text: &str, range: RangeInclusive<u16>) -> Result<u16> {
    let (least, most) = (range.start(), range.end());
    let refused = |error| refuse!(error, "{name}: {text:?} is refused: expected {least} to {most}");
    let limit = text.parse().map_err(|_| refused(EINVAL))?;
    range.contains(&limit).then_some(limit).ok_or_else(|| refused(ERANGE))
}

fn add_files(client: &Client, device: &mut Device) -> Result {
    let [first, second, third, fourth, fifth, sixth, seventh] = [(); 7].map(|()| client.0.clone());
    device.files.show("mds_server_uuid", move |out| {
        writeln!(out, "{}\t{}", first.import.spec().target, first.import.state_name())
    })?;
    device.files.setting(
        "max_rpcs_in_flight",
        move |out| writeln!(out, "{}", second.queries.total()),
        move |text| {
            let (limit, _turn) =
                (parse_limit("max_rpcs_in_flight", text, 2..=MAX_CHANGES)?, third.tuning.lock());
            third.import.cap_change_limit(limit - 1);
            third.queries.set_total(limit.into());
            Ok(())
        },
    )?;
    device.files.setting(
        "max_mod_rpcs_in_flight",
        move |out| writeln!(out, "{}", fourth.import.change_limit()),
        move |text| {
            let _turn = fifth.tuning.lock();
            let most = fifth.queries.total() as u16 - 1;
            fifth.import.set_change_limit(parse_limit("max_mod_rpcs_in_flight", text, 1..=most)?)
        },
    )?;
    device.tables.setting(
        "rpc_stats",
        move |out| sixth.import.show_change_stats(out),
        move |_| {
            seventh.import.clear_change_stats();
            Ok(())
        },
    )
}

impl ImportObserver for Client {
    fn evicted(&self) {
        // The locks go first, so that nothing enters the cache after it has been emptied.
        self.0.locks.revoke_all();
        self.0.locks.owner.clear();
    }

    async fn replay_locks(&self, recovery: &Recovery<'_>) -> Result {
        // It may show changes of another client that are lost for good.
        self.0.locks.owner.clear();
        self.0.locks.replay(recovery).await
    }
}

impl Drop for RunningClient {
    fn drop(&mut self) {
        self.take_leave();
    }
}

impl RunningClient {
    /// Disconnects, in a few seconds at most. All requests fail afterwards.
    #[inline(never)]
    pub fn take_leave(&self) {
        let import = self.client.0.import.clone();
        self.client.0.locks.close();
        // If this fails or is interrupted, the target finds out through its ping evictor.
        let _ = block_on(async move { import.close().await });
        self.client.0.import.abandon();
        self.client.0.locks.owner.clear();
    }
}
