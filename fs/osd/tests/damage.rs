// SPDX-License-Identifier: GPL-2.0

//! Files that are not what the store last wrote, and one that an early version wrote.

use super::{model::Model, *};
use crate::BLOCK_SIZE;
use fastrand::Rng;
use libcfs::{
    crc32c,
    error::{code::*, Error},
    host::read_only_disk,
};

/// Never to be written again: every version must open it. The zeros at its end are left off.
const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/version-1.store");

// Offsets in the superblock.
const VERSION: usize = 8;
const CHECKSUM: usize = 12;
const FILE_SIZE: usize = 88;
const ROOT: usize = 96;
const ROOT_CHECKSUM: usize = 104;

/// A branch, leaves, a value of two blocks and an object with a hole, all from one commit.
fn write_sample(bench: &Bench) -> Vec<u8> {
    let store = bench.open();
    for key in 0..30 {
        put(&store, &[key], &[key; 200]).unwrap();
    }
    put(&store, b"long", &[0xaa; 5000]).unwrap();
    write(&store, 7, BLOCK_SIZE, &[0xbb; 100]).unwrap();
    store.close().unwrap();
    bench.drive.contents(FILE).unwrap()
}

fn check_sample(store: &Store) -> Result {
    let records: Vec<_> = store.scan(TABLE, b"").collect::<Result<_>>()?;
    let expected = (0..30).map(|key| (vec![key], vec![key; 200]));
    let expected = expected.chain([(b"long".to_vec(), vec![0xaa; 5000])]);
    assert!(records.iter().map(|it| (it.key.to_vec(), it.value.to_vec())).eq(expected));
    assert_eq!(read(store, 7)?, [&[0; BLOCK_SIZE][..], &[0xbb; 100]].concat());
    Ok(())
}

fn number_at(file: &[u8], offset: usize) -> usize {
    u64::from_le_bytes(*file[offset..].first_chunk().unwrap()) as usize
}

fn without_trailing_zeros(file: &[u8]) -> &[u8] {
    &file[..(file.iter().rposition(|byte| *byte != 0).unwrap() + 1).next_multiple_of(BLOCK_SIZE)]
}

fn seal_superblock(file: &mut [u8]) {
    file[CHECKSUM..][..4].fill(0);
    let checksum = crc32c(&file[..512]);
    file[CHECKSUM..][..4].copy_from_slice(&checksum.to_le_bytes());
}

#[track_caller]
fn expect_refusal(file: &[u8], target: &str, error: Error, reason: &str) {
    Bench::run(0, |bench| {
        bench.drive.overwrite(FILE, 0, file);
        assert_eq!(Store::open(PATH, target).err(), Some(error));
        bench.expect_log(reason);
        assert!(bench.drive.operations() == 0 && bench.drive.contents(FILE).unwrap() == file);
    });
}

#[test]
fn a_store_that_is_newer_foreign_or_broken_is_refused_with_the_reason_and_left_alone() {
    let sample = Bench::run(0, write_sample);
    let changed = |offset: usize, byte| {
        let mut file = sample.clone();
        file[offset] = byte;
        file
    };
    let mut newer = changed(VERSION, 2);
    seal_superblock(&mut newer);
    expect_refusal(&newer, TARGET, EOPNOTSUPP, "version 2, which is newer than 1");
    expect_refusal(&sample, "lustre-OST0001", EINVAL, "it belongs to \"lustre-OST0000\"");
    expect_refusal(&sample, &"x".repeat(65), EINVAL, "name must have 1 to 64 bytes");
    expect_refusal(b"some notes\n", TARGET, EINVAL, "it is not a store");
    expect_refusal(&[&[0; 512], &sample[512..]].concat(), TARGET, EINVAL, "it is not a store");
    expect_refusal(&changed(500, 1), TARGET, EIO, "its superblock is damaged");
    expect_refusal(&sample[..sample.len() - 1], TARGET, EIO, "it is damaged: it has");
    let root = number_at(&sample, ROOT) * BLOCK_SIZE;
    expect_refusal(&changed(root + 4000, 1), TARGET, EIO, "its tree is damaged");
}

#[test]
fn damage_to_any_block_is_found_when_the_store_is_opened_or_the_block_is_read() {
    let sample = Bench::run(0, write_sample);
    let (mut refused, mut unreadable) = (0, 0);
    for block in 1..without_trailing_zeros(&sample).len() / BLOCK_SIZE {
        Bench::run(0, |bench| {
            let offset = block * BLOCK_SIZE + 50;
            bench.drive.overwrite(FILE, 0, &sample);
            bench.drive.overwrite(FILE, offset as u64, &[!sample[offset]]);
            let outcome = Store::open(PATH, TARGET).inspect_err(|_| refused += 1);
            let outcome = outcome.and_then(|it| check_sample(&it).inspect_err(|_| unreadable += 1));
            assert_eq!(outcome, Err(EIO));
            bench.expect_log(&format!("block {block} of the store is damaged: wrong checksum"));
        });
    }
    assert_eq!((refused, unreadable), (3, 3));
}

#[test]
fn a_damaged_page_can_be_overwritten_or_destroyed_but_not_patched() {
    Bench::run(0, |bench| {
        let store = bench.open();
        write(&store, 1, 0, &[0xbb; 2 * BLOCK_SIZE]).unwrap();
        commit(&store).unwrap();
        bench.drive.overwrite(FILE, 2 * BLOCK_SIZE as u64 - 1, &[0; 2]);

        assert_eq!(write(&store, 1, 10, b"patch"), Err(EIO));
        write(&store, 1, 0, &[1; BLOCK_SIZE]).unwrap();
        assert_eq!(read(&store, 1), Err(EIO));
        apply(&store, |it| it.destroy(1)).unwrap();
        assert_eq!(commit(&store), Ok(()));
    });
}

#[test]
fn a_commit_does_not_build_on_a_node_that_was_damaged_while_the_store_was_open() {
    Bench::run(0, |bench| {
        bench.use_little_memory();
        let store = bench.open();
        (0..5000u32).for_each(|key| _ = put(&store, &key.to_be_bytes(), &[1; 500]).unwrap());
        commit(&store).unwrap();
        // The first leaf, which has long left the cache.
        bench.drive.overwrite(FILE, BLOCK_SIZE as u64 + 100, &[2]);
        assert_eq!(get(&store, &[0; 4]), Err(EIO));
        put(&store, &[0; 4], b"new").unwrap();
        assert_eq!(commit(&store), Err(EIO));
    });
}

#[test]
fn nonsense_with_the_right_checksums_causes_errors_and_no_panic() {
    let only_a_leaf = |bench: &Bench| {
        let store = bench.open();
        write(&store, 1, 0, &[1; 10_000]).unwrap();
        put(&store, b"key", b"value").unwrap();
        store.close().unwrap();
        bench.drive.contents(FILE).unwrap()
    };
    let (samples, mut opened) = ([Bench::run(0, write_sample), Bench::run(0, only_a_leaf)], 0);
    let samples = samples.each_ref().map(|file| without_trailing_zeros(file));
    for seed in 0..2000 {
        let (mut random, mut file) = (Rng::with_seed(seed), samples[seed as usize % 2].to_vec());
        let (size, root) = (file.len() as u64, number_at(&file, ROOT) * BLOCK_SIZE);
        file[FILE_SIZE..][..8].copy_from_slice(&size.to_le_bytes());
        let offset =
            if seed % 10 == 0 { random.usize(80..104) } else { root + random.usize(..200) };
        file[offset..][..random.usize(1..=8)].fill([0, 1, 0xff, random.u8(..)][random.usize(..4)]);
        let checksum = crc32c(&file[root..][..BLOCK_SIZE]);
        file[ROOT_CHECKSUM..][..4].copy_from_slice(&checksum.to_le_bytes());
        seal_superblock(&mut file);

        Bench::run(seed, |bench| {
            bench.drive.overwrite(FILE, 0, &file);
            let Ok(store) = Store::open(PATH, TARGET) else { return };
            opened += 1;
            store.scan(TABLE, b"").for_each(drop);
            let _ = store.read(1, &[Span { offset: 0, len: 20_000 }]);
            let _ = apply(&store, |it| it.truncate(1, 5000));
            let _ = store.apply(Model::default().step(&mut random, 10));
            let _ = store.close();
        });
    }
    assert!((200..1800).contains(&opened), "{opened} were opened");
}

fn fixture() -> Vec<u8> {
    let mut file = std::fs::read(FIXTURE).unwrap();
    file.resize(number_at(&file, FILE_SIZE), 0);
    file
}

#[test]
fn a_store_of_version_1_opens() {
    Bench::run(0, |bench| {
        bench.drive.overwrite(FILE, 0, &fixture());
        let store = bench.open();
        check_sample(&store).unwrap();
        assert_eq!(put(&store, b"key", b"value"), Ok(Sequence(33)));
        store.close().unwrap();
    });
}

#[test]
fn a_tool_reads_a_real_file_without_a_simulation() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let open = || Store::read_only(read_only_disk(file.path()).unwrap());
    assert!(matches!(open(), Err(crate::Refusal::NotAStore)));
    std::fs::write(file.path(), fixture()).unwrap();
    let store = open().unwrap();
    check_sample(&store).unwrap();
    assert_eq!(put(&store, b"key", b"value"), Err(EACCES));
}
