// SPDX-License-Identifier: GPL-2.0

//! Stores that are large next to their memory.

use super::*;
use crate::BLOCK_SIZE;
use libcfs::{crc32c, time::Duration};

fn pages_in_use(bench: &Bench) -> usize {
    let census = bench.machine.read("/sys/kernel/debug/libcfs/census").unwrap();
    census.split_whitespace().find_map(|word| word.strip_prefix("pages=")).unwrap().parse().unwrap()
}

#[test]
fn memory_is_bounded_with_a_slow_disk_and_a_store_far_larger_than_the_cache() {
    const ROUNDS: u32 = 400;
    let key = |round: u32, index: u8| [&round.reverse_bits().to_be_bytes()[..], &[index]].concat();
    Bench::run(0, |bench| {
        bench.use_little_memory();
        bench.drive.set_sync_time(Duration::from_secs(1));
        // The cache, the uncommitted changes, and the transaction that passes their limit.
        let expect_bounded = || assert!(pages_in_use(bench) <= 2 * MIB / BLOCK_SIZE + 16);
        let store = bench.open();
        for round in 0..ROUNDS {
            until_room(&store).unwrap();
            apply(&store, |it| {
                (0..64).try_for_each(|index| it.put(TABLE, &key(round, index), &[index; 400]))?;
                it.write(round.into(), 0, pages(&[round as u8; 16 * BLOCK_SIZE]))
            })
            .unwrap();
            expect_bounded();
        }
        store.close().unwrap();
        assert_eq!(pages_in_use(bench), 0);

        let store = bench.open();
        for round in 0..ROUNDS {
            assert!(read(&store, round.into()).unwrap() == [round as u8; 16 * BLOCK_SIZE]);
            assert_eq!(get(&store, &key(round, 9)).unwrap().unwrap(), [9; 400]);
            expect_bounded();
        }
    });
}

#[test]
fn truncating_an_object_of_many_leaves_spares_its_neighbours() {
    Bench::run(0, |bench| {
        let (store, data) = (bench.open(), vec![1; 4 * MIB]);
        (1..=3).for_each(|id| _ = write(&store, id, 0, &data).unwrap());
        commit(&store).unwrap();
        apply(&store, |it| it.truncate(2, MIB as u64)).unwrap();
        write(&store, 2, 3 * MIB, &[2]).unwrap();
        commit(&store).unwrap();

        let store = bench.crash_and_open();
        assert!(read(&store, 2).unwrap() == [&data[..MIB], &vec![0; 2 * MIB], &[2]].concat());
        assert_eq!(store.object(2).unwrap().unwrap().blocks, 257);
        assert!(read(&store, 1).unwrap() == data && read(&store, 3).unwrap() == data);
    });
}

#[test]
fn deleting_most_of_each_leaf_frees_leaves() {
    // Seven records fill a leaf.
    const LEAVES: u16 = 500;
    let key = |leaf: u16, slot: u8| [&leaf.to_be_bytes()[..], &[slot]].concat();
    Bench::run(0, |bench| {
        let store = bench.open();
        for leaf in 0..LEAVES {
            (0..7).for_each(|slot| _ = put(&store, &key(leaf, slot), &[1; 512]).unwrap());
        }
        for leaf in 0..LEAVES {
            commit(&store).unwrap();
            apply(&store, |it| (1..7).try_for_each(|slot| it.delete(TABLE, &key(leaf, slot))))
                .unwrap();
        }
        store.close().unwrap();

        // Opening brings every node into the cache.
        let store = bench.open();
        assert!(pages_in_use(bench) < usize::from(LEAVES) / 3);
        assert_eq!(store.scan(TABLE, b"").count(), LEAVES.into());
    });
}

#[test]
fn a_directory_takes_128_000_files() {
    const FILES: u32 = 128_000;
    let (inodes, entries, replies) = (Table(1), Table(2), Table(3));
    Bench::run(0, |bench| {
        let store = bench.open();
        for file in 0..FILES {
            let name = format!("file{file}");
            let entry =
                [&[0; 16][..], &crc32c(name.as_bytes()).to_be_bytes(), name.as_bytes()].concat();
            let fid = u128::from(file + 1).to_be_bytes();
            assert_eq!(store.get(entries, &entry), Ok(None));
            apply(&store, |it| {
                it.put(inodes, &[0; 16], &[file as u8; 120])?;
                it.put(inodes, &fid, &[0; 120])?;
                it.put(entries, &entry, &fid)?;
                it.put(replies, &file.reverse_bits().to_be_bytes(), &[0; 64])
            })
            .unwrap();
            bench.world.run_for(Duration::from_micros(200));
        }
        store.close().unwrap();
        assert_eq!(bench.open().scan(entries, b"").map(Result::unwrap).count(), FILES as usize);
    });
}
