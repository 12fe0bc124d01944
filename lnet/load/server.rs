// SPDX-License-Identifier: GPL-2.0

//! Answers requests.

use crate::request::{
    bulk_data, Kind, BULK_LEN, BULK_PORTAL, MESSAGE_LEN, PATIENCE, REPLY_PORTAL, REQUEST_PORTAL,
};
use libcfs::{
    future::yield_now,
    payload::Payload,
    prelude::*,
    sync::Semaphore,
    task::{Scope, Spawner},
    time::within,
};
use lnet::{wire::Aim, Arrival, Descriptor, Event, Get, Lnet, MatchEntry, Memory, Put, Sink};

/// Writes whose data is being fetched. Further requests wait.
const MAX_WRITES: u32 = 64;
const MAX_WAITING: usize = 4096;
/// Requests in a row before other tasks get a turn.
const BATCH: usize = 32;

pub(crate) fn start(lnet: &Arc<Lnet>) -> Result<Scope> {
    let entry = MatchEntry { portal: REQUEST_PORTAL, match_bits: None, peer: None };
    let memory = Memory { backlog: MAX_WAITING, ..Memory::sink(Sink::Bytes(MESSAGE_LEN)) };
    let (portal, tasks) = (Lnet::attach(lnet, entry, memory)?, Scope::new()?);
    let (data, writes) = (bulk_data()?, Semaphore::new(MAX_WRITES)?);
    tasks.spawn(Server { lnet: lnet.clone(), data, writes, tasks: tasks.spawner() }.run(portal))?;
    Ok(tasks)
}

struct Server {
    lnet: Arc<Lnet>,
    data: Payload,
    writes: Semaphore,
    tasks: Spawner,
}

impl Server {
    async fn run(self, portal: Descriptor) {
        loop {
            for _ in 0..BATCH {
                if let Event::Put(request) = portal.next_event().await {
                    // The client counts what is not answered.
                    let _ = self.serve(request).await;
                }
            }
            yield_now().await;
        }
    }

    async fn serve(&self, request: Arrival) -> Result {
        match Kind::decode(&request.payload).ok_or(EPROTO)? {
            Kind::Ping => {}
            Kind::Read => send(&self.lnet, &request, BULK_PORTAL, &self.data)?,
            Kind::Write => {
                let (permit, lnet) = (self.writes.acquire().await, self.lnet.clone());
                return self.tasks.spawn(async move {
                    let _ = take_write(&lnet, &request).await;
                    drop(permit);
                });
            }
        }
        send(&self.lnet, &request, REPLY_PORTAL, &request.payload)
    }
}

async fn take_write(lnet: &Arc<Lnet>, request: &Arrival) -> Result {
    let (from, via, to) = (Some(request.destination), request.via, request.source);
    let aim = Aim { portal: BULK_PORTAL, match_bits: request.match_bits, offset: 0 };
    let transfer = Lnet::get(lnet, Get { from, via, to, aim, sink: Sink::Pages(BULK_LEN) })?;
    match within(PATIENCE, transfer.next_event()).await? {
        Event::Replied(data) if data.len() == BULK_LEN => {
            send(lnet, request, REPLY_PORTAL, &request.payload)
        }
        _ => Err(EIO),
    }
}

fn send(lnet: &Arc<Lnet>, request: &Arrival, portal: u32, payload: &Payload) -> Result {
    let (from, via, to) = (Some(request.destination), request.via, request.source);
    let aim = Aim { portal, match_bits: request.match_bits, offset: 0 };
    Lnet::put(lnet, Put { from, via, to, aim, payload: payload.clone() }, None).map(drop)
}
