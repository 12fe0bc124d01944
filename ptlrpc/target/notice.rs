// SPDX-License-Identifier: GPL-2.0

//! Telling clients that the target has restarted or has evicted them, so that they need not find out.

use super::{ClientRecord, Target};
use crate::{wire::presence::Notice, Reason};
use libcfs::{future::boxed_with, prelude::*, time::sleep_until};

const FIRST_PAUSE: Duration = seconds(1);
/// A client that is out of reach for this long has long stopped trusting its locks, and finds out
/// with its next request.
const EVICTION_PERSISTENCE: Duration = seconds(86_400);

pub(super) fn announce_restart(target: &Arc<Target>) -> Result {
    let records = target.clients.lock().awaited.values().map(|it| it.record).try_vec()?;
    for record in records.into_iter().filter(ClientRecord::has_extensions) {
        let (tasks, target) = (&target.tasks, target.clone());
        tasks.spawn(async move {
            // Those who ping find out by themselves, so for them it is only a short cut.
            let is_needed = || {
                let clients = target.clients.lock();
                let awaited = clients.awaited.get(&record.client);
                awaited.is_some_and(|it| record.is_pingless || it.record.absence.is_none())
            };
            if deliver(&target, &record, target.instance, is_needed).await == Some(Err(ENOENT)) {
                target
                    .evict_named(record.client, Reason::NodeDown, |it| it.export == record.export);
            }
        })?;
    }
    Ok(())
}

pub(super) fn announce_eviction(target: &Arc<Target>, record: ClientRecord) {
    let (tasks, target, end) = (&target.tasks, target.clone(), now() + EVICTION_PERSISTENCE);
    // Without memory, the client finds out with its next request.
    let _ = tasks.spawn(async move {
        deliver(&target, &record, Notice::EVICTED, || now() < end).await;
    });
}

/// Returns the client's answer, unless the notice ceases to be needed first.
async fn deliver(
    target: &Target,
    record: &ClientRecord,
    instance: u32,
    is_needed: impl Fn() -> bool,
) -> Option<Result> {
    let (notice, mut pause) = (Notice::new(record.import, record.export, instance), FIRST_PAUSE);
    while is_needed() {
        let next_attempt = now() + pause;
        let sending = boxed_with(|| target.rpc.send_notice(record.nid, &notice));
        if let Ok(reply) = async { sending?.await }.await {
            return Some(reply.status().map(drop));
        }
        sleep_until(next_attempt).await;
        pause = (pause * 2).min(target.rpc.obd_params.ping_window());
    }
    None
}
