// SPDX-License-Identifier: GPL-2.0

//! The RPC layer under a service of the test's own.

use super::bench::{drop_rule, events, has_logged, Bench, SERVER};
use libcfs::{
    alloc::new_arc,
    error::{code::*, Result},
    host::Machine,
    module,
    task::{block_on, Scope},
    time::{now, seconds, sleep},
};
use obdclass::{Handle, Uuid};
use ptlrpc::{
    wire::{ost, Opcode, Segments},
    Departure, Handler, Import, ImportObserver, ImportSpec, Incoming, Request, Response, Service,
    ServiceSpec, Target, TargetObserver,
};
use std::sync::{
    atomic::{AtomicUsize, Ordering::Relaxed},
    Arc,
};

/// Takes as many seconds as the request says, and answers with the count of requests so far.
#[derive(Default)]
struct SlowHandler(AtomicUsize);

impl Handler for SlowHandler {
    async fn handle(&self, request: &Incoming) -> Result<Response> {
        let count = self.0.fetch_add(1, Relaxed) + 1;
        sleep(seconds(request.message.field(0)?)).await;
        Ok(Response::default().with_count(count))
    }
}

fn taking(service: u32) -> Request {
    Request::new(Opcode::OST_SYNC, ost::REQUESTS, Segments::of(&service).unwrap())
}

pub(crate) struct Indifferent;

impl TargetObserver for Indifferent {
    fn client_gone(&self, _: Handle, _: Departure) {}
}

impl ImportObserver for Indifferent {
    fn evicted(&self) {}
}

/// Connects to `target`, under `name` or else a random one.
pub(crate) fn start_import(
    client: &Machine,
    target: &str,
    name: Option<Uuid>,
) -> (Arc<Import>, Scope) {
    client.enter(|| {
        let spec = ImportSpec {
            name: libcfs::text!("test").unwrap(),
            client: name.unwrap_or_else(|| Uuid::random().unwrap()),
            target: Uuid::of_target(target).unwrap(),
            nids: ImportSpec::parse_nids(SERVER).unwrap(),
            channel: ost::REQUESTS,
            connect: Opcode::OST_CONNECT,
            disconnect: Opcode::OST_DISCONNECT,
        };
        let (import, tasks) =
            (Import::new(module::find().unwrap(), spec).unwrap(), Scope::new().unwrap());
        Import::start(&import, &tasks, Indifferent).unwrap();
        (import, tasks)
    })
}

struct Pair {
    server: Machine,
    client: Machine,
    import: Arc<Import>,
    target: Arc<Target>,
    running: Option<(Service, Scope)>,
    bench: Bench,
}

impl Pair {
    fn new(options: &[&str]) -> Self {
        let (bench, uuid) = (Bench::new(), Uuid::of_target("slow-OST0000").unwrap());
        let [server, client] =
            ["10.16.0.1", "10.16.2.1"].map(|ip| bench.machine(&[ip], options, "ptlrpc"));
        let (channel, connect, disconnect) =
            (ost::REQUESTS, Opcode::OST_CONNECT, Opcode::OST_DISCONNECT);
        let (service, target) = server.enter(|| {
            let rpc = module::find().unwrap();
            let spec = ServiceSpec {
                name: "slow",
                channel,
                max_request: 1024,
                needs_export: true,
                sessions: Some((connect, disconnect)),
            };
            let service = Service::start(&rpc, spec, SlowHandler::default()).unwrap();
            (service, Target::start(&rpc, uuid, new_arc(Indifferent).unwrap(), None).unwrap())
        });
        let (import, tasks) = start_import(&client, "slow-OST0000", None);
        bench.pass(1);
        Self { server, client, import, target, running: Some((service, tasks)), bench }
    }

    /// The answer to a modifying request that takes `service` seconds, and the seconds until then.
    fn call(&self, service: u32) -> (Result<u32>, u64) {
        self.send(taking(service).modifying())
    }

    fn send(&self, request: Request) -> (Result<u32>, u64) {
        let (import, started) = (self.import.clone(), now());
        let call = async move { import.call(import.epoch(), &request).await?.status() };
        (self.client.enter(|| block_on(call).unwrap()), (now() - started).as_secs())
    }

    /// The seconds that one lost reply costs.
    fn cost_of_a_loss(&self) -> u64 {
        drop_rule(&self.server, "add 0 opcode=OST_SYNC message=reply count=1");
        self.call(0).1
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        self.server.enter(|| self.target.stop());
        self.running = None;
    }
}

#[test]
fn early_replies_carry_a_slow_request_past_its_timeout() {
    let pair = Pair::new(&[]);
    assert_eq!(pair.call(100), (Ok(1), 100));
    let seen = events(&pair.client, "rpc.");
    let asked: Vec<_> = seen.iter().map(|(_, event)| event.rsplit(' ').next().unwrap()).collect();
    assert_eq!(asked, ["service=36", "service=61", "service=86", "service=111"]);
}

#[test]
fn the_timeout_follows_the_service_time_up_and_after_at_history_down() {
    let pair = Pair::new(&[]);
    assert_eq!(pair.cost_of_a_loss(), 16);
    pair.call(40).0.unwrap();
    assert_eq!(pair.cost_of_a_loss(), 40 + 10 + 5 + 5);
    pair.bench.pass(620);
    assert_eq!(pair.cost_of_a_loss(), 16);
}

#[test]
fn a_parameter_that_is_written_applies_to_the_next_rpc() {
    let pair = Pair::new(&[]);
    for (name, value, cost) in [("at_min", "40", 95), ("at_max", "20", 40), ("at_max", "0", 100)] {
        pair.client.write(&format!("/sys/module/ptlrpc/parameters/{name}"), value).unwrap();

        assert_eq!(pair.cost_of_a_loss(), cost, "{name}={value}");
    }
    assert_eq!(pair.client.write("/sys/fs/lustre/at_max", "86401"), Err(EINVAL));
    assert!(has_logged(&pair.client, "at_max: \"86401\" is refused: expected 0 to 86400"));
    assert_eq!(pair.client.read("/sys/fs/lustre/at_max").unwrap(), "0\n");
}

#[test]
fn a_request_that_outlasts_at_max_is_resent_while_it_runs_and_still_runs_once() {
    let pair = Pair::new(&["ptlrpc at_max=20"]);
    assert_eq!(pair.call(70), (Ok(1), 70));
    assert_eq!(events(&pair.client, "rpc.timeout").len(), 2);
    assert_eq!(pair.call(0).0, Ok(2));
}

/// LU-4578.
#[test]
fn no_number_of_early_replies_passes_at_max() {
    let pair = Pair::new(&["ptlrpc at_max=100"]);
    pair.call(400).0.unwrap();
    let seen = events(&pair.client, "rpc.");
    let longest = |key| {
        let values =
            seen.iter().filter_map(|(_, event)| event.split_once(key)?.1.parse::<u32>().ok());
        values.max()
    };
    assert_eq!((longest("service="), longest("waited=")), (Some(100), Some(105)));
}

/// LU-793 and LU-14594.
#[test]
fn a_reconnect_is_taken_while_a_request_runs_and_the_reply_to_the_old_copy_is_not() {
    let pair = Pair::new(&["ptlrpc at_max=20"]);
    let (import, tasks) = (pair.import.clone(), pair.client.enter(|| Scope::new().unwrap()));
    let answer = Arc::new(AtomicUsize::new(0));
    let noted = answer.clone();
    let call = async move {
        let reply = import.call(import.epoch(), &taking(30)).await.unwrap();
        noted.store(reply.status().unwrap() as usize, Relaxed);
    };
    pair.client.enter(|| tasks.spawn(call).unwrap());
    pair.bench.pass(26);
    assert_eq!(pair.client.enter(|| pair.import.state_name()), "FULL");
    assert!(has_logged(&pair.client, "Connection restored"));
    // The first copy is answered at 30 s, while the second waits for its own turn.
    pair.bench.pass(10);
    assert_eq!(answer.load(Relaxed), 0);
    pair.client.enter(|| drop(tasks));
}

/// LU-5528.
#[test]
fn a_resend_takes_early_replies_as_the_first_copy_did() {
    let pair = Pair::new(&[]);
    drop_rule(&pair.server, "add 0 opcode=OST_SYNC message=request count=1");
    assert_eq!(pair.call(60), (Ok(1), 16 + 60));
}

/// LU-19076.
#[test]
fn a_resend_that_follows_the_reply_is_answered_at_once_and_not_run() {
    let pair = Pair::new(&[]);
    drop_rule(&pair.server, "add 0 opcode=OST_SYNC message=reply count=1");
    assert_eq!((pair.call(0), pair.call(0)), ((Ok(1), 16), (Ok(2), 0)));
}

/// Has another client send `count` requests at once, and counts their answers.
fn flood(pair: &Pair, count: usize, service: u32) -> (Scope, Arc<AtomicUsize>) {
    let flooder = pair.bench.machine(&["10.16.2.2"], &[], "ptlrpc");
    let (import, tasks) = start_import(&flooder, "slow-OST0000", None);
    let answered = Arc::new(AtomicUsize::new(0));
    pair.bench.pass(1);
    for _ in 0..count {
        let (import, answered) = (import.clone(), answered.clone());
        let call = async move {
            import.call(import.epoch(), &taking(service)).await.unwrap();
            answered.fetch_add(1, Relaxed);
        };
        flooder.enter(|| tasks.spawn(call).unwrap());
    }
    pair.bench.pass(1);
    (tasks, answered)
}

#[test]
fn a_client_that_floods_a_service_holds_another_up_by_no_more_than_its_share() {
    let pair = Pair::new(&[]);
    let (_tasks, answered) = flood(&pair, 4000, 5);
    assert_eq!(pair.call(0).0, Ok(512 + 1));
    pair.bench.pass(600);
    assert_eq!((answered.load(Relaxed), pair.call(0).0), (4000, Ok(4000 + 2)));
}

#[test]
fn a_request_that_is_still_queued_when_its_client_reconnects_is_left_to_its_resend() {
    let pair = Pair::new(&[]);
    let _busy = flood(&pair, 512, 25);
    drop_rule(&pair.client, "add 0 opcode=OST_SYNC message=reply count=1");
    assert_eq!(pair.send(taking(0)).0, Ok(512 + 1));
    assert!(has_logged(&pair.client, "Connection restored"));
}

#[test]
fn network_latency_has_a_floor_of_its_own() {
    let pair = Pair::new(&["ptlrpc at_min=40", "ptlrpc at_net_min=2"]);
    assert_eq!(pair.cost_of_a_loss(), 55 + 2);
}

#[test]
fn an_idle_client_pings_every_quarter_timeout_and_follows_a_change_at_once() {
    let pair = Pair::new(&[]);
    let pings_in = |count| {
        let sent = || {
            pair.client
                .read("/sys/kernel/debug/lnet/stats")
                .unwrap()
                .split(' ')
                .nth(3)
                .unwrap()
                .parse::<u32>()
                .unwrap()
        };
        let before = sent();
        pair.bench.pass(count);
        sent() - before
    };
    assert_eq!(pings_in(260), 10);
    pair.client.write("/sys/fs/lustre/timeout", "8").unwrap();
    assert_eq!(pings_in(9), 5);
}
