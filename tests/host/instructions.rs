// SPDX-License-Identifier: GPL-2.0

//! The work whose instructions `scripts/count-instructions` counts, under Callgrind.
//!
//! It takes `locks N` or `exports N`, and does [`OPERATIONS`] of the measured kind.

use ldlm::{wire::ValueBlock, Claim, Extent, Mode, Namespace, ResourceName, ResourceOwner};
use libcfs::{
    error::Result,
    host::{Machine, World},
    module,
    task::Scope,
    time::Duration,
};
use obdclass::Uuid;
use ptlrpc::{
    wire::{ost, Opcode},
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

fn machine(world: &World, address: &str, module: &str) -> Machine {
    let machine = world.add_machine(&[address.parse().unwrap()]);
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
    world.run_for(MOMENT);
    assert!(imports.iter().all(|import| import.state_name() == "FULL"));
    measure(|| {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..OPERATIONS {
            imports[random.usize(..imports.len())].ask_for_confirmation();
            world.run_for(MOMENT / 5);
        }
    })
}

fn main() {
    let arguments: Vec<_> = env::args().collect();
    let (world, count) = (World::new(1, lustre_lab::MODULES), arguments[2].parse().unwrap());
    let server = machine(&world, "10.16.0.1", "ost");
    if arguments[1] == "locks" {
        server.enter(|| check_conflicts(count));
    }
    server.write("/sys/fs/lustre/obdfilter/start", TARGET).unwrap();
    machine(&world, "10.16.2.1", "ptlrpc").enter(|| ping(&world, count));
}
