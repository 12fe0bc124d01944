// SPDX-License-Identifier: GPL-2.0

//! What a target promises: space for cached writes, and a commit for those that cannot be replayed.

use super::bench::{get, pages, payload, restart, Bench, Node, Objects, OBJECT};
use libcfs::error::{code::*, Error};
use osc::Caching;
use ptlrpc::{
    wire::{
        ost::{self, Attributes, IoExtent, IoFlags, IoRequest, ObjectId},
        Opcode,
    },
    Bulk, Request,
};

const STEP: usize = 8;

fn try_write(client: &Node, object: ObjectId, first: usize) -> Result<(), Error> {
    client.run(|it| async move { it.write(object, first as u64, &pages(5, STEP)).await })
}

#[test]
fn a_full_target_fails_the_write_and_keeps_all_that_it_has_let_pass() {
    for is_durable in [false, true] {
        let bench = Bench::new();
        let server = match is_durable {
            false => bench.server(&["ost memory_store_mb=8"]),
            true => bench.durable_server(&[]),
        };
        server.drive().set_capacity(8 << 20);
        let clients =
            [1, 2, 3].map(|number| (bench.client(number, &[]), ObjectId::numbered(number.into())));
        let mut written = [0; 3];
        let mut refusals = 0;
        while refusals < 30 {
            for ((client, object), written) in clients.iter().zip(&mut written) {
                match try_write(client, *object, *written) {
                    Ok(()) => *written += STEP,
                    Err(error) => refusals += (error == ENOSPC).then_some(1).unwrap(),
                }
            }
        }
        assert!(written.iter().sum::<usize>() > 1024, "{written:?}");
        for ((client, object), written) in clients.iter().zip(written) {
            let object = *object;
            assert_eq!(client.run(|it| async move { it.sync(object).await }), Ok(()));
            let stored =
                client.run(|it| async move { it.read(object, 0, written, Caching::Direct).await });
            assert!(stored.unwrap().iter().all(|page| page.bytes()[0] == 5));
        }
    }
}

#[test]
fn the_grant_grows_with_use_and_outlasts_a_restart() {
    let bench = Bench::new();
    let (server, client) = (bench.durable_server(&[]), bench.client(1, &[]));
    let grant = || get(&client.0, "osc.a-osc.cur_grant_bytes").parse::<u64>().unwrap();
    assert_eq!(grant(), 2 << 20);
    client.write(0, 2048, 1);
    client.sync().unwrap();
    let grown = grant();
    assert!(grown > 4 << 20, "{grown}");
    restart(&server);
    client.sync().unwrap();
    assert_eq!(grant(), grown);
}

/// Lustre's client reuses the pages of a write without the flag as soon as it has the answer.
#[test]
fn only_a_write_that_says_so_is_answered_before_its_commit() {
    let bench = Bench::new();
    let _server = bench.durable_server(&["osd commit_interval_ms=3600000"]);
    let client = bench.client(1, &[]);
    for (flags, is_committed) in [(IoFlags::default(), true), (IoFlags::ASYNC, false)] {
        let reply = client.run(|client| async move {
            let io = IoRequest { object: OBJECT, extents: &[IoExtent::new(0, 4096, flags)] };
            let request = Request::new(
                Opcode::OST_WRITE,
                ost::IO,
                io.encode(Attributes::naming(OBJECT), &[])?,
            );
            let request = request.with_bulk(ost::BULK_PORTAL, Bulk::Source(payload(&pages(1, 1))));
            client.import().call_in_any_epoch(&request.with_reply_list(4).modifying()).await
        });
        let body = reply.unwrap().message.body;
        assert_eq!(body.last_committed >= body.transno, is_committed);
    }
}
