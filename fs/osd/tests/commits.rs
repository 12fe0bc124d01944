// SPDX-License-Identifier: GPL-2.0

//! When commits happen, and what a failed one does.

use super::*;
use crate::key::Key;
use libcfs::{
    error::code::*,
    time::{now, seconds, Duration},
};

#[test]
fn transactions_share_a_commit_that_comes_after_the_interval_and_then_the_store_is_idle() {
    Bench::run(0, |bench| {
        let store = bench.open();
        for key in 0..5 {
            put(&store, &[key], b"value").unwrap();
            bench.world.run_for(Duration::from_millis(999));
        }
        assert_eq!(store.committed(), Sequence(0));
        bench.world.run_for(Duration::from_millis(20));
        assert_eq!(store.committed(), Sequence(5));

        let operations = bench.drive.operations();
        store.request_commit();
        bench.world.run_for(seconds(60));
        assert_eq!(bench.drive.operations(), operations);
    });
}

#[test]
fn a_transaction_during_a_sync_is_visible_at_once_and_goes_into_the_next_commit() {
    Bench::run(0, |bench| {
        let (store, start) = (bench.open(), now());
        bench.drive.set_sync_time(Duration::from_millis(100));
        let first = put(&store, b"key", b"first").unwrap();
        store.request_commit();
        bench.world.run_for(Duration::from_millis(10));
        let second = put(&store, b"key", b"second").unwrap();
        store.request_commit();

        until_committed(&store, first).unwrap();
        assert_eq!(store.committed(), first);
        assert_eq!(get(&store, b"key").unwrap().unwrap(), b"second");
        until_committed(&store, second).unwrap();
        assert!(now() - start < seconds(1));
    });
}

#[test]
fn after_a_disk_error_nothing_is_committed_even_if_the_disk_recovers() {
    for survivors in 0..4 {
        Bench::run(0, |bench| {
            let store = bench.open();
            let first = put(&store, b"key", b"first").unwrap();
            commit(&store).unwrap();
            put(&store, b"key", b"second").unwrap();
            bench.drive.fail_after(Some(survivors));
            assert_eq!(commit(&store), Err(EIO));
            bench.expect_log("a commit failed with EIO");

            bench.drive.fail_after(None);
            assert_eq!(put(&store, b"key", b"third"), Err(EIO));
            assert_eq!([store.health(), until_room(&store), commit(&store)], [Err(EIO); 3]);
            assert_eq!(until_committed(&store, first), Ok(()));
            assert_eq!((store.close(), store.committed()), (Err(EIO), first));
        });
    }
}

#[test]
fn a_store_is_open_once_at_a_time_and_closing_commits() {
    Bench::run(0, |bench| {
        let store = bench.open();
        put(&store, b"key", b"value").unwrap();
        assert_eq!(Store::open(PATH, TARGET).err(), Some(EBUSY));
        bench.expect_log("cannot open the store /srv/lustre/store: it is in use");

        store.close().unwrap();
        assert_eq!(put(&store, b"key", b"late"), Err(ESHUTDOWN));
        assert_eq!(get(&store, b"key"), Err(ESHUTDOWN));
        assert_eq!(until_committed(&store, Sequence(2)), Err(ESHUTDOWN));
        assert_eq!(get(&bench.open(), b"key").unwrap().unwrap(), b"value");
    });
}

#[test]
fn the_blocks_of_an_old_tree_are_kept_for_a_slow_reader() {
    Bench::run(0, |bench| {
        let (store, key) = (bench.open(), Key::record(TABLE, b"key").unwrap());
        put(&store, b"key", &[0; 1000]).unwrap();
        commit(&store).unwrap();
        let tree = store.contents().state().unwrap().below.tree.clone().unwrap();
        for version in 1..4 {
            put(&store, b"key", &[version; 1000]).unwrap();
            bench.world.run_for(seconds(10));
        }
        assert_eq!(*tree.get(&key).unwrap().unwrap(), [0; 1000]);
        drop(tree);
        assert_eq!(commit(&store), Ok(()));
    });
}
