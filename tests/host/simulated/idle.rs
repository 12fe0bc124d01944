// SPDX-License-Identifier: GPL-2.0

//! A client that disconnects from an object target which it has no use for.

use super::bench::{drop_rule, events, get, has_logged, restart, set, Bench, Node};
use libcfs::{error::code::*, host::Machine};

const TIMEOUT: &str = "osc.a-osc.idle_timeout";

fn state(client: &Node) -> String {
    get(&client.0, "osc.a-osc.ost_server_uuid").rsplit('\t').next().unwrap().into()
}

fn drop_locks(client: &Node) {
    set(&client.0, "ldlm.namespaces.a-osc.lru_size", "clear").unwrap();
}

fn idling_pair(bench: &Bench, server_options: &[&str]) -> (Machine, Node) {
    let server = bench.durable_server(server_options);
    let client = bench.client(1, &[]);
    set(&client.0, TIMEOUT, "20").unwrap();
    (server, client)
}

#[test]
fn it_leaves_when_it_has_no_locks_and_comes_back_without_a_loss() {
    let bench = Bench::new();
    let (server, client) = idling_pair(&bench, &[]);
    client.write(0, 1, 1);
    bench.pass(100);
    drop_locks(&client);
    bench.pass(19);
    assert_eq!(state(&client), "FULL");
    bench.pass(2);
    assert_eq!((&*state(&client), events(&server, "export.closed").len()), ("IDLE", 1));
    restart(&server);
    let pings = get(&client.0, "pings_sent");
    bench.pass(1000);
    assert_eq!((events(&server, "export."), get(&client.0, "pings_sent")), (vec![], pings));
    assert_eq!((client.read(0, 1), client.sync()), (vec![1], Ok(())));
    assert!(events(&client.0, "import.evicted").is_empty() && !has_logged(&client.0, "a-osc"));
}

#[test]
fn it_stays_while_it_has_something_to_replay() {
    let bench = Bench::new();
    let (server, client) = idling_pair(&bench, &["osd commit_interval_ms=3600000"]);
    client.write(0, 1, 1);
    drop_locks(&client);
    bench.pass(100);
    assert_eq!(state(&client), "FULL");
    restart(&server);
    assert_eq!((client.sync(), client.read(0, 1)), (Ok(()), vec![1]));
}

#[test]
fn a_lost_disconnect_leaves_no_export_and_costs_a_writer_nothing() {
    for message in ["request", "reply"] {
        let bench = Bench::new();
        let (server, client) = idling_pair(&bench, &[]);
        let lose = || {
            drop_rule(&server, &format!("add 0 opcode=OST_DISCONNECT message={message} count=1"))
        };
        lose();
        bench.pass(100);
        assert_eq!(state(&client), "IDLE");
        assert_eq!(get(&server, "obdfilter.lustre-OST0000.num_exports"), "0");
        lose();
        assert_eq!(client.read(0, 1), [0]);
        drop_locks(&client);
        bench.pass(21);
        assert_eq!(state(&client), "IDLE");
        client.write(0, 1, 1);
        assert_eq!((client.sync(), events(&client.0, "import.evicted")), (Ok(()), vec![]));
    }
}

#[test]
fn a_timeout_of_0_connects_it_and_keeps_it_so() {
    let bench = Bench::new();
    let (_server, client) = idling_pair(&bench, &[]);
    bench.pass(21);
    assert_eq!(state(&client), "IDLE");
    assert_eq!(["51", "soon"].map(|it| set(&client.0, TIMEOUT, it)), [Err(ERANGE), Err(EINVAL)]);
    set(&client.0, TIMEOUT, "0").unwrap();
    bench.pass(100);
    assert_eq!((&*state(&client), &*get(&bench.client(2, &[]).0, TIMEOUT)), ("FULL", "0"));
}
