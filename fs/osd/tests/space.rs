// SPDX-License-Identifier: GPL-2.0

//! Stores that fill up.

use super::*;
use crate::MAX_KEY;
use libcfs::error::code::*;

const CHUNK: usize = 64 << 10;

/// Writes to an object until not even a record fits, and returns what was accepted.
fn fill(store: &Arc<Store>, id: u128) -> Vec<u8> {
    let mut accepted = Vec::new();
    for len in [CHUNK, 4096] {
        loop {
            until_room(store).unwrap();
            let chunk = vec![(accepted.len() / 4096 % 251) as u8; len];
            match write(store, id, accepted.len(), &chunk) {
                Ok(_) => accepted.extend(chunk),
                Err(error) => break assert_eq!(error, ENOSPC),
            }
        }
    }
    accepted
}

fn is_usable_when_full(store: &Arc<Store>) {
    let accepted = fill(store, 1);
    assert!(accepted.len() > 13 * MIB, "only {} bytes fit", accepted.len());
    assert!(store.statfs().unwrap().available < 8192);

    let applied = store.applied();
    let too_much = apply(store, |it| {
        it.put(TABLE, b"key", b"value")?;
        it.truncate(1, 10)?;
        it.write(2, 0, pages(&[1; CHUNK]))
    });
    assert_eq!((too_much, store.applied()), (Err(ENOSPC), applied));
    assert_eq!((get(store, b"key"), store.object(2)), (Ok(None), Ok(None)));
    assert!(read(store, 1).unwrap() == accepted);
    assert!((10..200).any(|id| apply(store, |it| it.truncate(id, 0)) == Err(ENOSPC)));

    let essential = |key: u32| {
        until_room(store)?;
        apply(store, |it| {
            it.mark_essential();
            it.put(TABLE, &key.to_be_bytes(), &[1; 500])
        })
    };
    apply(store, |it| it.truncate(1, accepted.len() as u64 - 1)).unwrap();
    let records = (0..10_000).take_while(|key| essential(*key).is_ok()).count();
    assert!((300..10_000).contains(&records), "the reserve held {records} records");

    apply(store, |it| (0..records as u32).try_for_each(|key| it.delete(TABLE, &key.to_be_bytes())))
        .unwrap();
    apply(store, |it| it.destroy(1)).unwrap();
    assert!(fill(store, 2).len() + CHUNK > accepted.len());
}

#[test]
fn a_full_disk_takes_removals_and_essential_records_and_its_space_comes_back() {
    Bench::run(0, |bench| {
        bench.drive.set_capacity(16 * MIB as u64);
        is_usable_when_full(&bench.open());
    });
}

#[test]
fn so_does_a_full_store_in_memory() {
    Bench::run(0, |_| is_usable_when_full(&Arc::new(Store::in_memory(16 * MIB as u64).unwrap())));
}

#[test]
fn what_was_accepted_is_committed_although_the_disk_fills_up_first() {
    Bench::run(0, |bench| {
        let store = bench.open();
        // The longest keys and the most awkward values make the largest tree.
        let key = |number: u32| [number.reverse_bits().to_be_bytes(); 80].concat();
        put(&store, &key(0), &[0; 512]).unwrap();
        bench.drive.set_capacity(0);
        let count =
            (1..).take_while(|number| put(&store, &key(*number), &[0; 512]).is_ok()).count();
        commit(&store).unwrap();
        // Every leaf is written anew while the old ones are kept.
        let odd = (1..count as u32).step_by(2);
        apply(&store, |it| odd.clone().try_for_each(|number| it.delete(TABLE, &key(number))))
            .unwrap();
        commit(&store).unwrap();
        assert!(count > 500);
        assert_eq!(bench.crash_and_open().scan(TABLE, b"").count(), count + 1 - odd.count());
    });
}

#[test]
fn a_removal_can_rewrite_all_of_the_sparsest_tree_with_the_reserve_used_up() {
    // Four of the largest records fill a leaf, and two are just enough to keep it.
    const LEAVES: u32 = 1000;
    let key = |leaf: u32, slot: u8| [&leaf.to_be_bytes()[..], &[slot; MAX_KEY - 4]].concat();
    Bench::run(0, |bench| {
        bench.drive.set_capacity(24 * MIB as u64);
        let store = bench.open();
        let delete = |key: &[u8]| apply(&store, |it| it.delete(TABLE, key)).unwrap();
        for leaf in 0..LEAVES {
            (0..4).for_each(|slot| _ = put(&store, &key(leaf, slot), &[1; 512]).unwrap());
            put(&store, &key(leaf, 1)[..5], b"").unwrap();
        }
        for parity in 0..2 {
            commit(&store).unwrap();
            for leaf in (parity..LEAVES).step_by(2) {
                (2..4).for_each(|slot| _ = delete(&key(leaf, slot)));
            }
        }
        commit(&store).unwrap();
        let essential = |id| {
            apply(&store, |it| {
                it.mark_essential();
                it.write(id, 0, pages(&[1; CHUNK]))
            })
        };
        assert_eq!((0..).find_map(|id| essential(id).err()), Some(ENOSPC));
        commit(&store).unwrap();

        (0..LEAVES).for_each(|leaf| _ = delete(&key(leaf, 1)[..5]));
        assert_eq!(commit(&store), Ok(()));
    });
}

#[test]
fn overwriting_for_ever_does_not_make_the_file_grow() {
    Bench::run(0, |bench| {
        let store = bench.open();
        for round in 0..100 {
            write(&store, 1, 0, &vec![round; MIB / 2]).unwrap();
            put(&store, b"key", &[round; 5000]).unwrap();
            commit(&store).unwrap();
        }
        assert!(bench.drive.contents(FILE).unwrap().len() < 6 * MIB);
    });
}
