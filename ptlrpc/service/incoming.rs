// SPDX-License-Identifier: GPL-2.0

//! A request that is being served, and the replies to it.

use super::ServiceSpec;
use crate::{
    wire::{Body, Envelope, Kind, Message, Opcode, Segments},
    Export, Ptlrpc,
};
use libcfs::{prelude::*, time::whole_seconds};
use lnet::{wire::Aim, Arrival, Lnet, Nid, Put};
use obdclass::Handle;

/// What a handler answers.
#[derive(Default)]
pub struct Response {
    status: i32,
    segments: Segments,
    pub(crate) export: Handle,
    pub(crate) operation_flags: u32,
}

impl Response {
    /// A reply with `segments`.
    pub fn new(segments: Segments) -> Self {
        Self { segments, ..Self::default() }
    }

    /// Reports `count` as the reply's status.
    pub fn with_count(self, count: usize) -> Self {
        Self { status: count.try_into().unwrap_or(i32::MAX), ..self }
    }

    pub(super) fn failure(error: Error) -> Self {
        Self { status: error.status(), ..Self::default() }
    }
}

/// A request that has arrived.
pub struct Incoming {
    /// The request.
    pub message: Message,
    /// Its sender.
    pub source: Nid,
    pub(crate) destination: Nid,
    pub(crate) rpc: Arc<Ptlrpc>,
    pub(crate) xid: u64,
    pub(crate) bulk_bits: u64,
    pub(super) arrived: Instant,
    export: Option<Arc<Export>>,
    reply_aim: Aim,
}

impl Incoming {
    /// Checks a request, and notes that its client is alive.
    pub(super) fn accept(rpc: &Arc<Ptlrpc>, spec: &ServiceSpec, arrival: Arrival) -> Option<Self> {
        let Arrival { source, destination, match_bits: xid, at, .. } = arrival;
        let message = Message::decode(arrival.payload).ok();
        let Some(message) = message.filter(|message| message.kind == Kind::Request) else {
            error!("{source} sent a malformed request to portal {}", spec.channel.request_portal);
            return None;
        };
        let body = &message.body;
        if rpc.faults.strike(body.opcode(), Kind::Request, source) {
            return None;
        }
        let is_connect = spec.is_connect(body.opcode());
        let own_bits = Some(body.match_bits.get()).filter(|&bits| bits != 0 && !is_connect);
        let (mut reply_bits, mut bulk_bits) = (own_bits.filter(|_| spec.needs_export), own_bits);
        let export = rpc.exports.get(body.export()).filter(|export| {
            let session = export.session.lock();
            let link = &session.link;
            if is_connect || link.client_nid != source || body.connection.get() > link.number {
                return false;
            }
            export.target.hear(&session);
            reply_bits = reply_bits.filter(|_| link.agreed.has_reply_match_bits());
            bulk_bits = bulk_bits.filter(|_| link.agreed.has_bulk_match_bits());
            true
        });
        let leaves_room = message.envelope.flags.get() & Envelope::ADAPTIVE != 0;
        let reply_aim = Aim {
            portal: spec.channel.reply_portal,
            match_bits: reply_bits.unwrap_or(xid),
            offset: if leaves_room { Message::BARE_LEN as u32 } else { 0 },
        };
        let (rpc, bulk_bits) = (rpc.clone(), bulk_bits.unwrap_or(xid));
        Some(Self {
            message,
            source,
            destination,
            rpc,
            xid,
            bulk_bits,
            arrived: at,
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

    /// Makes `change` unless the client has reconnected or was evicted since it sent the request.
    /// Neither can happen meanwhile, so `change` must be quick and must not use the export's state.
    pub fn commit<R>(&self, change: impl FnOnce() -> Result<R>) -> Result<R> {
        self.export()?.while_connected(self.message.body.connection.get(), change)?
    }

    pub(super) fn reply(&self, kind: Kind, response: &Response, estimate: u32) {
        let mut body = self.reply_body(kind, estimate);
        body.status.set(response.status);
        body.handle.set(response.export.0);
        body.operation_flags.set(response.operation_flags);
        self.send(self.reply_aim, Envelope::default(), &body, &response.segments);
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
            let (from, to) = (Some(self.destination), self.source);
            let put = |payload| Lnet::put(self.rpc.lnet(), Put { from, to, aim, payload }, None);
            let _ = segments.encode(envelope, body).and_then(put);
        }
    }
}
