// SPDX-License-Identifier: GPL-2.0

//! Stores on a simulated machine.

mod commits;
mod crashes;
mod damage;
mod model;
mod scale;
mod space;

use crate::{params::Params, Sequence, Span, Store, Table, Transaction};
use libcfs::{
    error::Result,
    host::{Drive, Machine, ModuleInfo, World},
    param::Parameter,
    payload::{Buffer, Payload},
    task::block_on,
};
use std::sync::Arc;

const FILE: &str = "store";
const PATH: &str = "/srv/lustre/store";
const TARGET: &str = "lustre-OST0000";
const TABLE: Table = Table(1);
const MIB: usize = 1 << 20;

static MODULES: &[&ModuleInfo] = &[&crate::MODULE];

struct Bench {
    machine: Machine,
    drive: Drive,
    world: World,
}

impl Bench {
    fn run<R>(seed: u64, test: impl FnOnce(&Self) -> R) -> R {
        let world = World::new(seed, MODULES);
        let machine = world.add_machine(&[]);
        machine.modprobe("osd").unwrap();
        let bench = Self { drive: machine.drive(), machine, world };
        bench.machine.enter(|| test(&bench))
    }

    fn open(&self) -> Arc<Store> {
        Arc::new(Store::open(PATH, TARGET).unwrap())
    }

    fn crash_and_open(&self) -> Arc<Store> {
        self.machine.crash();
        self.machine.power_on();
        self.drive.fail_after(None);
        self.machine.modprobe("osd").unwrap();
        self.open()
    }

    fn use_little_memory(&self) {
        Params::get().max_uncommitted_mb.set("1").unwrap();
        Params::get().tree_cache_mb.set("1").unwrap();
    }

    #[track_caller]
    fn expect_log(&self, text: &str) {
        let log = self.machine.take_log();
        assert!(log.iter().any(|(_, line)| line.contains(text)), "no {text:?} in {log:?}");
    }
}

fn until_committed(store: &Arc<Store>, sequence: Sequence) -> Result {
    let store = store.clone();
    block_on(async move { store.until_committed(sequence).await })?
}

fn commit(store: &Arc<Store>) -> Result {
    store.request_commit();
    until_committed(store, store.applied())
}

fn until_room(store: &Arc<Store>) -> Result {
    let store = store.clone();
    block_on(async move { store.until_room().await })?
}

fn apply(store: &Store, fill: impl FnOnce(&mut Transaction) -> Result) -> Result<Sequence> {
    let mut transaction = Transaction::new();
    fill(&mut transaction)?;
    store.apply(transaction)
}

fn put(store: &Store, key: &[u8], value: &[u8]) -> Result<Sequence> {
    apply(store, |it| it.put(TABLE, key, value))
}

fn get(store: &Store, key: &[u8]) -> Result<Option<Vec<u8>>> {
    Ok(store.get(TABLE, key)?.map(|value| value.to_vec()))
}

fn pages(bytes: &[u8]) -> Payload {
    let mut buffer = Buffer::pages(bytes.len()).unwrap();
    buffer.write(0, bytes).unwrap();
    buffer.freeze().unwrap()
}

fn bytes_of(payload: &Payload) -> Vec<u8> {
    let mut bytes = vec![0; payload.len()];
    payload.copy_to(&mut bytes);
    bytes
}

fn write(store: &Store, id: u128, offset: usize, bytes: &[u8]) -> Result<Sequence> {
    apply(store, |it| it.write(id, offset as u64, pages(bytes)))
}

fn read(store: &Store, id: u128) -> Result<Vec<u8>> {
    Ok(bytes_of(&store.read(id, &[Span { offset: 0, len: usize::MAX }])?))
}
