// SPDX-License-Identifier: GPL-2.0

//! Drop and delay rules.

use super::*;
use libcfs::time::now;

fn answered(machine: &Machine, pings: usize) -> usize {
    (0..pings).filter(|_| attempt(machine, &format!("ping -t 1 {FAR}")).is_ok()).count()
}

#[test]
fn a_rate_drops_exactly_its_share() {
    let bench = Bench::new();
    let [near, router, _far] = chain(&bench);
    run(&router, "fault drop add -s *@tcp -d *@tcp1 -r 4");
    assert_eq!(answered(&near, 40), 30);
    let count = |key| value(&router, "fault drop show", key);
    assert_eq!(["fs_count", "ds_dropped", "fs_get", "fs_reply"].map(count), [40, 10, 10, 0]);
    run(&router, "fault drop reset");
    assert_eq!(count("fs_count"), 0);
    assert_refused(&router, "fault drop del -s *@tcp1", "no rule has that source");
    assert_eq!(run(&router, "fault delay show; fault drop del -s *@tcp; fault drop show"), "");
    assert_eq!(answered(&near, 8), 8);
}

#[test]
fn an_interval_drops_one_message_in_each_period() {
    let bench = Bench::new();
    let [near, _router, far] = chain(&bench);
    run(&far, "fault drop add -s 10.16.0.1@tcp -d * -i 20");
    for _ in 0..200 {
        flood(&near, FAR, 1);
        bench.pass(1);
    }
    assert!((9..=10).contains(&value(&far, "fault drop show", "ds_dropped")));
}

#[test]
fn a_rule_strikes_only_what_it_names() {
    let bench = Bench::new();
    let [near, _router, far] = chain(&bench);
    for (filter, strikes) in [
        ("-s 10.16.0.1@tcp -d 10.32.0.1@tcp1 -m get -p 0 -o *@tcp1", true),
        ("-s 10.16.0.2@tcp -d *", false),
        ("-s * -d *@tcp", false),
        ("-s * -d * -o *@tcp", false),
        ("-s * -d * -m PUT -m REPLY", false),
        ("-s * -d * -p 1 -p 63", false),
    ] {
        run(&far, &format!("fault drop del -a; fault drop add -r 1 {filter}"));
        assert_eq!(reaches(&near, FAR), !strikes, "{filter}");
    }
    assert_refused(&far, "fault drop add -s * -d * -r 0", "either a rate or an interval");
    assert_refused(&far, "fault drop add -s * -d * -r 1 -p 3 -m ACK", "only a PUT or a GET");
}

#[test]
fn a_delayed_message_arrives_after_its_latency() {
    let bench = Bench::new();
    let [near, _router, far] = chain(&bench);
    run(&far, "fault delay add -s 10.16.0.1@tcp -d * -r 1 -l 3");
    let started = now();
    assert!(reaches(&near, FAR));
    assert_eq!((now() - started).as_secs(), 3);
}

#[test]
fn held_messages_go_on_when_their_rule_is_deleted_and_are_discarded_at_shutdown() {
    let bench = Bench::new();
    let [near, router, _far] = chain(&bench);
    let hold_three = || {
        run(&router, "fault delay add -s * -d *@tcp1 -r 1 -l 900");
        flood(&near, FAR, 3);
        bench.pass(5);
        value(&router, "stats show", "route_count")
    };
    assert_eq!(hold_three(), 0);
    run(&router, "fault delay del -a");
    assert_eq!(hold_three(), 3);
    assert_leaves_nothing(&router);
}

#[test]
fn a_rule_holds_back_a_bounded_amount() {
    let bench = Bench::new();
    let machine = node(&bench, &["10.16.0.1"], "fault delay add -s * -d * -r 1 -l 900");
    flood(&machine, "0@lo", 70);
    assert_eq!(value(&machine, "stats show", "drop_count"), 7);
}
