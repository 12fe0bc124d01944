// SPDX-License-Identifier: GPL-2.0

//! `peer` and `discover`.

use super::*;
use libcfs::host::Link;

fn two_railed(bench: &Bench, number: u8, settings: &str) -> Machine {
    let addresses = [16, 17].map(|net| format!("10.{net}.0.{number}"));
    node(
        bench,
        &[&addresses[0], &addresses[1]],
        &format!("{settings}; net add -n tcp -i eth0,eth1"),
    )
}

fn values<'a>(text: &'a str, key: &str) -> Vec<&'a str> {
    text.lines().filter_map(|line| line.trim_start_matches([' ', '-']).strip_prefix(key)).collect()
}

fn nids_of(machine: &Machine, peer: &str) -> String {
    values(&run(machine, &format!("peer show -n {peer}")), "nid: ").join(" ")
}

#[test]
fn both_ends_learn_all_nids_from_one_discovery() {
    let bench = Bench::new();
    let [one, other] = [1, 2].map(|number| two_railed(&bench, number, "set discovery 1"));
    let found = run(&one, "discover 10.17.0.2@tcp");
    assert!(found.starts_with("discover:\n- primary nid: 10.16.0.2@tcp\n  Multi-Rail: true\n"));
    bench.pass(1);
    assert_eq!(nids_of(&one, "10.17.0.2@tcp"), "10.16.0.2@tcp 10.17.0.2@tcp");
    assert_eq!(nids_of(&other, "10.17.0.1@tcp"), "10.16.0.1@tcp 10.17.0.1@tcp");
    assert!(!run(&one, "export --backup").contains("primary nid"));
    run(&other, "net del -n tcp -i eth1");
    bench.pass(2);
    assert_eq!(nids_of(&one, "10.16.0.2@tcp"), "10.16.0.2@tcp");
    assert_leaves_nothing(&one);
}

#[test]
fn configured_peers_have_rails_without_discovery() {
    let bench = Bench::new();
    let [one, other] = [1, 2].map(|number| two_railed(&bench, number, "set discovery 0"));
    run(&one, "ping 10.16.0.2@tcp");
    assert_eq!(nids_of(&one, "10.16.0.2@tcp"), "10.16.0.2@tcp");
    for machine in [&one, &other] {
        run(
            machine,
            "peer add --prim_nid 10.16.0.1@tcp --nid 10.17.0.1@tcp; peer add -n 10.[16-17].0.2",
        );
    }
    bench.pass(1);
    other.set_link(0, Link::Silent);
    assert!((0..4).all(|_| reaches(&one, "10.16.0.2@tcp")));
    bench.pass(2);
    let health = |text: String| {
        Vec::from_iter(values(&text, "health value: ").iter().map(|it| *it == "1000"))
    };
    assert_eq!(health(run(&one, "peer show -v 2 -n 10.16.0.2@tcp")), [false, true]);
    assert!(value(&one, "stats show", "network_timeout_count") > 0);
    other.set_link(0, Link::Up);
    bench.pass(10);
    assert_eq!(health(run(&one, "peer show -v 2 -n 10.16.0.2@tcp")), [true, true]);
}

#[test]
fn peers_are_changed_backed_up_and_restored() {
    let bench = Bench::new();
    let [one, other] = [1, 2].map(|number| two_railed(&bench, number, "set retry_count 3"));
    run(&one, "peer add -k 10.16.0.7 -n 10.[17-40].0.7,5@kfi; peer add -k 10.16.0.8 --non_mr");
    assert_refused(&one, "peer add -k 10.16.0.8 -n 10.17.0.7", "belongs to the peer 10.16.0.7@tcp");
    assert_refused(&one, "peer del -k 10.16.0.8 -n 10.17.0.7", "is not a NID of 10.16.0.8@tcp");
    assert_eq!(values(&run(&one, "peer list"), "nid: "), ["10.16.0.7@tcp", "10.16.0.8@tcp"]);
    let backup = tempfile::NamedTempFile::new().unwrap();
    run(&one, &format!("export --backup {}", backup.path().display()));
    assert_eq!(run(&other, &format!("import {}", backup.path().display())), "");
    assert_eq!(run(&other, "export --backup"), run(&one, "export --backup"));
    run(&other, "peer del -k 10.16.0.7 -n 10.[17-40].0.7; peer del -k 10.16.0.8");
    assert_eq!(nids_of(&other, "5@kfi"), "10.16.0.7@tcp 5@kfi");
    assert_refused(&other, "peer show -n 10.16.0.8", "there is no peer");
}

#[test]
fn a_nid_may_have_a_hosts_name() {
    let bench = Bench::new();
    let [near, _router, _far] = chain(&bench);
    assert!(run(&near, "ping far@tcp1").contains(FAR));
}
