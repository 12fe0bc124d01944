// SPDX-License-Identifier: GPL-2.0

//! Random transactions, and what they do to plain maps and arrays.

use super::*;
use crate::{ObjectInfo, BLOCK_SIZE, MAX_KEY, MAX_VALUE};
use fastrand::Rng;
use libcfs::{error::code::*, time::Duration};
use std::collections::{BTreeMap, BTreeSet};

const TABLES: [u8; 3] = [0, 1, 255];
const OBJECTS: [u128; 3] = [0, 1, u128::MAX];

#[derive(Clone, Default)]
struct Object {
    bytes: Vec<u8>,
    written_pages: BTreeSet<usize>,
}

#[derive(Clone, Default)]
pub(super) struct Model {
    records: BTreeMap<(u8, Vec<u8>), Vec<u8>>,
    objects: BTreeMap<u128, Object>,
}

fn noise(random: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    random.fill(&mut bytes);
    bytes
}

/// Often the same as an earlier one, or a prefix of it, and long so that the tree is deep.
fn some_key(random: &mut Rng) -> (u8, Vec<u8>) {
    let mut key = vec![random.u8(..4), random.u8(..)];
    key.resize([0, 1, 2, 44, 45, MAX_KEY, MAX_KEY][random.usize(..7)], 0);
    (TABLES[random.usize(..3)], key)
}

fn some_position(random: &mut Rng, pages: usize) -> usize {
    random.usize(..=pages) * BLOCK_SIZE + if random.bool() { random.usize(..BLOCK_SIZE) } else { 0 }
}

impl Model {
    /// Makes up a transaction of at most `operations`, and follows it.
    pub(super) fn step(&mut self, random: &mut Rng, operations: usize) -> Transaction {
        let mut transaction = Transaction::new();
        for _ in 0..random.usize(..=operations) {
            let id = OBJECTS[random.usize(..3)];
            match random.u8(..40) {
                0 => {
                    self.objects.remove(&id);
                    transaction.destroy(id).unwrap();
                }
                1..=2 => self.truncate(&mut transaction, id, some_position(random, 20)),
                3..=7 => {
                    let (offset, len) = (some_position(random, 20), some_position(random, 2));
                    self.write(&mut transaction, id, offset, &noise(random, len));
                }
                8..=10 => self.delete_some(&mut transaction, random),
                _ => {
                    let len = match random.u8(..10) {
                        0 => {
                            [0, 512, 513, BLOCK_SIZE, BLOCK_SIZE + 1, MAX_VALUE][random.usize(..6)]
                        }
                        _ => random.usize(..=512),
                    };
                    let ((table, key), value) = (some_key(random), noise(random, len));
                    transaction.put(Table(table), &key, &value).unwrap();
                    self.records.insert((table, key), value);
                }
            }
        }
        transaction
    }

    fn delete_some(&mut self, transaction: &mut Transaction, random: &mut Rng) {
        let (first, count) = (some_key(random), random.usize(..=self.records.len() / 40 + 2));
        let following = self.records.range(first.clone()..).take(count).map(|it| it.0.clone());
        for key in following.chain([first]).collect::<Vec<_>>() {
            transaction.delete(Table(key.0), &key.1).unwrap();
            self.records.remove(&key);
        }
    }

    fn write(&mut self, transaction: &mut Transaction, id: u128, offset: usize, bytes: &[u8]) {
        transaction.write(id, offset as u64, pages(bytes)).unwrap();
        let (object, end) = (self.objects.entry(id).or_default(), offset + bytes.len());
        if !bytes.is_empty() {
            object.bytes.resize(end.max(object.bytes.len()), 0);
            object.bytes[offset..end].copy_from_slice(bytes);
            object.written_pages.extend(offset / BLOCK_SIZE..end.div_ceil(BLOCK_SIZE));
        }
    }

    fn truncate(&mut self, transaction: &mut Transaction, id: u128, size: usize) {
        transaction.truncate(id, size as u64).unwrap();
        let object = self.objects.entry(id).or_default();
        object.bytes.resize(size, 0);
        object.written_pages.retain(|page| page * BLOCK_SIZE < size);
    }

    /// Asserts that `store` holds the same.
    pub(super) fn check(&self, store: &Store, random: &mut Rng) {
        let scan = |table, from: &[u8]| {
            let records = store.scan(Table(table), from).map(Result::unwrap);
            records.map(move |it| ((table, it.key.to_vec()), it.value.to_vec()))
        };
        let found = TABLES.into_iter().flat_map(|table| scan(table, &[]));
        assert!(found.eq(self.records.clone()), "the records differ");

        let key = some_key(random);
        assert_eq!(
            store.get(Table(key.0), &key.1).unwrap().as_deref(),
            self.records.get(&key).map(|it| &it[..])
        );
        let next =
            self.records.range(key.clone()..).next().map(|it| it.0).filter(|it| it.0 == key.0);
        assert_eq!(scan(key.0, &key.1).next().map(|it| it.0).as_ref(), next);

        for id in OBJECTS {
            let object = self.objects.get(&id);
            let info = object.map(|it| ObjectInfo {
                size: it.bytes.len() as u64,
                blocks: it.written_pages.len() as u64,
            });
            assert_eq!(store.object(id), Ok(info));
            let bytes = object.map_or(&[][..], |it| &it.bytes);
            assert!(read(store, id).unwrap() == bytes, "object {id} differs");

            let spans = [(); 2].map(|()| Span {
                offset: some_position(random, 20) as u64,
                len: some_position(random, 2),
            });
            let part = |span: &Span| bytes.iter().skip(span.offset as usize).take(span.len);
            let found = bytes_of(&store.read(id, &spans).unwrap());
            assert!(found.iter().eq(spans.iter().flat_map(part)), "{spans:?} of {id} differ");
        }
    }
}

#[test]
fn a_store_in_memory_follows_the_model() {
    Bench::run(0, |_| {
        let (mut random, mut model) = (Rng::with_seed(1), Model::default());
        let store = Store::in_memory(1 << 30).unwrap();
        for step in 1..=200 {
            assert_eq!(store.apply(model.step(&mut random, 10)), Ok(Sequence(step)));
            assert_eq!(store.committed(), Sequence(step));
            model.check(&store, &mut random);
        }
    });
}

#[test]
fn a_store_in_a_file_follows_the_model_before_during_and_after_commits() {
    for seed in 0..3 {
        Bench::run(seed, |bench| {
            let (mut random, mut model) = (Rng::with_seed(seed), Model::default());
            let mut store = bench.open();
            for step in 1..=150 {
                assert_eq!(store.apply(model.step(&mut random, 60)), Ok(Sequence(step)));
                store.request_commit();
                bench.world.run_for(Duration::from_millis(random.u64(..4)));
                if step % 40 == 0 {
                    store.close().unwrap();
                    store = bench.open();
                }
                model.check(&store, &mut random);
            }
        });
    }
}

#[test]
fn what_is_too_long_is_refused_and_the_largest_object_works() {
    Bench::run(0, |bench| {
        let (store, end) = (bench.open(), crate::MAX_OBJECT_SIZE);
        assert_eq!(put(&store, &[0; MAX_KEY + 1], b""), Err(EINVAL));
        assert_eq!(put(&store, b"", &[0; MAX_VALUE + 1]), Err(EINVAL));
        assert_eq!(write(&store, 1, end as usize, b"x"), Err(EFBIG));
        assert_eq!(write(&store, 1, usize::MAX, b"x"), Err(EFBIG));
        assert_eq!(apply(&store, |it| it.truncate(1, end + 1)), Err(EFBIG));

        write(&store, 1, end as usize - 2, b"xy").unwrap();
        commit(&store).unwrap();
        let spans = [end - 3, u64::MAX].map(|offset| Span { offset, len: 100 });
        assert_eq!(bytes_of(&store.read(1, &spans).unwrap()), b"\0xy");
        apply(&store, |it| it.truncate(1, 5)).unwrap();
        assert_eq!(store.object(1), Ok(Some(ObjectInfo { size: 5, blocks: 0 })));
    });
}

#[test]
fn an_aligned_page_is_written_and_read_without_a_copy() {
    Bench::run(0, |_| {
        let (store, data) = (Store::in_memory(1 << 20).unwrap(), pages(&[7; BLOCK_SIZE]));
        apply(&store, |it| it.write(1, 8192, data.clone())).unwrap();
        let read = store.read(1, &[Span { offset: 8192, len: BLOCK_SIZE }]).unwrap();
        assert!(std::ptr::eq(read.as_bytes().unwrap(), data.as_bytes().unwrap()));
    });
}
