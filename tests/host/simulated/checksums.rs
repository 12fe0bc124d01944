// SPDX-License-Identifier: GPL-2.0

//! Data that is damaged between a client and its target.

use super::bench::{events, get, has_logged, pages, restart, set, Bench, Objects, OBJECT};
use libcfs::error::code::*;
use osc::Caching;
use std::{cell::Cell, rc::Rc};

pub(super) const BYTE: u8 = 0x5a;
/// Data that travels in its request, and data that has a transfer.
const PAGE_COUNTS: [usize; 2] = [1, 5];

/// Flips a bit in the next `count` pages full of [`BYTE`] that are sent. Returns how many are left.
pub(super) fn damage(bench: &Bench, count: u32) -> Rc<Cell<u32>> {
    let left = Rc::new(Cell::new(count));
    let shared = left.clone();
    bench.0.set_tamperer(Some(Box::new(move |bytes| {
        let run = bytes.windows(64).position(|it| it == [BYTE; 64]);
        if let Some(at) = run.filter(|_| shared.get() > 0) {
            bytes[at] ^= 1;
            shared.set(shared.get() - 1);
        }
    })));
    left
}

#[test]
fn a_flipped_bit_is_caught_in_both_directions_by_each_kind() {
    for (kind, count) in
        ["crc32", "adler", "crc32c"].iter().flat_map(|it| PAGE_COUNTS.map(|count| (it, count)))
    {
        let bench = Bench::new();
        let (server, clients) = (bench.server(&[]), [1, 2].map(|number| bench.client(number, &[])));
        for client in &clients {
            set(&client.0, "osc.a-osc.checksum_type", kind).unwrap();
            assert!(get(&client.0, "osc.a-osc.checksum_type").contains(&format!("[{kind}]")));
        }
        let left = damage(&bench, 1);
        clients[0].write(0, count, BYTE);
        assert_eq!((clients[0].sync(), left.replace(1)), (Ok(()), 0));
        assert!(has_logged(&server, "BAD WRITE CHECKSUM"));
        assert_eq!(events(&server, "write.applied").len(), 1);
        assert_eq!((clients[1].read(0, count), left.get()), (vec![BYTE; count], 0));
        assert!(has_logged(&clients[1].0, "BAD READ CHECKSUM"));
    }
}

#[test]
fn without_checksums_the_damage_is_stored() {
    let bench = Bench::new();
    let (_server, client) = (bench.server(&[]), bench.client(1, &[]));
    set(&client.0, "osc.a-osc.checksums", "0").unwrap();
    damage(&bench, 1);
    client.write(0, 1, BYTE);
    let read = client.run(|it| async move { it.read(OBJECT, 0, 1, Caching::Direct).await });
    assert_eq!(read.unwrap()[0].bytes()[0], BYTE ^ 1);
}

#[test]
fn damage_that_never_ends_is_an_error_after_the_allowed_resends() {
    let bench = Bench::new();
    let (server, client) = (bench.server(&[]), bench.client(1, &[]));
    set(&client.0, "osc.a-osc.resend_count", "3").unwrap();
    client.write(0, 1, BYTE);
    client.sync().unwrap();
    damage(&bench, u32::MAX);
    let read = client.run(|it| async move { it.read(OBJECT, 0, 1, Caching::Direct).await });
    assert_eq!((read.err(), events(&client.0, "checksum.failed").len()), (Some(EIO), 4));
    client.run(|it| async move { it.write(OBJECT, 1, &pages(BYTE, 1)).await }).unwrap();
    assert_eq!((client.sync(), events(&server, "checksum.failed").len()), (Err(EIO), 4));
}

#[test]
fn a_damaged_replay_is_sent_again() {
    for count in PAGE_COUNTS {
        let bench = Bench::new();
        let server = bench.durable_server(&["osd commit_interval_ms=3600000"]);
        let writer = bench.client(1, &[]);
        writer.write(0, count, BYTE);
        bench.pass(6);
        restart(&server);
        let left = damage(&bench, 1);
        bench.pass(100);
        assert_eq!((writer.sync(), left.get()), (Ok(()), 0));
        assert_eq!(bench.client(2, &[]).read(0, count), vec![BYTE; count]);
    }
}

#[test]
fn a_kind_can_be_chosen_before_the_target_has_answered() {
    let bench = Bench::new();
    let client = bench.client(1, &[]);
    set(&client.0, "osc.a-osc.checksum_type", "crc32").unwrap();
    let _server = bench.server(&[]);
    client.write(0, 1, BYTE);
    assert_eq!(get(&client.0, "osc.a-osc.checksum_type"), "[crc32] adler crc32c");
}

#[test]
fn an_unknown_kind_is_refused() {
    let bench = Bench::new();
    let (_server, client) = (bench.server(&[]), bench.client(1, &[]));
    assert_eq!(set(&client.0, "osc.a-osc.checksum_type", "t10ip4K"), Err(EINVAL));
    assert_eq!(get(&client.0, "osc.a-osc.checksum_type"), "crc32 adler [crc32c]");
}
