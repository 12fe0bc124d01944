// SPDX-License-Identifier: GPL-2.0

//! The protocol on an established connection. Any error means that the connection must end.

use crate::{
    sender::{Purpose, Sender},
    wire::{Body, Message, Outcome, Sink, MAX_IMMEDIATE},
};
use core::mem;
use libcfs::{
    collections::Deque,
    payload::{Buffer, Payload},
    prelude::*,
};
use lnet::{
    driver::{Connection, Incoming, Transmit},
    wire::{Command, Header},
};
use rdma::{Completion, Window};

/// A GET for more than this has its answer written. Pings ask for this much, and get far less.
const MAX_PLAIN_GET: u32 = 4096;

/// What came with an LNet header, and waits until LNet has found room.
pub(crate) enum Arrival {
    Immediate(Payload),
    Put { cookie: u64 },
    Get { cookie: u64, sink: Sink },
}

/// A message whose buffer the peer can write.
struct Landing {
    incoming: Incoming,
    window: Window,
    len: u32,
}

/// What a transfer waits for.
enum Awaiting {
    PutAck(Transmit),
    PutDone(Landing),
    GetDone(Transmit, Landing),
}

struct Transfer {
    cookie: u64,
    since: Instant,
    awaiting: Awaiting,
}

/// How one of LNet's messages travels.
#[derive(PartialEq)]
enum Way {
    Immediate,
    Put,
    Get,
}

pub(crate) struct Channel<'a> {
    pub(crate) sender: Sender,
    connection: &'a Connection,
    /// LNet's messages that wait for credits.
    unpaid: Deque<(Instant, Transmit)>,
    /// Oldest first.
    transfers: Vec<Transfer>,
    last_cookie: u64,
    arrivals: Deque<(Header, Arrival)>,
    /// For each buffer that is being revoked, its message if that is to be delivered.
    landed: Deque<Option<(Incoming, u32)>>,
}

impl<'a> Channel<'a> {
    pub(crate) fn new(sender: Sender, connection: &'a Connection) -> Self {
        Self {
            sender,
            connection,
            unpaid: Deque::new(),
            transfers: Vec::new(),
            last_cookie: 0,
            arrivals: Deque::new(),
            landed: Deque::new(),
        }
    }

    /// The start of the longest wait for the peer, or `NEVER`.
    pub(crate) fn waiting_since(&self) -> Instant {
        let unpaid = self.unpaid.front().map(|&(since, _)| since);
        let transfer = self.transfers.first().map(|transfer| transfer.since);
        let or_never = |since: Option<Instant>| since.unwrap_or(Instant::NEVER);
        or_never(self.sender.oldest_send()).min(or_never(unpaid)).min(or_never(transfer))
    }

    pub(crate) fn transmit(&mut self, message: Transmit) -> Result {
        self.unpaid.push_back((now(), message))?;
        self.send_affordable()
    }

    pub(crate) fn complete(&mut self, completion: Completion) -> Result {
        match completion {
            Completion::Received(bytes) => return self.receive(Message::decode(bytes)?),
            Completion::Sent => self.sender.finish_send(),
            Completion::Revoked(buffer) => {
                if let Some((mut incoming, len)) = self.landed.pop_front().flatten() {
                    *incoming.buffer() = buffer;
                    incoming.truncate(len);
                    incoming.deliver();
                }
            }
        }
        Ok(())
    }

    /// What LNet should find room for next.
    pub(crate) fn next_arrival(&mut self) -> Option<(Header, Arrival)> {
        self.sender.has_room_for_answer().then(|| self.arrivals.pop_front())?
    }

    pub(crate) fn admit(&mut self, mut incoming: Incoming, arrival: Arrival) -> Result {
        let answer = match arrival {
            Arrival::Immediate(payload) => {
                incoming.buffer().write(0, payload.as_bytes().unwrap_or_default())?;
                incoming.deliver();
                None
            }
            Arrival::Put { cookie } if !incoming.is_wanted() || incoming.buffer().is_empty() => {
                incoming.deliver();
                Some(Body::PutNak(Outcome { cookie, status: Ok(0) }))
            }
            Arrival::Put { cookie: request } => {
                let (landing, sink) = self.expose(incoming)?;
                let cookie = self.begin(Awaiting::PutDone(landing))?;
                // The credit stays with us, as the PUT_DONE needs the buffer.
                return self.sender.send(Body::PutAck { request, cookie, sink }, Purpose::Answer);
            }
            Arrival::Get { cookie, sink } => {
                let status = match incoming.fetch() {
                    Some(payload) => Ok(self.sender.write(&payload, &sink)?),
                    None => Err(ENODATA),
                };
                Some(Body::GetDone(Outcome { cookie, status }))
            }
        };
        self.sender.credits.owe();
        answer.map_or(Ok(()), |answer| self.sender.send(answer, Purpose::Answer))
    }

    fn way(&self, header: &Header) -> Way {
        // A router could not write an answer that it does not have yet.
        let is_direct =
            (header.source, header.destination) == (self.sender.local.nid, self.sender.peer.nid);
        match header.command {
            Command::Get { len, .. } if is_direct && len > MAX_PLAIN_GET => Way::Get,
            _ if header.payload_len as usize > MAX_IMMEDIATE => Way::Put,
            _ => Way::Immediate,
        }
    }

    fn send_affordable(&mut self) -> Result {
        while let Some(way) = self.unpaid.front().map(|(_, message)| self.way(message.header())) {
            if !self.sender.credits.spend(way != Way::Immediate) {
                break;
            }
            self.unpaid.pop_front().map_or(Ok(()), |(_, message)| self.start(message, way))?;
        }
        Ok(())
    }

    fn start(&mut self, message: Transmit, way: Way) -> Result {
        let header = *message.header();
        let (body, purpose) = match way {
            Way::Immediate => {
                let payload = message.payload().clone();
                (Body::Immediate { header, payload }, Purpose::Carry(message))
            }
            Way::Put => {
                let cookie = self.begin(Awaiting::PutAck(message))?;
                (Body::PutRequest { header, cookie }, Purpose::Request)
            }
            Way::Get => {
                let (landing, sink) = self.expose(self.connection.expect_reply(&header)?)?;
                let cookie = self.begin(Awaiting::GetDone(message, landing))?;
                (Body::GetRequest { header, cookie, sink }, Purpose::Request)
            }
        };
        self.sender.send(body, purpose)
    }

    fn receive(&mut self, message: Message) -> Result {
        if (message.source, message.destination) != (self.sender.peer, self.sender.local) {
            return Err(ESTALE);
        }
        self.connection.note_alive();
        self.sender.credits.regain(message.credits)?;
        match message.body {
            Body::NoOp => Ok(()),
            Body::Immediate { header, payload } => self.queue(header, Arrival::Immediate(payload)),
            Body::PutRequest { header, cookie } => self.queue(header, Arrival::Put { cookie }),
            Body::GetRequest { header, cookie, sink } => {
                self.queue(header, Arrival::Get { cookie, sink })
            }
            Body::PutAck { request, cookie, sink } => self.write_put(request, cookie, &sink),
            Body::PutNak(outcome) => self.abandon_put(outcome),
            Body::PutDone(outcome) => self.finish_put(outcome),
            Body::GetDone(outcome) => self.finish_get(outcome),
            Body::ConnectRequest(_) | Body::ConnectAck(_) => Err(EPROTO),
        }?;
        self.send_affordable()
    }

    fn queue(&mut self, header: Header, arrival: Arrival) -> Result {
        self.sender.credits.charge()?;
        self.arrivals.push_back((header, arrival))
    }

    fn write_put(&mut self, request: u64, cookie: u64, sink: &Sink) -> Result {
        let Awaiting::PutAck(message) = self.end(request)? else { return Err(EPROTO) };
        self.sender.credits.answered();
        let status = Ok(self.sender.write(message.payload(), sink)?);
        self.sender.send(Body::PutDone(Outcome { cookie, status }), Purpose::Carry(message))
    }

    fn abandon_put(&mut self, outcome: Outcome) -> Result {
        let Awaiting::PutAck(message) = self.end(outcome.cookie)? else { return Err(EPROTO) };
        self.sender.credits.answered();
        // As on any other net, a message that the peer had no use for has still been sent.
        if outcome.status.is_ok() {
            message.sent();
        }
        Ok(())
    }

    fn finish_put(&mut self, outcome: Outcome) -> Result {
        let Awaiting::PutDone(landing) = self.end(outcome.cookie)? else { return Err(EPROTO) };
        self.sender.credits.owe();
        let written = outcome.status.ok().filter(|&len| len == landing.len);
        self.land(landing, written)
    }

    fn finish_get(&mut self, outcome: Outcome) -> Result {
        let Awaiting::GetDone(message, landing) = self.end(outcome.cookie)? else {
            return Err(EPROTO);
        };
        self.sender.credits.answered();
        let written = outcome.status.ok().filter(|&len| len <= landing.len);
        if written.is_some() {
            message.sent();
        }
        self.land(landing, written)
    }

    fn begin(&mut self, awaiting: Awaiting) -> Result<u64> {
        self.last_cookie += 1;
        self.transfers.push(Transfer { cookie: self.last_cookie, since: now(), awaiting })?;
        Ok(self.last_cookie)
    }

    fn end(&mut self, cookie: u64) -> Result<Awaiting> {
        let transfer = self.transfers.take_first(|transfer| transfer.cookie == cookie);
        transfer.map(|transfer| transfer.awaiting).ok_or(EPROTO)
    }

    fn expose(&mut self, mut incoming: Incoming) -> Result<(Landing, Sink)> {
        let buffer = mem::replace(incoming.buffer(), Buffer::Bytes(Vec::new()));
        let len = buffer.len() as u32;
        let window = self.sender.queue_pair.expose(buffer)?;
        let sink = Sink { key: window.key, fragments: Vec::from_slice(&[(window.address, len)])? };
        Ok((Landing { incoming, window, len }, sink))
    }

    /// Nothing is delivered while the peer could still change it.
    fn land(&mut self, landing: Landing, written: Option<u32>) -> Result {
        self.sender.queue_pair.revoke(landing.window)?;
        self.landed.push_back(written.map(|len| (landing.incoming, len)))
    }
}
