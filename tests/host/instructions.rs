// SPDX-License-Identifier: GPL-2.0

//! The work whose instructions `scripts/count-instructions` counts, under Callgrind.
//!
//! It takes `locks`, `exports`, `routes` or `files` and how many there are, and does [`OPERATIONS`].

use ldlm::{wire::ValueBlock, Claim, Extent, Mode, Namespace, ResourceName, ResourceOwner};
use libcfs::{
    error::Result,
    host::{Machine, World},
    module,
    task::{block_on, Scope},
    time::Duration,
};
use obdclass::Uuid;
use ptlrpc::{
    wire::{
        mds::{mode, Credentials, Fid, Place},
        ost, Opcode,
    },
    Import, ImportObserver, ImportSpec,
};
use std::{env, process, sync::Arc};

const OPERATIONS: u64 = 1000;
const TARGET: &str = "lustre-OST0000";
/// For a round trip.
const MOMENT: Duration = Duration::from_millis(10);

struct Indifferent;

impl ResourceOwner for Indifferent {
    fn value_block(&self, _: ResourceName) -> Result<ValueBlock> {
        Ok(ValueBlock::default())
    }

    fn version(&self, _: ResourceName) -> Result<u64> {
        Ok(0)
    }
}

impl ImportObserver for Indifferent {
    fn evicted(&self) {}
}

/// Counts `work`, and nothing before or after it.
fn measure(work: impl FnOnce()) -> ! {
    let mut switch = process::Command::new("vgdb");
    let switch = switch.arg(format!("--pid={}", process::id())).args(["instrumentation", "on"]);
    assert!(switch.output().unwrap().status.success(), "this has to run under Callgrind");
    work();
    process::exit(0)
}

fn machine(world: &World, addresses: &[&str], lnet: &[(&str, &str)], module: &str) -> Machine {
    let addresses: Vec<_> = addresses.iter().map(|it| it.parse().unwrap()).collect();
    let machine = world.add_machine(&addresses);
    lnet.iter().for_each(|(name, value)| machine.add_option("lnet", name, value));
    machine.modprobe(module).unwrap();
    machine
}

/// One object has `count` locks on different extents, with gaps between. Half are read locks. The
/// checks are for a write lock, and half of them find a conflict.
fn check_conflicts(count: u64) -> ! {
    let uuid = Uuid::of_target(TARGET).unwrap();
    let locks =
        Namespace::start(&module::find().unwrap(), "test", uuid, Arc::new(Indifferent)).unwrap();
    let try_lock = |mode, slot: u64| {
        let claim = Claim::on_bytes(mode, Extent { start: slot << 12, end: (slot << 12) + 4095 });
        Namespace::try_lock(&locks, ResourceName([1; 4]), claim)
    };
    let modes = [Mode::ProtectedRead, Mode::ProtectedWrite].into_iter().cycle();
    let _held: Vec<_> =
        (0..count).zip(modes).map(|(n, mode)| try_lock(mode, n * 2).unwrap()).collect();
    measure(|| {
        let mut random = fastrand::Rng::with_seed(1);
        for is_free in (0..OPERATIONS).map(|number| number % 2) {
            let outcome = try_lock(Mode::ProtectedWrite, random.u64(..count) * 2 + is_free);
            assert_eq!(outcome.is_ok(), is_free == 1);
        }
    })
}

/// A target has `count` clients, of which some at random ping it.
fn ping(world: &World, count: u64) -> ! {
    let tasks = Scope::new().unwrap();
    let connect = |number| {
        let spec = ImportSpec {
            name: libcfs::text!("{number}").unwrap(),
            client: Uuid::random().unwrap(),
            target: Uuid::of_target(TARGET).unwrap(),
            nids: ImportSpec::parse_nids("10.16.0.1@tcp").unwrap(),
            channel: ost::REQUESTS,
            connect: Opcode::OST_CONNECT,
            disconnect: Opcode::OST_DISCONNECT,
        };
        let import = Import::new(module::find().unwrap(), spec).unwrap();
        Import::start(&import, &tasks, Indifferent).unwrap();
        if number % 100 == 99 {
            world.run_for(MOMENT);
        }
        import
    };
    let imports: Vec<_> = (0..count).map(connect).collect();
    world.run_for(MOMENT * 10);
    assert!(imports.iter().all(|import| import.state_name() == "FULL"));
    measure(|| {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..OPERATIONS {
            imports[random.usize(..imports.len())].ask_for_confirmation();
            world.run_for(MOMENT / 5);
        }
    })
}

fn object_server(world: &World, lnet: &[(&str, &str)]) -> Machine {
    let server = machine(world, &["10.16.0.1"], lnet, "ost");
    server.write("/sys/fs/lustre/obdfilter/start", TARGET).unwrap();
    server
}

/// A client pings a target through a router, and both have routes to `count` nets.
fn ping_through_router(world: &World, count: u64) -> ! {
    let nets = [("networks", "tcp(eth0),tcp1(eth1)"), ("forwarding", "enabled")];
    let _router = machine(world, &["10.16.0.9", "10.17.0.9"], &nets, "ptlrpc");
    let _server = object_server(world, &[("routes", &format!("tcp[1-{count}] 10.16.0.9@tcp"))]);
    let routes = format!("tcp[0,2-{count}] 10.17.0.9@tcp1");
    let options = [("networks", "tcp1"), ("routes", &routes)];
    machine(world, &["10.17.0.1"], &options, "ptlrpc").enter(|| ping(world, 1))
}

/// A directory has `count` files. An operation makes another, looks it up and removes it.
fn make_files(world: &World, count: u64) -> ! {
    let server = machine(world, &["10.16.0.1"], &[], "mdt");
    server.write("/sys/fs/lustre/mdt/start", "lustre-MDT0000").unwrap();
    let node = machine(world, &["10.16.2.1"], &[], "mdc");
    node.write("/sys/fs/lustre/mdc/start", "a-mdc lustre-MDT0000 10.16.0.1@tcp").unwrap();
    let make = |numbers: std::ops::Range<u64>, are_kept: bool| {
        let client = module::find::<mdc::Clients>().unwrap().find("a-mdc").unwrap();
        let work = async move {
            for name in numbers.map(|number| number.to_string()) {
                let place = Place { directory: Fid::ROOT, name: name.as_bytes() };
                let file = client.mknod(&Credentials::ROOT, place, mode::REGULAR, 0).await.unwrap();
                if !are_kept {
                    client.lookup(&Credentials::ROOT, place).await.unwrap();
                    client.unlink(&Credentials::ROOT, place, Some(file.fid)).await.unwrap();
                }
            }
        };
        block_on(work).unwrap();
    };
    node.enter(|| {
        make(0..count, true);
        measure(|| make(count..count + OPERATIONS, false))
    })
}

fn main() {
    let arguments: Vec<_> = env::args().collect();
    let (world, count) = (&World::new(1, lustre_lab::MODULES), arguments[2].parse().unwrap());
    match &*arguments[1] {
        "locks" => machine(world, &["10.16.0.1"], &[], "ost").enter(|| check_conflicts(count)),
        "exports" => {
            let _server = object_server(world, &[]);
            machine(world, &["10.16.2.1"], &[], "ptlrpc").enter(|| ping(world, count))
        }
        "routes" => ping_through_router(world, count),
        "files" => make_files(world, count),
        other => panic!("there is no work called {other}"),
    }
}
