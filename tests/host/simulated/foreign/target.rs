// SPDX-License-Identifier: GPL-2.0

//! A target without our extensions, whose every answer the test dictates.

use crate::simulated::bench::Bench;
use ldlm::wire::{CALLBACKS, CANCELS};
use libcfs::{
    error::{code::*, Error},
    host::Machine,
    module,
    payload::Payload,
    time::{now, seconds, Duration, Instant},
};
use lnet::{wire::Aim, Descriptor, Event, Lnet, MatchEntry, Memory, Nid, Put, Sink};
use ptlrpc::{
    wire::{
        connect::{ConnectData, REPLAYABLE},
        mds, ost, Body, Envelope, Kind, Message, Opcode, Segments,
    },
    Channel,
};
use std::sync::Arc;

const CHANNELS: [Channel; 7] = [
    ost::REQUESTS,
    ost::IO,
    mds::REQUESTS,
    mds::READPAGE,
    mds::SEQUENCES,
    CANCELS,
    Channel { request_portal: CALLBACKS.reply_portal, reply_portal: 0 },
];
/// `OBD_CONNECT_MULTIMODRPCS`.
const PARALLEL_CHANGES: u64 = 1 << 57;

/// A message that has reached the target.
pub(super) struct Received {
    pub(super) message: Message,
    pub(super) xid: u64,
    pub(super) at: Instant,
    source: Nid,
    reply_portal: u32,
}

impl Received {
    pub(super) fn has_flag(&self, flag: u32) -> bool {
        self.message.body.flags.get() & flag != 0
    }
}

pub(super) struct ScriptedTarget {
    portals: Vec<(Descriptor, u32)>,
    machine: Machine,
    pub(super) bench: Bench,
}

impl ScriptedTarget {
    pub(super) fn new() -> Self {
        let bench = Bench::new();
        let machine = bench.machine(&["10.16.0.1"], &[], "ptlrpc");
        let portals = machine.enter(|| {
            let lnet = module::find::<Lnet>().unwrap();
            let attach = |&Channel { request_portal: portal, reply_portal }| {
                let entry = MatchEntry { portal, match_bits: None, peer: None };
                let memory = Memory { backlog: 64, ..Memory::sink(Sink::Bytes(1 << 16)) };
                (Lnet::attach(&lnet, entry, memory).unwrap(), reply_portal)
            };
            CHANNELS.iter().map(attach).collect()
        });
        Self { portals, machine, bench }
    }

    fn ready(&self) -> Option<Received> {
        self.machine.enter(|| {
            self.portals.iter().find_map(|(portal, reply_portal)| match portal.ready_event()? {
                Event::Put(it) => Some(Received {
                    message: Message::decode(it.payload).unwrap(),
                    xid: it.match_bits,
                    at: it.at,
                    source: it.source,
                    reply_portal: *reply_portal,
                }),
                _ => None,
            })
        })
    }

    /// The next message within `limit` seconds, but for pings and what a client fetches ahead.
    pub(super) fn next_within(&self, limit: u32) -> Option<Received> {
        let end = now() + seconds(limit);
        while now() < end {
            let Some(received) = self.ready() else {
                self.bench.0.run_for(Duration::from_millis(10));
                continue;
            };
            match received.message.body.opcode() {
                Opcode::MDS_GET_ROOT | Opcode::SEQ_QUERY => self.refuse(&received, EOPNOTSUPP),
                Opcode::OBD_PING if !received.has_flag(Body::LOCKS_REPLAYED) => {
                    self.answer(&received, Segments::default(), |_| {})
                }
                _ => return Some(received),
            }
        }
        None
    }

    #[track_caller]
    pub(super) fn expect(&self, opcode: Opcode) -> Received {
        let received = self.next_within(200).expect("nothing has come");
        assert_eq!(received.message.body.opcode().to_string(), opcode.to_string());
        received
    }

    /// Takes the next request, which has to be a connect.
    #[track_caller]
    pub(super) fn accept(&self, export: u64, flags: u32, committed: u64) {
        let mut data = ConnectData::default();
        data.flags.set(PARALLEL_CHANGES);
        self.accept_as(Opcode::MDS_CONNECT, data, export, flags, committed);
    }

    #[track_caller]
    pub(super) fn accept_as(
        &self,
        connect: Opcode,
        data: ConnectData,
        export: u64,
        flags: u32,
        committed: u64,
    ) {
        self.answer(&self.expect(connect), Segments::of(&data).unwrap(), |body| {
            body.handle.set(export);
            body.operation_flags.set(flags | REPLAYABLE);
            body.last_committed.set(committed);
        });
    }

    pub(super) fn answer(&self, to: &Received, segments: Segments, fill: impl FnOnce(&mut Body)) {
        let mut body = Body::new(Kind::Reply, to.message.body.opcode());
        fill(&mut body);
        self.reply(to, Message::BARE_LEN as u32, Envelope::default(), &body, &segments);
    }

    pub(super) fn refuse(&self, to: &Received, error: Error) {
        let mut body = Body::new(Kind::Error, to.message.body.opcode());
        body.status.set(error.status());
        self.reply(to, Message::BARE_LEN as u32, Envelope::default(), &body, &Segments::default());
    }

    /// Sends what `make` returns as the data of the read `to`, and says that it has.
    pub(super) fn answer_read(&self, to: &Received, make: impl FnOnce() -> Payload) {
        let len = self.machine.enter(|| {
            let payload = make();
            let len = payload.len() as i32;
            let lnet: Arc<Lnet> = module::find().unwrap();
            let aim = Aim { portal: ost::BULK_PORTAL, match_bits: to.xid, offset: 0 };
            let data = Put { from: None, via: None, to: to.source, aim, payload };
            Lnet::put(&lnet, data, None).unwrap();
            len
        });
        let attributes = Segments::of(&ost::Attributes::default()).unwrap();
        self.answer(to, attributes, |body| body.status.set(len));
    }

    /// Asks for `service` seconds in all.
    pub(super) fn reply_early(&self, to: &Received, service: u32) {
        let mut body = Body::new(Kind::Reply, to.message.body.opcode());
        body.timeout.set(service);
        let mut envelope = Envelope::default();
        envelope.checksum.set(body.checksum());
        self.reply(to, 0, envelope, &body, &Segments::default());
    }

    fn reply(&self, to: &Received, offset: u32, envelope: Envelope, body: &Body, rest: &Segments) {
        let aim = Aim { portal: to.reply_portal, match_bits: to.xid, offset };
        put(&self.machine, to.source, aim, envelope, body, rest);
    }

    /// Sends a blocking AST from `machine` to the sender of `enqueue`.
    pub(super) fn call_back(&self, machine: Option<&Machine>, enqueue: &Received) {
        let aim = Aim { portal: CALLBACKS.request_portal, match_bits: 1, offset: 0 };
        let body = Body::new(Kind::Request, Opcode::LDLM_BL_CALLBACK);
        let lock = Segments::of(enqueue.message.segment(0).unwrap()).unwrap();
        let machine = machine.unwrap_or(&self.machine);
        put(machine, enqueue.source, aim, Envelope::default(), &body, &lock);
    }
}

fn put(machine: &Machine, to: Nid, aim: Aim, envelope: Envelope, body: &Body, rest: &Segments) {
    machine.enter(|| {
        let lnet: Arc<Lnet> = module::find().unwrap();
        let payload = rest.encode(envelope, body).unwrap();
        Lnet::put(&lnet, Put { from: None, via: None, to, aim, payload }, None).unwrap();
    });
}

impl Drop for ScriptedTarget {
    fn drop(&mut self) {
        self.machine.enter(|| self.portals.clear());
    }
}
