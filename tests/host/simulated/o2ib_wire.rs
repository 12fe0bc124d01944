// SPDX-License-Identifier: GPL-2.0

//! LNet's RDMA driver, against a peer whose every message the test decides.

use super::{
    bench::{has_logged, Bench},
    network::{attach, nid, numbered, outcome, ping, AIM},
    o2ib::{connections, flood, rdma_node, unload, FIRST, SECOND},
};
use ko2iblnd::wire::{Body, End, Message, Outcome, Reason, Rejection, Sink, Terms};
use libcfs::{
    error::{code::*, Result},
    host::Machine,
    net::SocketAddrV4,
    payload::{Buffer, Payload},
    task::block_on,
    time::{now, seconds, within},
};
use lnet::{
    wire::{Command, Handle, Header},
    Event, Memory,
};
use rdma::{Answer, Completion, Listener, Options, QueuePair, Window};
use std::future::Future;

const TERMS: Terms = Terms { queue_depth: 8, max_fragments: 257, message_size: 4096 };
const OPTIONS: Options = Options { receives: 18, retries: 7, not_ready_retries: 7 };
const PUT: Command = Command::Put { aim: AIM, ack: None, data: 0 };

/// The driver runs on [`SECOND`], which wins races, and the test plays [`FIRST`].
struct Stage {
    bench: Bench,
    driver: Machine,
    actor: Machine,
}

struct Peer {
    queue_pair: QueuePair,
    ends: (End, End),
}

impl Stage {
    fn new(options: &[&str]) -> Self {
        let bench = Bench::new();
        let (driver, actor) =
            (rdma_node(&bench, SECOND, options), bench.machine(&["10.16.0.1"], &[], "libcfs"));
        Self { bench, driver, actor }
    }

    fn act<T: Send + 'static>(&self, script: impl Future<Output = T> + Send + 'static) -> T {
        self.actor.enter(|| block_on(script).unwrap())
    }

    /// Takes requests and never answers them.
    fn listen_silently(&self) -> Listener {
        self.actor.enter(|| Listener::bind(987, 8).unwrap())
    }

    fn drop_on_actor<T>(&self, value: T) {
        self.actor.enter(|| drop(value));
    }
}

fn request(terms: Terms) -> Message {
    let [source, destination] =
        [(FIRST, 5), (SECOND, 0)].map(|(text, incarnation)| End { nid: nid(text), incarnation });
    Message { source, destination, credits: 0, body: Body::ConnectRequest(terms) }
}

fn header(command: Command, payload_len: u32) -> Header {
    Header {
        destination: nid(SECOND),
        source: nid(FIRST),
        destination_pid: 12345,
        source_pid: 12345,
        payload_len,
        command,
    }
}

fn empty_put() -> Body {
    Body::Immediate { header: header(PUT, 0), payload: Payload::default() }
}

async fn dial(request: Message) -> Result<Peer, Rejection> {
    let (remote, data) = (SocketAddrV4::new(nid(SECOND).ip(), 987), request.encode().unwrap());
    match rdma::connect(nid(FIRST).ip(), remote, OPTIONS, &data).await.unwrap() {
        Answer::Accepted(queue_pair, answer) => {
            Ok(Peer { queue_pair, ends: (request.source, Message::decode(answer).unwrap().source) })
        }
        Answer::Rejected(answer) => Err(Rejection::decode(&answer).unwrap()),
    }
}

impl Peer {
    async fn connect() -> Self {
        dial(request(TERMS)).await.unwrap()
    }

    fn send(&mut self, credits: u8, body: Body) {
        let (source, destination) = self.ends;
        self.queue_pair
            .send(&Message { source, destination, credits, body }.encode().unwrap())
            .unwrap();
    }

    /// The next message, or `ETIMEDOUT` after a second without one.
    async fn receive(&mut self) -> Result<Message> {
        loop {
            if let Completion::Received(bytes) =
                within(seconds(1), self.queue_pair.next_completion()).await??
            {
                return Message::decode(bytes);
            }
        }
    }

    async fn count_messages(&mut self) -> usize {
        let mut count = 0;
        while self.receive().await.is_ok() {
            count += 1;
        }
        count
    }
}

#[test]
fn after_twenty_lost_races_the_stuck_attempt_gives_way() {
    let stage = Stage::new(&[]);
    let listener = stage.listen_silently();
    flood(&stage.driver, FIRST, 1, 10);
    stage.bench.pass(1);
    let peer = stage.act(async {
        for _ in 0..20 {
            assert_eq!(dial(request(TERMS)).await.err().unwrap().reason, Reason::Race);
        }
        let mut peer = Peer::connect().await;
        assert!(matches!(peer.receive().await.unwrap().body, Body::Immediate { .. }));
        peer
    });
    assert_eq!(connections(&stage.driver), 1);
    stage.drop_on_actor((peer, listener));
}

#[test]
fn a_connect_that_nobody_answers_times_out_and_does_not_hold_up_unloading() {
    for (timeout, millis) in [(50, 12_500), (8, 5_000)] {
        let stage = Stage::new(&[&format!("ko2iblnd timeout={timeout}")]);
        let (listener, start) = (stage.listen_silently(), now());
        assert_eq!(ping(&stage.driver, &format!("{FIRST} 60")), Err(ETIMEDOUT));
        assert_eq!((now() - start).as_millis(), millis);

        stage.bench.pass(2);
        flood(&stage.driver, FIRST, 1, 10);
        stage.bench.pass(1);
        assert_eq!(connections(&stage.driver), 1);
        let start = now();
        unload(&stage.driver);
        assert_eq!(now(), start);
        stage.drop_on_actor(listener);
    }
}

#[test]
fn a_request_that_cannot_be_met_is_told_why_and_what_would_do() {
    let mut stale = request(TERMS);
    stale.destination.incarnation = 1;
    let mut impostor = request(TERMS);
    impostor.source.nid = nid("10.16.0.3@o2ib");
    let mut astray = request(TERMS);
    astray.destination.nid = nid("10.16.0.3@o2ib");
    let stage = Stage::new(&[]);
    for (request, reason) in [
        (request(Terms { queue_depth: 9, ..TERMS }), Reason::QueueDepth),
        (request(Terms { max_fragments: 258, ..TERMS }), Reason::Fragments),
        (request(Terms { queue_depth: 0, ..TERMS }), Reason::Fatal),
        (request(Terms { message_size: 8192, ..TERMS }), Reason::Fatal),
        (Message { body: Body::NoOp, ..request(TERMS) }, Reason::Fatal),
        (stale, Reason::Stale),
        (impostor, Reason::Fatal),
        (astray, Reason::Fatal),
    ] {
        let rejection = stage.act(dial(request)).err().unwrap();
        assert_eq!((rejection.reason, rejection.terms), (reason, TERMS));
    }
}

#[test]
fn a_silent_peer_is_dropped_after_keepalive_plus_timeout() {
    let stage = Stage::new(&[]);
    let peer = stage.act(Peer::connect());
    stage.bench.pass(149);
    assert_eq!(connections(&stage.driver), 1);
    stage.bench.pass(2);
    assert_eq!(connections(&stage.driver), 0);
    stage.drop_on_actor(peer);
}

#[test]
fn nothing_is_sent_without_a_credit() {
    let stage = Stage::new(&[]);
    let mut peer =
        stage.act(async { dial(request(Terms { queue_depth: 3, ..TERMS })).await.unwrap() });
    stage.bench.pass(1);
    flood(&stage.driver, FIRST, 20, 10);
    stage.act(async move {
        assert_eq!(peer.count_messages().await, 3);
        peer.send(2, Body::NoOp);
        assert_eq!(peer.count_messages().await, 2);
    });
}

#[test]
fn owed_credits_return_at_the_high_water_mark() {
    for (setting, mark) in [(0, 4), (6, 6), (200, 7)] {
        Stage::new(&[&format!("ko2iblnd peer_credits_hiw={setting}")]).act(async move {
            let mut peer = Peer::connect().await;
            (1..mark).for_each(|_| peer.send(0, empty_put()));
            assert_eq!(peer.count_messages().await, 0);
            peer.send(0, empty_put());
            assert_eq!(peer.receive().await.unwrap().credits, mark);
        });
    }
}

#[test]
fn a_peer_that_breaks_the_rules_loses_its_connection() {
    let breaches: [(fn(&mut Peer), _); 5] = [
        (|peer| peer.send(1, Body::NoOp), EPROTO),
        (|peer| peer.send(0, Body::PutDone(Outcome { cookie: 1, status: Ok(0) })), EPROTO),
        (|peer| peer.queue_pair.send(&[7; 100]).unwrap(), EPROTO),
        (
            |peer| {
                (0..9).for_each(|cookie| {
                    peer.send(0, Body::PutRequest { header: header(PUT, 9000), cookie })
                })
            },
            EPROTO,
        ),
        (
            |peer| {
                peer.ends.0.incarnation += 1;
                peer.send(0, Body::NoOp);
            },
            ESTALE,
        ),
    ];
    for (breach, error) in breaches {
        let stage = Stage::new(&[]);
        let _memory = attach(&stage.driver, None, Memory::sink(lnet::Sink::Pages(9000)));
        stage.act(async move {
            let mut peer = Peer::connect().await;
            breach(&mut peer);
            peer.count_messages().await;
        });
        assert!(has_logged(&stage.driver, &format!("connection to {FIRST}: {error}")));
    }
}

#[test]
fn a_buffer_cannot_be_written_once_it_is_delivered() {
    let stage = Stage::new(&[]);
    let memory = attach(&stage.driver, None, Memory::sink(lnet::Sink::Pages(9000)));
    stage.act(async {
        let mut peer = Peer::connect().await;
        peer.send(0, Body::PutRequest { header: header(PUT, 9000), cookie: 1 });
        let Body::PutAck { cookie, sink, .. } = peer.receive().await.unwrap().body else {
            panic!("no PUT_ACK")
        };
        peer.send(0, Body::PutDone(Outcome { cookie, status: Ok(9000) }));
        peer.count_messages().await;
        peer.queue_pair
            .write(&numbered(1).1, Window { key: sink.key, address: sink.fragments[0].0 })
            .unwrap();
        peer.count_messages().await;
    });
    assert!(matches!(outcome(&stage.driver, |_| Ok(memory)), Ok(Event::Put(_))));
    assert!(has_logged(&stage.driver, "EACCES"));
}

#[test]
fn an_answer_is_scattered_over_the_fragments_of_its_sink() {
    let stage = Stage::new(&[]);
    let (bytes, payload) = stage.driver.enter(|| numbered(9000));
    let _memory = attach(&stage.driver, None, Memory::source(payload));
    stage.act(async move {
        let mut peer = Peer::connect().await;
        let window = peer.queue_pair.expose(Buffer::bytes(9000).unwrap()).unwrap();
        let fragments =
            libcfs::alloc::Vec::from_slice(&[(window.address + 8900, 100), (window.address, 8900)])
                .unwrap();
        let get = Command::Get { aim: AIM, reply: Handle { incarnation: 5, cookie: 1 }, len: 9000 };
        peer.send(
            0,
            Body::GetRequest {
                header: header(get, 0),
                cookie: 3,
                sink: Sink { key: window.key, fragments },
            },
        );
        let done = peer.receive().await.unwrap().body;
        assert!(matches!(done, Body::GetDone(Outcome { cookie: 3, status: Ok(9000) })));
        peer.queue_pair.revoke(window).unwrap();
        let Ok(Completion::Revoked(Buffer::Bytes(written))) =
            peer.queue_pair.next_completion().await
        else {
            panic!("no buffer")
        };
        assert!(written[..] == [&bytes[100..], &bytes[..100]].concat());
    });
}

#[test]
fn a_message_that_is_cut_short_or_fails_its_checksum_is_refused() {
    let decode =
        |bytes: &[u8]| Message::decode(libcfs::alloc::Vec::from_slice(bytes).unwrap()).map(drop);
    let sink = Sink { key: 1, fragments: libcfs::alloc::Vec::filled((0, 1), 3).unwrap() };
    let payload = Payload::from_bytes(libcfs::alloc::Vec::filled(0, 10).unwrap()).unwrap();
    for body in [
        Body::PutAck { request: 1, cookie: 2, sink },
        Body::Immediate { header: header(PUT, 10), payload },
    ] {
        let mut bytes = Message { body, ..request(TERMS) }.encode().unwrap().to_vec();
        assert_eq!(decode(&bytes), Ok(()));
        bytes[12] = 1;
        assert_eq!(decode(&bytes), Err(EPROTO));
        bytes[12] = 0;
        for len in 0..bytes.len() {
            assert_eq!(decode(&bytes[..len]), Err(EPROTO));
            let mut lying = bytes.clone();
            lying[8] = len as u8;
            assert_eq!(decode(&lying), Err(EPROTO));
        }
    }
}
