// SPDX-License-Identifier: GPL-2.0

//! A request that is being served, and the replies to it.

use super::{Response, ServiceSpec};
use crate::{
    export::Haste,
    wire::{Body, Envelope, Kind, Message, Opcode, Segments},
    Export, Ptlrpc,
};
use core::{
    future::{pending, Future},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};
use libcfs::{future::first_of, prelude::*, time::whole_seconds};
use lnet::{wire::Aim, Arrival, Lnet, Nid, Put};

/// A request that has arrived.
pub struct Incoming {
    /// The request.
    pub message: Message,
    /// Its sender.
    pub source: Nid,
    pub(crate) destination: Nid,
    /// The router that it came through, which its sender is watching.
    pub(crate) via: Option<Nid>,
    pub(crate) rpc: Arc<Ptlrpc>,
    pub(crate) xid: u64,
    pub(crate) tag: u16,
    pub(crate) bulk_bits: u64,
    pub(crate) arrived: Instant,
    /// Its client's, on arrival.
    pub(super) haste: Haste,
    pub(super) is_queued: AtomicBool,
    is_parked: AtomicBool,
    nanos_parked: AtomicU64,
    export: Option<Arc<Export>>,
    reply_aim: Aim,
}

impl Incoming {
    /// Checks a request, and notes that its client is alive.
    pub(super) fn accept(rpc: &Arc<Ptlrpc>, spec: &ServiceSpec, arrival: Arrival) -> Option<Self> {
        let Arrival { source, destination, via, match_bits: xid, at, .. } = arrival;
        let message = match Message::decode(arrival.payload) {
            Ok(message) if message.kind == Kind::Request => message,
            Err(ENOMEM) => return None,
            _ => {
                let portal = spec.channel.request_portal;
                error!("{source} sent a malformed request to portal {portal}");
                return None;
            }
        };
        let body = &message.body;
        if rpc.faults.strike(body.opcode(), Kind::Request, source) {
            return None;
        }
        let is_connect = spec.is_connect(body.opcode());
        let own_bits = Some(body.match_bits.get()).filter(|&bits| bits != 0 && !is_connect);
        let (mut reply_bits, mut bulk_bits) = (own_bits.filter(|_| spec.needs_export), own_bits);
        let (mut haste, mut tag) = (Haste::default(), body.tag.get());
        let export = rpc.exports.get(body.export()).filter(|export| {
            let mut session = export.session.lock();
            let link = session.link;
            if is_connect || body.connection.get() > link.number {
                return false;
            }
            if !rpc.lnet().is_same_peer(link.client_nid, source) {
                // The client also knows the handle, so the word of its other NID will do.
                if !rpc.lnet().is_same_peer(source, link.client_nid) {
                    return false;
                }
                // LNet has no other rail to the first NID, which may be dead, so callbacks move.
                rpc.outages.forget(link.client_nid);
                (session.link.client_nid, session.link.own_nid) = (source, destination);
                session.notify();
            }
            session.hear(&export.target);
            reply_bits = reply_bits.filter(|_| link.agreed.has_reply_match_bits());
            bulk_bits = bulk_bits.filter(|_| link.agreed.has_bulk_match_bits());
            if link.agreed.max_changes().is_none() {
                // Such a client has one change in flight, and a close beside it.
                tag = u16::from(body.opcode() == Opcode::MDS_CLOSE);
            }
            haste = session.haste;
            session.being_served += 1;
            true
        });
        let leaves_room = message.envelope.flags.get() & Envelope::ADAPTIVE != 0;
        let reply_aim = Aim {
            portal: spec.channel.reply_portal,
            match_bits: reply_bits.unwrap_or(xid),
            offset: if leaves_room { Message::BARE_LEN as u32 } else { 0 },
        };
        Some(Self {
            message,
            source,
            destination,
            via,
            rpc: rpc.clone(),
            xid,
            tag,
            bulk_bits: bulk_bits.unwrap_or(xid),
            arrived: at,
            haste,
            is_queued: true.into(),
            is_parked: false.into(),
            nanos_parked: 0.into(),
            export,
            reply_aim,
        })
    }

    /// What it asks for.
    pub fn opcode(&self) -> Opcode {
        self.message.body.opcode()
    }

    /// Its client's export; `ENOTCONN` tells a client that has none to reconnect.
    pub fn export(&self) -> Result<&Arc<Export>> {
        self.export.as_ref().ok_or(ENOTCONN)
    }

    /// Whether it repeats a change that was answered before the target restarted.
    pub fn is_replay(&self) -> bool {
        self.has_flags(Body::REPLAY)
    }

    /// Whether it is a replay, a replayed lock or the ping that ends them.
    pub fn is_part_of_recovery(&self) -> bool {
        self.has_flags(Body::REPLAY | Body::REQUESTS_REPLAYED | Body::LOCKS_REPLAYED)
    }

    /// Whether its client is one of ours.
    pub(super) fn has_extensions(&self) -> bool {
        self.export.as_ref().is_some_and(|export| export.has_extensions())
    }

    pub(crate) fn has_flags(&self, any: u32) -> bool {
        self.message.body.flags.get() & any != 0
    }

    /// Waits for something that is up to another node, such as a lock. The request gives its
    /// handler up, and the wait does not count as service time. Such waits do not nest.
    pub fn while_parked<'a, F: Future + 'a>(
        &'a self,
        wait: F,
    ) -> impl Future<Output = F::Output> + 'a {
        first_of(wait, async {
            let _parked = Parked::new(self);
            pending().await
        })
    }

    pub(super) fn is_parked(&self) -> bool {
        self.is_parked.load(Relaxed)
    }

    pub(super) fn time_parked(&self) -> Duration {
        Duration::from_nanos(self.nanos_parked.load(Relaxed))
    }

    pub(super) async fn until_haste_differs(&self, seen: Haste) -> Haste {
        match &self.export {
            Some(export) => export.until_haste_differs(seen).await,
            None => pending().await,
        }
    }

    /// The answer to a request that there is no room for. `EINPROGRESS` has the client send it under
    /// a new xid, which is safe only for a first copy; a target would take it for a refusal.
    pub(crate) fn refusal(&self) -> Error {
        if self.has_flags(Body::RESENT) || self.export.is_none() {
            ESTALE
        } else {
            EINPROGRESS
        }
    }

    pub(super) fn reply(&self, kind: Kind, response: &Response, estimate: u32) {
        let mut body = self.reply_body(kind, estimate);
        body.status.set(response.status);
        body.handle.set(response.export.0);
        body.operation_flags.set(response.operation_flags);
        body.transno.set(response.transno);
        body.versions = response.versions.map(Into::into);
        let committed = self.export.as_ref().map(|export| export.last_committed());
        body.last_committed.set(committed.unwrap_or(response.last_committed));
        self.send(self.reply_aim, Envelope::default(), &body, response.segments());
    }

    /// Asks the sender to wait for `service` seconds in all.
    pub(super) fn reply_early(&self, service: u32) {
        let (mut envelope, body) = (Envelope::default(), self.reply_body(Kind::Reply, service));
        envelope.checksum.set(body.checksum());
        self.send(Aim { offset: 0, ..self.reply_aim }, envelope, &body, &Segments::default());
    }

    fn reply_body(&self, kind: Kind, timeout: u32) -> Body {
        let mut body = Body::new(kind, self.opcode());
        body.timeout.set(timeout);
        body.service_time.set(whole_seconds(now() - self.arrived).max(1));
        body
    }

    /// A reply that cannot be sent is as good as lost, which the sender is prepared for.
    fn send(&self, aim: Aim, envelope: Envelope, body: &Body, segments: &Segments) {
        if !self.rpc.faults.strike(self.opcode(), Kind::Reply, self.source) {
            let (from, via, to) = (Some(self.destination), self.via, self.source);
            let put =
                |payload| Lnet::put(self.rpc.lnet(), Put { from, via, to, aim, payload }, None);
            let _ = segments.encode(envelope, body).and_then(put);
        }
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        self.export.iter().for_each(|export| export.session.lock().being_served -= 1);
    }
}

struct Parked<'a> {
    request: &'a Incoming,
    since: Instant,
}

impl<'a> Parked<'a> {
    fn new(request: &'a Incoming) -> Option<Self> {
        (!request.is_parked.swap(true, Relaxed)).then(|| {
            request.export.iter().for_each(|export| export.session.lock().being_served -= 1);
            Self { request, since: now() }
        })
    }
}

impl Drop for Parked<'_> {
    fn drop(&mut self) {
        self.request.export.iter().for_each(|export| export.session.lock().being_served += 1);
        self.request.nanos_parked.fetch_add((now() - self.since).as_nanos() as u64, Relaxed);
        self.request.is_parked.store(false, Relaxed);
    }
}
