// SPDX-License-Identifier: GPL-2.0

//! Files on several targets, and glimpses.

use super::bench::{events, get, hold, set, Bench, Node, Objects, OBJECT, PAGE};
use libcfs::{
    alloc::TryCollect,
    error::Result,
    host::Machine,
    module,
    payload::{Payload, PAGE_SIZE},
    time::{now, seconds},
};
use lov::Stripe;
use lustre_workload::{ObjectFiles, OpenFile};
use osc::{Caching::Buffered, Clients};

fn cluster(bench: &Bench) -> ([Machine; 3], [Node; 2]) {
    let clients = ["10.16.2.1", "10.16.2.2"]
        .map(|address| Node(bench.machine(&[address], &[], "lustre_workload")));
    let servers = [(0, 'a'), (1, 'b'), (2, 'c')].map(|(index, letter)| {
        let (address, target) = (format!("10.16.0.{}", index + 1), format!("lustre-OST000{index}"));
        let server = bench.machine(&[&address], &[], "ost");
        set(&server, "obdfilter.start", &target).unwrap();
        for client in &clients {
            set(&client.0, "osc.start", &format!("{letter}-osc {target} {address}@tcp")).unwrap();
        }
        server
    });
    bench.pass(1);
    (servers, clients)
}

fn stripes() -> libcfs::alloc::Vec<Stripe> {
    let stripe = |name| Stripe {
        client: module::find::<Clients>().unwrap().find(name).unwrap(),
        object: OBJECT,
    };
    ["a-osc", "b-osc", "c-osc"].into_iter().map(stripe).try_vec().unwrap()
}

/// Two pages to each object in turn.
fn file() -> OpenFile {
    module::find::<ObjectFiles>().unwrap().open(&stripes(), 2).unwrap()
}

fn filled(byte: u8, len: usize) -> Payload {
    Payload::from_bytes(libcfs::alloc::Vec::filled(byte, len).unwrap()).unwrap()
}

async fn contents() -> Result<Vec<u8>> {
    let size = file().data.usage().await?.size;
    let data = file().read(0..size + PAGE, Buffered).await?;
    assert_eq!(data.len() as u64, size);
    Ok(data.chunks().flat_map(|chunk| chunk.bytes).copied().collect())
}

#[test]
fn writes_appends_and_truncates_by_two_clients_give_what_a_local_file_would() {
    let bench = Bench::new();
    let ((_servers, clients), random) = (cluster(&bench), &mut fastrand::Rng::with_seed(1));
    clients.iter().for_each(|client| client.0.set_memory_pressure(20));
    let mut model = Vec::new();
    for byte in (1..=255).cycle().take(600) {
        let client = &clients[random.usize(..2)];
        let (start, len) = (random.usize(..16 * PAGE_SIZE), random.usize(1..8 * PAGE_SIZE));
        let caching = if random.u8(..4) == 0 { osc::Caching::Direct } else { Buffered };
        match random.u8(..3) {
            0 => {
                client
                    .run(move |_| async move {
                        file().write(start as u64, filled(byte, len), caching).await
                    })
                    .unwrap();
                model.resize(model.len().max(start + len), 0);
                model[start..][..len].fill(byte);
            }
            1 => {
                let start = client
                    .run(move |_| async move { file().append(filled(byte, len), caching).await });
                assert_eq!(start, Ok(model.len() as u64));
                model.resize(model.len() + len, byte);
            }
            _ => {
                let size = random.u64(..20 * PAGE);
                client.run(move |_| async move { file().data.truncate(size).await }).unwrap();
                model.resize(size as usize, 0);
            }
        }
        if random.bool() {
            assert!(
                clients[random.usize(..2)].run(|_| contents()).unwrap() == model,
                "step {byte}"
            );
        }
    }
}

#[test]
fn appends_at_the_same_time_never_overlap() {
    let bench = Bench::new();
    let (_servers, clients) = cluster(&bench);
    let appenders = [0, 1, 2].map(|index| {
        clients[index % 2].start(move |_| async move {
            for _ in 0..20 {
                file().append(filled(index as u8 + 1, 3 * PAGE_SIZE), Buffered).await.unwrap();
            }
        })
    });
    bench.pass(10);
    let bytes = clients[0].run(|_| contents()).unwrap();
    let records: Vec<_> = bytes
        .chunks(3 * PAGE_SIZE)
        .map(|it| it.iter().all(|&byte| byte == it[0]).then_some(it[0]))
        .collect();
    assert_eq!(
        [1, 2, 3].map(|byte| records.iter().filter(|it| **it == Some(byte)).count()),
        [20; 3]
    );
    assert!(records.windows(2).filter(|pair| pair[0] != pair[1]).count() > 2);
    clients
        .iter()
        .cycle()
        .zip(appenders)
        .for_each(|(client, tasks)| client.0.enter(|| drop(tasks)));
}

#[test]
fn a_glimpse_sees_unwritten_pages_and_leaves_them_and_their_lock_where_they_are() {
    let bench = Bench::new();
    let (server, writer, looker) = (bench.server(&[]), bench.client(1, &[]), bench.client(2, &[]));
    writer.write(5, 2, 1);
    assert_eq!(looker.run(|it| async move { it.size(OBJECT).await }), Ok(7 * PAGE));
    assert_eq!(events(&server, "write.applied"), []);
    assert_eq!(get(&writer.0, "ldlm.namespaces.a-osc.lock_count"), "1");
}

/// The evictions on the first target, whose lock another client wants, while the last is cut off.
fn evictions_elsewhere<F>(application: fn() -> F) -> usize
where
    F: std::future::Future<Output = ()> + Send + 'static,
{
    let bench = Bench::new();
    let (servers, [client, rival]) = cluster(&bench);
    servers[2].set_isolated(true);
    let running = client.start(|_| application());
    bench.pass(1);
    rival.write(0, 1, 9);
    client.0.enter(|| drop(running));
    events(&servers[0], "export.evicted").len()
}

#[test]
fn one_unreachable_target_causes_no_eviction_on_another() {
    assert_eq!(
        evictions_elsewhere(|| async {
            file().write(0, filled(1, 6 * PAGE_SIZE), Buffered).await.unwrap()
        }),
        0
    );
    assert_eq!(evictions_elsewhere(|| async { drop(file().read(0..6 * PAGE, Buffered).await) }), 0);
    assert_eq!(evictions_elsewhere(|| async { file().data.truncate(0).await.unwrap() }), 0);
    assert_eq!(
        evictions_elsewhere(|| async { _ = file().append(filled(1, 1), Buffered).await }),
        0
    );
    let keeping_each_lock_until_it_has_all = || async {
        let mut held = Vec::new();
        for Stripe { client, object } in stripes() {
            held.push(hold(&client, object).await);
        }
    };
    assert_eq!(evictions_elsewhere(keeping_each_lock_until_it_has_all), 1);
}

#[test]
fn all_targets_work_at_the_same_time() {
    let bench = Bench::new();
    let (servers, [client, writer]) = cluster(&bench);
    writer
        .run(|_| async { file().write(0, filled(1, 6 * PAGE_SIZE), osc::Caching::Direct).await })
        .unwrap();
    servers.iter().for_each(|server| super::bench::delay(server, "ost.OSS.ost_io", "3"));
    let started = now();
    client.run(|_| async { file().read(0..6 * PAGE, Buffered).await.map(drop) }).unwrap();
    assert!((seconds(3)..seconds(4)).contains(&(now() - started)));
}
