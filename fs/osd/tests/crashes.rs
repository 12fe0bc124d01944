// SPDX-License-Identifier: GPL-2.0

//! What is left after the power fails.

use super::{model::Model, *};
use fastrand::Rng;
use libcfs::{error::code::*, time::Duration};

/// Applies transactions, with commits under way, until the drive fails. Returns the state after
/// each, from the empty one on, and the last that was said to be committed.
fn work(bench: &Bench, seed: u64) -> (Vec<Model>, Sequence) {
    let (mut random, mut history) = (Rng::with_seed(seed), vec![Model::default()]);
    let Ok(store) = Store::open(PATH, TARGET) else { return (history, Sequence(0)) };
    for _ in 0..25 {
        let mut model = history.last().unwrap().clone();
        if store.apply(model.step(&mut random, 8)).is_err() {
            break;
        }
        history.push(model);
        if random.bool() {
            store.request_commit();
        }
        bench.world.run_for(Duration::from_millis(random.u64(..5)));
    }
    (history, store.committed())
}

#[test]
fn a_crash_at_any_disk_operation_leaves_a_prefix_that_has_every_commit() {
    let mut unclaimed_commits = 0;
    for seed in 0..4 {
        let operations = Bench::run(seed, |bench| {
            assert!(work(bench, seed).1 > Sequence(15));
            bench.drive.operations()
        });
        for survivors in 0..=operations {
            Bench::run(seed, |bench| {
                bench.drive.fail_after(Some(survivors));
                let (history, claimed) = work(bench, seed);
                // Each crash is to tear differently.
                (0..survivors).for_each(|_| _ = libcfs::random_u64());
                let store = bench.crash_and_open();
                assert!(store.committed() >= claimed, "seed {seed}, operation {survivors}");
                unclaimed_commits += u32::from(store.committed() > claimed);

                let mut random = Rng::with_seed(survivors);
                let mut model = history[store.committed().0 as usize].clone();
                model.check(&store, &mut random);
                store.apply(model.step(&mut random, 8)).unwrap();
                commit(&store).unwrap();
                model.check(&bench.crash_and_open(), &mut random);
            });
        }
    }
    assert!(unclaimed_commits > 0, "no crash fell between a superblock's write and its sync");
}

#[test]
fn a_commit_that_is_found_in_the_page_cache_is_made_durable() {
    for seed in 0..10 {
        Bench::run(seed, |bench| {
            let store = bench.open();
            put(&store, b"key", b"value").unwrap();
            // The leaf, a sync and the superblock.
            bench.drive.fail_after(Some(3));
            assert_eq!(store.close(), Err(EIO));
            bench.drive.fail_after(None);
            assert_eq!(bench.open().committed(), Sequence(1));
            assert_eq!(bench.crash_and_open().committed(), Sequence(1));
        });
    }
}

#[test]
fn a_partner_can_open_the_store_only_after_its_owner_has_died() {
    Bench::run(0, |bench| {
        let (store, partner) = (bench.open(), bench.world.add_machine(&[]));
        partner.mount("/srv/partner", &bench.drive);
        let take_over = || partner.enter(|| Store::open("/srv/partner/store", TARGET));
        put(&store, b"key", b"committed").unwrap();
        commit(&store).unwrap();
        put(&store, b"key", b"lost").unwrap();
        assert_eq!(take_over().err(), Some(EBUSY));

        bench.machine.crash();
        let successor = take_over().unwrap();
        assert_eq!(store.close(), Err(EINTR));
        assert_eq!(take_over().err(), Some(EBUSY));
        partner.enter(|| {
            assert_eq!(get(&successor, b"key").unwrap().unwrap(), b"committed");
            drop(successor);
        });
    });
}
