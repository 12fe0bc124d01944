// SPDX-License-Identifier: GPL-2.0

//! Keeps a number of requests in flight to one server.

use crate::request::{
    bulk_data, Kind, BULK_LEN, BULK_PORTAL, MESSAGE_LEN, PATIENCE, REPLY_PORTAL, REQUEST_PORTAL,
};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use libcfs::{
    payload::Payload,
    prelude::*,
    random_u64,
    task::Scope,
    time::{sleep, within},
};
use lnet::{wire::Aim, Descriptor, Event, Lnet, MatchEntry, Memory, Nid, Put, Sink};

const USAGE: &str = "expected NID, `ping`, `write` or `read`, and 1 to 64 requests in flight";
const PAUSE_AFTER_FAILURE: Duration = seconds(1);

/// Dropping it ends the load.
pub(crate) struct Load {
    _tasks: Scope,
    client: Arc<Client>,
}

struct Client {
    lnet: Arc<Lnet>,
    server: Nid,
    kind: Kind,
    request: Payload,
    data: Payload,
    last_number: AtomicU64,
    completed: AtomicU64,
    failed: AtomicU64,
}

fn parse(text: &str) -> Option<(Nid, Kind, u32)> {
    let mut words = text.split_whitespace();
    let (server, kind) = (words.next()?.parse().ok()?, Kind::named(words.next()?)?);
    let in_flight = words.next()?.parse().ok().filter(|it| (1..=64).contains(it))?;
    words.next().is_none().then_some((server, kind, in_flight))
}

impl Load {
    pub(crate) fn start(lnet: &Arc<Lnet>, text: &str) -> Result<Self> {
        let (server, kind, in_flight) =
            parse(text).ok_or_else(|| refuse!(EINVAL, "start: {text:?} is refused: {USAGE}"))?;
        let client = new_arc(Client {
            lnet: lnet.clone(),
            server,
            kind,
            request: kind.encode()?,
            data: bulk_data()?,
            // So that no late answer to an earlier load matches.
            last_number: random_u64().into(),
            completed: 0.into(),
            failed: 0.into(),
        })?;
        let tasks = Scope::new()?;
        (0..in_flight).try_for_each(|_| tasks.spawn(keep_asking(client.clone())))?;
        Ok(Self { _tasks: tasks, client })
    }

    pub(crate) fn show(&self, out: &mut Text) -> Result {
        let Client { completed, failed, .. } = &*self.client;
        writeln!(out, "completed={} failed={}", completed.load(Relaxed), failed.load(Relaxed))
    }
}

async fn keep_asking(client: Arc<Client>) {
    loop {
        if let Ok(Ok(())) = within(PATIENCE, client.ask()).await {
            client.completed.fetch_add(1, Relaxed);
        } else {
            client.failed.fetch_add(1, Relaxed);
            sleep(PAUSE_AFTER_FAILURE).await;
        }
    }
}

async fn until_filled(descriptor: &Descriptor, len: usize) -> Result {
    match descriptor.next_event().await {
        Event::Put(arrival) if arrival.payload.len() == len => Ok(()),
        _ => Err(EIO),
    }
}

impl Client {
    async fn ask(&self) -> Result {
        let (match_bits, to) = (self.last_number.fetch_add(1, Relaxed), self.server);
        let attach = |portal, memory| {
            let entry = MatchEntry { portal, match_bits: Some(match_bits), peer: Some(to) };
            Lnet::attach(&self.lnet, entry, memory)
        };
        let reply = attach(REPLY_PORTAL, Memory::sink(Sink::Bytes(MESSAGE_LEN)))?;
        let bulk = match self.kind {
            Kind::Ping => None,
            Kind::Write => Some(attach(BULK_PORTAL, Memory::source(self.data.clone()))?),
            Kind::Read => Some(attach(BULK_PORTAL, Memory::sink(Sink::Pages(BULK_LEN)))?),
        };
        let aim = Aim { portal: REQUEST_PORTAL, match_bits, offset: 0 };
        let put = Put { from: None, via: None, to, aim, payload: self.request.clone() };
        Lnet::put(&self.lnet, put, Some(&reply))?;
        until_filled(&reply, MESSAGE_LEN).await?;
        match bulk.as_ref().filter(|_| self.kind == Kind::Read) {
            Some(bulk) => until_filled(bulk, BULK_LEN).await,
            None => Ok(()),
        }
    }
}
