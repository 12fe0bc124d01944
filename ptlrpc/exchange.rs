// SPDX-License-Identifier: GPL-2.0

//! One attempt at an RPC: the request goes out, and early replies and the reply come back.

use crate::{
    adaptive::Timeout,
    deadline::ClientDeadline,
    wire::{connect::ConnectData, Body, Envelope, Kind, Message, Opcode},
    Bulk, Ptlrpc, Reply, Request,
};
use libcfs::{future::first_of, payload::Payload, prelude::*, time::before};
use lnet::{wire::Aim, Arrival, Descriptor, Event, Lnet, MatchEntry, Memory, Nid, Put, Sink, Way};
use obdclass::Handle;

/// Early replies that may queue up beside the real one.
const REPLY_BACKLOG: usize = 8;
/// Lustre's targets may send more than there was said to be room for, such as a layout and an ACL of
/// 64 KiB each, and expect a resend with more room. Memory is taken only for what arrives.
const REPLY_SLACK: usize = 192 << 10;

/// What is done while the reply is overdue and the request has gone through a router, or on one of several rails.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Failover {
    /// Nothing, as the reply is expected to take a while.
    None,
    /// The route is checked, for the sake of later requests.
    Probe,
    /// The attempt also ends with `ENETRESET` if the route fails.
    Retry,
}

impl Failover {
    /// The first copy may yet arrive, and only our own kind is known to reject it in every case.
    pub(crate) fn towards(peer: &ConnectData) -> Self {
        if peer.has_extensions() {
            Self::Retry
        } else {
            Self::Probe
        }
    }

    /// A client reconnects before it resends, and any target drops what is from an earlier
    /// connection. Fresh match bits keep the bulk data of the two copies apart.
    pub(crate) fn towards_target(target: &ConnectData) -> Self {
        match target.has_bulk_match_bits() {
            true => Self::Retry,
            false => Self::towards(target),
        }
    }

    /// Completes if the message that took `way` is to be sent again.
    pub(crate) async fn until_due(self, lnet: &Lnet, way: Option<Way>) {
        if let Some(way) = way.filter(|_| self != Self::None) {
            lnet.until_diverted(way).await;
            if self == Self::Retry {
                return;
            }
        }
        core::future::pending().await
    }
}

/// What differs from one attempt at a request to the next.
#[derive(Clone, Copy)]
pub(crate) struct Attempt {
    pub(crate) from: Option<Nid>,
    pub(crate) to: Nid,
    pub(crate) export: Handle,
    pub(crate) connection: u32,
    pub(crate) xid: u64,
    /// Fresh for each resend where the peer allows, so that nothing stale can match.
    pub(crate) reply_bits: u64,
    pub(crate) bulk_bits: u64,
    pub(crate) tag: u16,
    /// Every request up to this xid has been answered.
    pub(crate) last_xid: u64,
    /// The flags of the body.
    pub(crate) flags: u32,
    pub(crate) timeout: Timeout,
    pub(crate) failover: Failover,
}

impl Attempt {
    /// A first attempt, outside any connection.
    pub(crate) fn first(to: Nid, xid: u64, timeout: Timeout) -> Self {
        Self {
            from: None,
            to,
            export: Handle::default(),
            connection: 0,
            xid,
            reply_bits: xid,
            bulk_bits: xid,
            tag: 0,
            last_xid: 0,
            flags: 0,
            timeout,
            failover: Failover::None,
        }
    }
}

/// An attempt that is under way. Dropping it calls the attempt off.
pub(crate) struct Exchange<'a> {
    rpc: &'a Ptlrpc,
    opcode: Opcode,
    takes_early_replies: bool,
    replies: Descriptor,
    bulk: Option<Descriptor>,
    expects_bulk: bool,
    data: Option<Payload>,
    reply: Option<Message>,
    failover: Failover,
    way: Option<Way>,
    pub(crate) deadline: ClientDeadline,
}

impl<'a> Exchange<'a> {
    pub(crate) fn start(rpc: &'a Ptlrpc, request: &Request, attempt: &Attempt) -> Result<Self> {
        let attach = |portal, match_bits, memory| {
            let entry = MatchEntry { portal, match_bits: Some(match_bits), peer: Some(attempt.to) };
            Lnet::attach(rpc.lnet(), entry, memory)
        };
        let room = Sink::Bytes(Message::BARE_LEN + request.reply_size + REPLY_SLACK);
        let room = Memory { backlog: REPLY_BACKLOG, ..Memory::sink(room) };
        let replies = attach(request.channel.reply_portal, attempt.reply_bits, room)?;
        let bulk = request.bulk.as_ref().map(|(portal, bulk)| {
            let memory = match bulk {
                Bulk::Source(payload) => Memory::source(payload.clone()),
                Bulk::Sink(len) => Memory::sink(Sink::Pages(*len)),
            };
            attach(*portal, attempt.bulk_bits, memory)
        });
        let mut exchange = Self {
            rpc,
            opcode: request.opcode,
            takes_early_replies: rpc.bounds().is_adaptive() && request.takes_early_replies,
            replies,
            bulk: bulk.transpose()?,
            expects_bulk: matches!(request.bulk, Some((_, Bulk::Sink(_)))),
            data: None,
            reply: None,
            failover: attempt.failover,
            way: None,
            deadline: ClientDeadline::new(now(), attempt.timeout),
        };
        exchange.send(request, attempt)?;
        Ok(exchange)
    }

    fn send(&mut self, request: &Request, attempt: &Attempt) -> Result {
        let mut envelope = Envelope::default();
        envelope.reply_size.set(request.reply_size as u32);
        if self.takes_early_replies {
            envelope.flags.set(Envelope::ADAPTIVE | Envelope::FULL_CHECKSUM);
        }
        let mut body = Body::new(Kind::Request, request.opcode);
        body.handle.set(attempt.export.0);
        body.connection.set(attempt.connection);
        body.tag.set(attempt.tag);
        body.last_xid.set(attempt.last_xid);
        body.flags.set(attempt.flags);
        body.transno.set(request.transno);
        body.versions = request.versions.map(Into::into);
        body.service_time.set(request.longest_estimate);
        body.operation_flags.set(request.operation_flags);
        body.timeout.set(attempt.timeout.service);
        body.match_bits.set(attempt.bulk_bits);
        if self.rpc.faults.strike(request.opcode, Kind::Request, attempt.to) {
            return Ok(());
        }
        let aim =
            Aim { portal: request.channel.request_portal, match_bits: attempt.xid, offset: 0 };
        let payload = request.segments.encode(envelope, &body)?;
        let put = Put { from: attempt.from, via: None, to: attempt.to, aim, payload };
        self.way = Some(Lnet::put(self.rpc.lnet(), put, Some(&self.replies))?);
        Ok(())
    }

    /// Waits for the next thing to happen, after which the deadline may have moved. Returns the
    /// reply once it is complete. Nothing is lost by giving up the wait.
    pub(crate) async fn step(&mut self) -> Result<Option<Reply>> {
        let bulk_arrival = async {
            match self.bulk.as_ref().filter(|_| self.expects_bulk) {
                Some(descriptor) => (descriptor.next_event().await, true),
                None => core::future::pending().await,
            }
        };
        let reply_arrival = async { (self.replies.next_event().await, false) };
        let diversion = async {
            self.failover.until_due(self.rpc.lnet(), self.way).await;
            (Event::SendFailed(ENETRESET), false)
        };
        match first_of(bulk_arrival, first_of(reply_arrival, diversion)).await {
            (Event::Put(arrival), true) => self.data = Some(arrival.payload),
            (Event::Put(arrival), false) => self.take_reply(arrival),
            (Event::SendFailed(error), _) => return Err(error),
            _ => {}
        }
        // Another CPU can deliver the data and then the reply between our looks at the two.
        if let Some(Event::Put(arrival)) = self.bulk.as_ref().and_then(Descriptor::ready_event) {
            self.data = Some(arrival.payload);
        }
        // The data and the reply may have come through different routers, in either order.
        let lacks_data = self.expects_bulk && self.data.is_none();
        let is_complete = |reply: &mut Message| !lacks_data || reply.body.status.get() <= 0;
        let message = self.reply.take_if(is_complete);
        let reply = |message| Reply { message, bulk: self.data.take().unwrap_or_default(), run: 0 };
        Ok(message.map(reply))
    }

    /// Waits for the reply until the deadline. `promised` hears of each later deadline.
    pub(crate) async fn finish(&mut self, promised: impl Fn(Instant)) -> Result<Reply> {
        loop {
            let expiry = self.deadline.expiry(None);
            if let Some(reply) = before(expiry, self.step()).await?? {
                return Ok(reply);
            }
            if self.deadline.expiry(None) > expiry {
                promised(self.deadline.expiry(None));
            }
        }
    }

    fn take_reply(&mut self, arrival: Arrival) {
        let reply = match Message::decode(arrival.payload) {
            Ok(reply) if reply.kind != Kind::Request => reply,
            Err(ENOMEM) => return,
            _ => return error!("{} sent a malformed reply to {}", arrival.source, self.opcode),
        };
        if self.rpc.faults.strike(self.opcode, Kind::Reply, arrival.source) {
            return;
        }
        if arrival.offset > 0 || !self.takes_early_replies {
            self.reply = Some(reply);
        } else if reply.envelope.checksum.get() == reply.body.checksum() {
            let service = reply.body.timeout.get();
            self.deadline.extend(now(), service, self.rpc.params.at_max.get());
            event!("rpc.extended opcode={} peer={} service={service}", self.opcode, arrival.source);
        }
    }
}

/// Logs that an attempt of the device `name` has timed out, in Lustre's words.
pub(crate) fn report_timeout(name: &str, opcode: Opcode, attempt: &Attempt, sent: Instant) {
    let (peer, xid, waited) = (attempt.to, attempt.xid, (now() - sent).as_secs());
    warn!(
        "{name}: Request sent has timed out for slow reply: x{xid} {opcode} to {peer}, {waited}s"
    );
    let limit = attempt.timeout.service + attempt.timeout.network;
    event!("rpc.timeout opcode={opcode} peer={peer} timeout={limit} waited={waited}");
}
