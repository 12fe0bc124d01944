// SPDX-License-Identifier: GPL-2.0

//! One ping for many targets. An import that it fails to confirm pings for itself.

use crate::{
    wire::presence::{Ping, MAX_PINGS},
    Import, Ptlrpc,
};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use libcfs::{
    collections::Map,
    future::{boxed, join_all},
    param,
    prelude::*,
    random_u64,
    time::whole_seconds,
};
use obdclass::Handle;

const MAX_TIMEOUT: u32 = 10;

pub(crate) struct SharedPinger {
    /// The imports that are connected to one of our servers, and have to ping.
    members: Monitor<Map<Handle, Arc<Import>>>,
    /// The pings that this node has sent as a client, shared or not.
    sent: AtomicU64,
}

/// Keeps an import a member.
pub(crate) struct Membership<'a>(&'a SharedPinger, Handle);

impl Drop for Membership<'_> {
    fn drop(&mut self) {
        self.0.members.lock().remove(&self.1);
    }
}

impl SharedPinger {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self { members: new_monitor!(Map::new())?, sent: AtomicU64::new(0) })
    }

    pub(crate) fn join(&self, import: &Arc<Import>) -> Result<Membership<'_>> {
        let mut members = self.members.lock();
        members.insert(import.identity, import.clone())?;
        if members.len() == 2 {
            members.notify();
        }
        Ok(Membership(self, import.identity))
    }

    /// Whether there is anything to share.
    pub(crate) fn is_active(&self) -> bool {
        self.members.lock().len() > 1
    }

    pub(crate) fn count_ping(&self) {
        self.sent.fetch_add(1, Relaxed);
    }

    pub(crate) fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    /// When the member that has gone unconfirmed for longest was confirmed.
    fn oldest(&self) -> Instant {
        self.members.lock().values().filter_map(|it| it.confirmed()).min().unwrap_or(now())
    }
}

pub(super) async fn run(rpc: Arc<Ptlrpc>) {
    let (pinger, mut last_round) = (&rpc.pinger, Instant::default());
    loop {
        pinger.members.wait_until(|members| members.len() > 1).await;
        let due = || pinger.oldest().max(last_round) + rpc.obd_params.ping_interval();
        param::sleep_until(due).await;
        if pinger.is_active() && now() >= due() {
            last_round = now();
            if let Ok(round) = boxed(ping_all(&rpc)) {
                // After any failure, the imports ping for themselves a little later.
                let _ = round.await;
            }
        }
    }
}

async fn ping_all(rpc: &Ptlrpc) -> Result {
    let mut by_server = Map::new();
    for (&identity, import) in rpc.pinger.members.lock().iter() {
        if let Some(ping) = import.shared_ping() {
            by_server.insert((ping.server.get(), identity), (ping, import.clone()))?;
        }
    }
    let mut all = core::iter::from_fn(|| by_server.pop_first()).map(|(_, it)| it).try_vec()?;
    let has_service = rpc.params.ping_service.is_on();
    if has_service {
        // The first one's server carries the ping. They take turns, to share the work.
        let first = random_u64() as usize % all.len().max(1);
        all.rotate_left(first);
    }
    let groups = all.chunk_by(|first, second| has_service || first.0.server == second.0.server);
    join_all(groups.flat_map(|group| group.chunks(MAX_PINGS)).map(|group| ping(rpc, group)))?.await;
    Ok(())
}

async fn ping(rpc: &Ptlrpc, group: &[(Ping, Arc<Import>)]) {
    let Ok(pings) = group.iter().map(|(ping, _)| *ping).try_vec() else { return };
    let (sent, timeout) = (now(), whole_seconds(rpc.obd_params.ping_interval() / 2));
    rpc.pinger.count_ping();
    let heard = rpc.send_pings(&pings, true, timeout.min(MAX_TIMEOUT)).await.unwrap_or_default();
    for (index, (ping, import)) in group.iter().enumerate() {
        match heard.get(index) {
            Some(1) => import.take_confirmation(ping.connection.get(), sent),
            _ => import.ask_for_confirmation(),
        }
    }
}
