// SPDX-License-Identifier: GPL-2.0

//! Nodes with several interfaces, routers in series, and planned stops.

use super::lab::{assert_between, in_checkout, Outcome};
use lustre_lab::{event::What, scenario::Scenario};
use std::path::Path;

const WRITER: &str = "kind = 'private-write', kib = 64, interval = 0.25";

/// Runs the nodes and the keys of `cluster`, in which no rule may be broken and nobody evicted.
#[track_caller]
fn run(cluster: &str, workload: &str, faults: &[&str]) -> Outcome {
    let faults = Vec::from_iter(faults.iter().map(|fault| format!("{{ {fault} }}"))).join(",");
    let text = format!(
        "duration = 40\n{cluster}\nworkload = {{ {workload} }}\nfault = [{faults}]
        expect = {{ evictions = 0, app_errors = 0, timeouts = 0 }}"
    );
    let outcome = Outcome::of(Scenario::parse(Path::new("test.toml"), &text).unwrap(), 1);
    let report = &outcome.report;
    assert!(report.passed && report.faults.iter().all(|it| it.hits > 0), "{text}\n{report}");
    outcome
}

fn pair(net: &str, [near, far]: [u8; 2]) -> String {
    format!(
        "clients = {{ count = 1, net = '{net}', rails = {near} }}
        servers = {{ count = 1, net = '{net}', rails = {far} }}"
    )
}

fn routed(routers: &str) -> String {
    format!("clients = {{ count = 1, net = 'tcp1' }}\nrouters = {{ {routers} }}\nservers = {{ count = 1 }}")
}

#[test]
fn the_scenarios_of_a_silent_rail_stall_a_writer_for_under_2_s() {
    let files = std::fs::read_dir(in_checkout("tests/scenarios/rails")).unwrap();
    let files: Vec<_> = files.map(|file| file.unwrap().path()).collect();
    assert_eq!(files.len(), 4);
    for (file, seed) in files.iter().flat_map(|file| (0..5).map(move |seed| (file, seed))) {
        let report = Outcome::of(Scenario::load(file).unwrap(), seed).report;
        assert!(report.passed && report.longest_stall < 2.0, "{}: {report}", file.display());
    }
}

#[test]
fn any_rail_may_fail_on_any_driver_and_is_used_again() {
    for net in ["tcp", "o2ib", "gni"] {
        for (node, rails) in [("client0", [2, 1]), ("server0", [1, 2]), ("server0", [3, 2])] {
            for (rail, carrier) in [(0, true), (1, true), (0, false)] {
                let fault = format!(
                    "at = 5, for = 20, kind = 'link-down', node = '{node}', net = '{net}', \
                     rail = {rail}, carrier = {carrier}"
                );
                let report = run(&pair(net, rails), WRITER, &[&fault]).report;
                let is_back = report.longest_rail_return.is_some_and(|it| it < 10.0);
                assert!(report.longest_stall < 2.0 && is_back, "{rails:?} {fault}: {report}");
            }
        }
    }
}

#[test]
fn two_rails_carry_twice_as_much() {
    for net in ["tcp", "o2ib", "gni"] {
        let operations = |rails: u8| {
            let cluster = format!(
                "clients = {{ count = 4, net = '{net}' }}
                servers = {{ count = 1, net = '{net}', rails = {rails}, bandwidth = 2 }}"
            );
            let outcome = run(&cluster, "kind = 'private-write', kib = 256, interval = 0", &[]);
            assert_eq!(outcome.report.failovers, 0);
            outcome.report.operations as f64
        };
        assert_between(1.8, operations(2) / operations(1), 2.1);
    }
}

#[test]
fn a_frozen_node_or_a_quiesce_blames_no_rail() {
    for (net, fault) in [
        ("tcp", "at = 5, for = 4, kind = 'freeze', node = 'server0'"),
        ("o2ib", "at = 5, for = 4, kind = 'freeze', node = 'client0'"),
        ("gni", "at = 5, for = 4, kind = 'quiesce'"),
    ] {
        assert_eq!(run(&pair(net, [2, 2]), WRITER, &[fault]).report.failovers, 0, "{fault}");
    }
}

#[test]
fn a_router_that_loses_a_rail_is_still_used() {
    for (net, rail) in [("tcp1", 0), ("tcp1", 1), ("tcp", 0), ("tcp", 1)] {
        let fault =
            format!("at = 5, kind = 'link-down', node = 'router0', net = '{net}', rail = {rail}");
        let report = run(&routed("count = 1, rails = 2"), WRITER, &[&fault]).report;
        assert!(report.longest_stall < 3.0, "{fault}: {report}");
    }
}

#[test]
fn routers_in_series_fail_over_as_fast_as_one_tier() {
    let cluster = routed("count = 4, between = ['o2ib']");
    for (router, far) in [("router0", "o2ib"), ("router2", "tcp")] {
        let link = format!("at = 5, kind = 'link-down', node = '{router}', net = '{far}'");
        let silent = format!("at = 5, kind = 'partition', node = '{router}'");
        for fault in [silent, format!("{link}, carrier = false"), link] {
            let report = run(&cluster, WRITER, &[&fault]).report;
            assert!(report.longest_stall < 3.0, "{fault}: {report}");
        }
    }
}

#[test]
fn a_planned_stop_of_a_router_costs_nothing() {
    for (routers, stopped) in [("count = 2", 0), ("count = 4, between = ['tcp2']", 2)] {
        let fault = format!("at = 5, for = 10, kind = 'stop', node = 'router{stopped}'");
        let report =
            run(&routed(routers), "kind = 'private-write', interval = 0.01", &[&fault]).report;
        assert!(report.resends == 0 && report.longest_stall < 0.1, "{report}");
    }
}

#[test]
fn ipv6_carries_rails_and_routes() {
    let fault = "at = 5, kind = 'link-down', node = 'server0', net = 'tcp', rail = 0";
    let outcome = run(&format!("ipv6 = true\n{}", pair("tcp", [2, 2])), WRITER, &[fault]);
    assert_between(0.0, outcome.report.longest_stall, 2.0);
    let is_large =
        |what: &What| matches!(what, What::Rail { remote, .. } if remote == "fd00::a10:1@tcp");
    assert!(!outcome.times(is_large).is_empty());
    let fault = "at = 5, kind = 'partition', node = 'router0'";
    let outcome = run(&format!("ipv6 = true\n{}", routed("count = 2")), WRITER, &[fault]);
    assert_between(0.0, outcome.report.longest_stall, 3.0);
}

/// The checker finds a change that takes effect twice.
#[test]
fn a_rail_that_comes_and_goes_repeats_no_change() {
    let flap = |at| {
        format!(
            "at = {at}, for = 1.7, kind = 'link-down', node = 'client0', net = 'tcp', rail = {}",
            at % 2
        )
    };
    let faults = [3, 12, 21, 30].map(flap);
    let faults = faults.each_ref().map(String::as_str);
    let report = run(&pair("tcp", [2, 2]), "kind = 'create', interval = 0.02", &faults).report;
    assert!(report.resends > 0, "{report}");
}
