// SPDX-License-Identifier: GPL-2.0

//! The lock manager under a target and clients of the test's own.

mod isolation;

use super::{
    bench::{drop_rule, events, get, set, Bench, TARGET},
    rpc::{start_import, Indifferent},
};
use ldlm::{
    bits,
    wire::{self, Description, LockReply, LockRequest, ValueBlock},
    CacheOwner, Claim, Enqueue, Extent, LockCache, LockUse, Mode, Namespace, Part, ResourceName,
    ResourceOwner,
};
use libcfs::{
    error::{code::*, Error, Result},
    host::Machine,
    module,
    task::{block_on, Scope},
    time::{now, seconds, within, Duration},
};
use obdclass::{Handle, Uuid};
use ptlrpc::{
    wire::{ost, Opcode, Segments},
    Departure, Handler, Import, Incoming, Request, Response, Service, ServiceSpec, Target,
    TargetObserver,
};
use std::{future::Future, sync::Arc};

const PARENT: ResourceName = ResourceName([1, 0, 0, 0]);
const CHILD: ResourceName = ResourceName([2, 0, 0, 0]);
const WRITE: Claim = Claim { mode: Mode::ProtectedWrite, part: Part::Whole };
const NAME: Claim = Claim { mode: Mode::ProtectedRead, part: Part::Bits(bits::LOOKUP) };

impl ResourceOwner for Indifferent {
    fn value_block(&self, _: ResourceName) -> Result<ValueBlock> {
        Ok(ValueBlock::new(77, 0))
    }

    fn version(&self, _: ResourceName) -> Result<u64> {
        Ok(0)
    }
}

impl CacheOwner for Indifferent {
    async fn surrender(&self, _: ResourceName, _: Claim) {}

    fn forget_clean(&self, _: ResourceName, _: Claim) -> bool {
        false
    }
}

/// Takes an intent for a lookup in `PARENT`. If that asks for it, grants a lock on `CHILD`.
#[derive(Clone)]
struct Directory(Arc<Namespace>);

impl Handler for Directory {
    async fn handle(&self, request: &Incoming) -> Result<Response> {
        let enqueue = Enqueue::accept(&self.0, request)?;
        if !enqueue.has_intent() {
            return enqueue.serve().await;
        }
        let child = Namespace::lock(&self.0, request, CHILD, NAME).await?;
        Ok(match request.message.field::<u8>(1)? {
            0 => Response::new(Segments::of(&LockReply::default())?).with_count(wire::NO_LOCK),
            _ => Response::new(Segments::of(&enqueue.hand_over(child)?)?),
        })
    }
}

impl TargetObserver for Directory {
    fn client_gone(&self, export: Handle, _: Departure) {
        Namespace::client_gone(&self.0, export);
    }
}

type Locks = Arc<LockCache<Indifferent>>;

struct Site {
    server: Machine,
    target: Arc<Target>,
    /// What runs on each machine, for as long as this is kept.
    running: Vec<(Machine, Box<dyn FnOnce()>)>,
    bench: Bench,
}

impl Site {
    fn new() -> Self {
        let (bench, uuid) = (Bench::new(), Uuid::of_target(TARGET).unwrap());
        let server = bench.machine(&["10.16.0.1"], &[], "ldlm");
        let (target, stop) = server.enter(|| {
            let (rpc, ldlm) = (module::find().unwrap(), module::find().unwrap());
            let directory =
                Directory(Namespace::start(&ldlm, "test", uuid, Arc::new(Indifferent)).unwrap());
            let sessions = Some((Opcode::OST_CONNECT, Opcode::OST_DISCONNECT));
            let spec = ServiceSpec {
                name: "test",
                channel: ost::REQUESTS,
                max_request: 1024,
                needs_export: true,
                sessions,
            };
            let service = Service::start(&rpc, spec, directory.clone()).unwrap();
            let target = Target::start(&rpc, uuid, Arc::new(directory.clone()), None).unwrap();
            (target.clone(), move || {
                drop(service);
                target.stop();
                directory.0.stop();
            })
        });
        Self { running: vec![(server.clone(), Box::new(stop))], server, target, bench }
    }

    fn keep(&mut self, machine: &Machine, thing: impl Sized + 'static) {
        self.running.push((machine.clone(), Box::new(move || drop(thing))));
    }

    fn import(&mut self, module: &str) -> (Machine, Arc<Import>, Scope) {
        self.import_as(module, None)
    }

    fn import_as(&mut self, module: &str, name: Option<Uuid>) -> (Machine, Arc<Import>, Scope) {
        let machine =
            self.bench.machine(&[&format!("10.16.2.{}", self.running.len())], &[], module);
        let (import, tasks) = start_import(&machine, TARGET, name);
        (machine, import, tasks)
    }

    fn client(&mut self) -> Client {
        let (machine, import, tasks) = self.import("ldlm");
        let locks = machine.enter(|| {
            LockCache::new(module::find().unwrap(), import, tasks.spawner(), Indifferent).unwrap()
        });
        self.keep(&machine, (machine.enter(|| LockCache::files(&locks).unwrap()), tasks));
        Client(machine, locks)
    }

    fn lock_count(&self) -> String {
        self.bench.pass(1);
        get(&self.server, "ldlm.namespaces.test-lustre-OST0000_UUID.lock_count")
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.running.drain(..).for_each(|(machine, stop)| machine.enter(stop));
    }
}

struct Client(Machine, Locks);

impl Client {
    /// `None` if it takes longer than `limit` seconds.
    fn run<F: Future<Output: Send> + Send + 'static>(
        &self,
        limit: u32,
        work: impl FnOnce(Locks) -> F,
    ) -> Option<F::Output> {
        self.0.enter(|| block_on(within(seconds(limit), work(self.1.clone()))).unwrap().ok())
    }

    fn lock(&self, resource: ResourceName, claim: Claim) -> Option<LockUse> {
        self.run(1, |locks| async move { LockCache::lock(&locks, resource, claim).await.unwrap() })
    }

    fn look_up(&self, limit: u32, wants_lock: bool) -> Option<Option<LockUse>> {
        let compose = move |first: Segments| {
            Ok(Request::new(Opcode::LDLM_ENQUEUE, ost::REQUESTS, first.and(&u8::from(wants_lock))?))
        };
        self.run(limit, |locks| async move {
            LockCache::call_with_intent(&locks, PARENT, NAME, compose).await.unwrap().1
        })
    }
}

#[test]
fn each_kind_of_lock_waits_for_just_those_in_its_way() {
    use Mode::*;
    let mut site = Site::new();
    let (first, second) = (site.client(), site.client());
    let plain = |mode| Claim { mode, part: Part::Whole };
    let bytes = |mode| Claim::on_bytes(mode, Extent { start: 0, end: 9 });
    let cases = [
        (plain(ConcurrentWrite), plain(ConcurrentWrite), true),
        (plain(ConcurrentWrite), plain(ProtectedRead), false),
        (plain(Exclusive), plain(Null), true),
        (plain(Exclusive), plain(ConcurrentRead), false),
        (bytes(ProtectedWrite), bytes(ConcurrentRead), true),
        (bytes(Group(1)), bytes(Group(1)), true),
        (bytes(Group(1)), bytes(Group(2)), false),
        (Claim::on_bits(Exclusive, bits::UPDATE), NAME, true),
        (Claim::on_bits(Exclusive, bits::UPDATE | bits::LOOKUP), NAME, false),
    ];
    for (number, (held, wanted, is_compatible)) in (1..).zip(cases) {
        let resource = ResourceName([number; 4]);
        let using = first.lock(resource, held).unwrap();
        assert_eq!(second.lock(resource, wanted).is_some(), is_compatible, "{held} and {wanted}");
        drop(using);
        assert!(second.lock(resource, wanted).is_some(), "{held} and {wanted}");
    }
}

#[test]
fn a_lock_that_is_wanted_as_it_is_granted_needs_no_blocking_ast() {
    let mut site = Site::new();
    let clients = [(); 3].map(|()| site.client());
    let using = clients[0].lock(PARENT, WRITE);
    assert!(clients[1].lock(PARENT, WRITE).is_none() && clients[2].lock(PARENT, WRITE).is_none());
    events(&site.server, "");
    drop(using);
    assert!(clients[2].lock(PARENT, WRITE).is_some());
    let asts = events(&site.server, "ast.sent");
    assert!(asts.len() == 2 && asts.iter().all(|ast| ast.1.contains("CP_CALLBACK")), "{asts:?}");
}

#[test]
fn the_least_recently_used_go_first_and_many_go_in_one_cancel() {
    let mut site = Site::new();
    let client = site.client();
    (0..600).chain([0]).for_each(|number| drop(client.lock(ResourceName([number; 4]), WRITE)));
    drop_rule(&client.0, "add 0 opcode=LDLM_ENQUEUE");
    set(&client.0, "ldlm.namespaces.test.lru_size", "2").unwrap();
    assert_eq!(site.lock_count(), "2");
    let stats = get(&site.server, "ldlm.services.ldlm_canceld.stats");
    assert!(stats.contains("ldlm_cancel               2 samples"), "{stats}");
    assert_eq!(
        [0, 599, 598].map(|number| client.lock(ResourceName([number; 4]), WRITE).is_some()),
        [true, true, false]
    );
}

#[test]
fn an_intent_is_carried_out_with_a_lock_of_the_targets_choosing_or_with_none() {
    let mut site = Site::new();
    let (client, rival) = (site.client(), site.client());
    assert!(client.look_up(1, false).unwrap().is_none());
    assert_eq!(site.lock_count(), "0");
    assert_eq!(client.look_up(1, true).unwrap().unwrap().description(), (CHILD, NAME));
    let is_cached =
        || client.run(1, |locks| async move { locks.cached(CHILD, NAME).await.is_some() });
    assert_eq!(is_cached(), Some(true));
    assert!(rival.lock(CHILD, Claim::on_bits(Mode::Exclusive, bits::ALL)).is_some());
    assert_eq!(is_cached(), Some(false));
}

/// LU-2827.
#[test]
fn a_resent_enqueue_makes_no_second_lock_and_does_not_pass_a_waiting_one_off_as_granted() {
    let mut site = Site::new();
    let (client, holder) = (site.client(), site.client());
    drop_rule(&site.server, "add 0 opcode=LDLM_ENQUEUE message=reply count=1");
    assert!(client.look_up(20, true).unwrap().is_some());
    assert_eq!(site.lock_count(), "1");

    let using = holder.lock(PARENT, WRITE);
    drop_rule(&site.server, "add 1 opcode=LDLM_ENQUEUE message=reply count=1");
    assert!(client
        .run(30, |locks| async move { LockCache::lock(&locks, PARENT, WRITE).await.is_ok() })
        .is_none());
    assert_eq!(site.lock_count(), "3");
    drop(using);
    assert!(client.lock(PARENT, WRITE).is_some());
}

/// LU-13989.
#[test]
fn a_lock_whose_enqueue_is_given_up_after_its_blocking_ast_is_cancelled() {
    let mut site = Site::new();
    let (client, rival) = (site.client(), site.client());
    drop_rule(&client.0, "add 0 opcode=LDLM_ENQUEUE message=reply");
    let (tasks, locks) = (rival.0.enter(|| Scope::new().unwrap()), rival.1.clone());
    let rivalry = async move {
        libcfs::time::sleep(seconds(1)).await;
        drop(LockCache::lock(&locks, CHILD, Claim::on_bits(Mode::Exclusive, bits::ALL)).await);
    };
    rival.0.enter(|| tasks.spawn(rivalry).unwrap());
    site.keep(&rival.0, tasks);
    assert!(client.look_up(3, true).is_none());
    assert_eq!(events(&rival.0, "lock.granted"), []);
    assert_eq!(site.lock_count(), "1");
    assert_eq!(events(&rival.0, "lock.granted").len(), 1);
}

/// LU-1565.
#[test]
fn a_lost_cancel_is_sent_again() {
    let mut site = Site::new();
    let (holder, rival) = (site.client(), site.client());
    holder.lock(PARENT, WRITE);
    drop_rule(&site.server, "add 0 opcode=LDLM_CANCEL message=request count=2");
    let lock = |locks| async move { LockCache::lock(&locks, PARENT, WRITE).await.is_ok() };
    assert_eq!(rival.run(33, lock), Some(true));
}

/// LU-13984.
#[test]
fn asts_that_fail_at_once_are_a_second_apart() {
    let bench = Bench::new();
    let (server, holder, rival) = (bench.server(&[]), bench.client(1, &[]), bench.client(2, &[]));
    holder.write(0, 1, 1);
    holder.0.crash();
    holder.0.power_on();
    rival.write(0, 1, 2);
    let times: Vec<_> = events(&server, "ast.sent")
        .into_iter()
        .filter(|it| it.1.contains("BL_"))
        .map(|it| it.0)
        .collect();
    assert!(
        times.len() > 3 && times.windows(2).all(|pair| pair[1] - pair[0] >= 0.999),
        "{times:?}"
    );
}

struct Refusing(Error);

impl Handler for Refusing {
    async fn handle(&self, _: &Incoming) -> Result<Response> {
        Err(self.0)
    }
}

/// LU-5581.
#[test]
fn only_einval_to_a_blocking_ast_frees_the_lock_without_an_eviction() {
    for (error, evictions) in [(EINVAL, 0), (EIO, 1)] {
        let mut site = Site::new();
        let (rival, (machine, import, tasks)) = (site.client(), site.import("ptlrpc"));
        let service = machine.enter(|| {
            let spec = ServiceSpec {
                name: "test",
                channel: wire::CALLBACKS,
                max_request: 1024,
                needs_export: false,
                sessions: None,
            };
            let wanted = Description {
                resource: PARENT,
                claim: Claim::on_bytes(WRITE.mode, Extent::ALL),
                is_granted: false,
            };
            let segments =
                Segments::of(&LockRequest::new(0, &wanted, [Handle(1), Handle(0)])).unwrap();
            let request = Request::new(Opcode::LDLM_ENQUEUE, ost::REQUESTS, segments);
            let reply =
                block_on(async move { import.call_in_any_epoch(&request).await }).unwrap().unwrap();
            assert_eq!(reply.message.field::<ValueBlock>(1).unwrap().size, 77);
            Service::start(&module::find().unwrap(), spec, Refusing(error)).unwrap()
        });
        site.keep(&machine, (service, tasks));
        assert!(rival.lock(PARENT, WRITE).is_some());
        assert_eq!(events(&site.server, "export.evicted").len(), evictions);
    }
}

#[test]
fn the_callback_timer_grows_for_a_client_that_has_needed_long() {
    let mut site = Site::new();
    let (slow, rival) = (site.client(), site.client());
    let seconds_until_free = |hold_for| {
        let (using, started) = (slow.lock(PARENT, WRITE), now());
        let lock = |limit| {
            rival.run(
                limit,
                |locks| async move { LockCache::lock(&locks, PARENT, WRITE).await.is_ok() },
            )
        };
        lock(hold_for);
        // Clear of a whole second, which latency could put the server's sample on either side of.
        site.bench.0.run_for(Duration::from_millis(250));
        drop(using);
        assert_eq!(lock(1), Some(true));
        (now() - started).as_secs()
    };
    // 100 s at first, then half as long again as the longest so far.
    assert_eq!([90, 130, 500].map(seconds_until_free), [90, 130, 196]);
}
