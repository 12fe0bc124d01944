// SPDX-License-Identifier: GPL-2.0

//! One short lock callback timer for a quiesce and for a dead client alike.

use super::lab::{assert_between, servers_for, Cluster, Outcome};
use lustre_lab::event::What;

const SHORT: Cluster = Cluster {
    clients: 4,
    routers: 2,
    nets: Some(["gni", "o2ib"]),
    options: "'ptlrpc ldlm_enqueue_min=15'",
    pace: "interval = 0.05",
    duration: 60,
    ..Cluster::USUAL
};

/// The quiesce begins while a blocking AST is unanswered, so that a timer is sure to run.
const LOST_AST: &str =
    "at = 2, kind = 'drop', opcode = 'LDLM_BL_CALLBACK', message = 'request', count = 1";

fn quiesce(cluster: Cluster, length: u32) -> Outcome {
    let fault = format!("at = 3, for = {length}, kind = 'quiesce'");
    Cluster { duration: length + 50, pace: "interval = 0.5", ..cluster }.run(&[LOST_AST, &fault])
}

#[test]
fn no_quiesce_evicts_anybody_with_routers_or_without() {
    for length in [5, 13, 14, 30, 140, 600] {
        for cluster in [SHORT, Cluster { routers: 0, nets: Some(["gni", "gni"]), ..SHORT }] {
            let report = quiesce(cluster, length).report;
            assert!(report.evictions.is_empty() && report.app_errors == 0, "{length} s: {report}");
            assert_between(length.into(), report.longest_stall + 1.0, f64::from(length) + 10.0);
        }
    }
}

#[test]
fn the_grace_has_an_end_and_0_turns_it_off() {
    let first_eviction =
        |options| quiesce(Cluster { options, ..SHORT }, 600).report.evictions[0].at;
    assert_between(17.0, first_eviction("'ptlrpc ldlm_enqueue_min=15 outage_grace=0'"), 18.0);
    // The grace, a ping interval for reconnecting, and the timer.
    assert_between(142.0, first_eviction("'ptlrpc ldlm_enqueue_min=15 outage_grace=100'"), 143.0);
}

#[test]
fn clients_that_fall_silent_together_are_spared_although_nobody_reports_it() {
    for (routers, fault) in [
        (0, "at = 3, for = 300, kind = 'partition', node = 'client[0-3]'"),
        (0, "at = 3, for = 40, kind = 'freeze', node = 'server0'"),
        (2, "at = 3, for = 300, kind = 'link-down', node = 'router[0-1]', net = 'tcp1'"),
        (1, "at = 3, for = 100, kind = 'crash', node = 'router0'"),
    ] {
        let cluster =
            Cluster { routers, nets: None, pace: "interval = 0.5", duration: 450, ..SHORT };
        assert_eq!(cluster.run(&[LOST_AST, fault]).evictions(), [], "{fault}");
    }
}

#[test]
fn nor_does_a_lost_ast_a_lost_cancel_or_a_routers_death_evict() {
    for fault in [
        "at = 2, kind = 'drop', opcode = 'LDLM_BL_CALLBACK', count = 4",
        "at = 2, kind = 'drop', opcode = 'LDLM_CP_CALLBACK', count = 4",
        "at = 2, kind = 'drop', opcode = 'LDLM_CANCEL', message = 'request', count = 3",
        "at = 2, kind = 'crash', node = 'router0'",
        "at = 2, kind = 'crash', node = 'router0', reported = false",
    ] {
        let servers = servers_for(fault);
        let outcome = Cluster { clients: 2, duration: 30, servers, ..SHORT }.run(&[fault]);
        assert_eq!((outcome.evictions(), outcome.report.app_errors), (vec![], 0), "{fault}");
    }
}

/// The seconds from the death of `client0` to its eviction, which the other client is waiting for.
fn time_to_evict(outcome: &Outcome, reason: &str) -> f64 {
    assert_eq!(outcome.evictions(), [("client0", reason)]);
    let crashes = outcome.times(|what| matches!(what, What::Crashed(_)));
    outcome.report.evictions[0].at - crashes.last().unwrap()
}

#[test]
fn a_dead_holder_goes_within_25_s_whatever_at_min_is_and_whatever_went_before() {
    const DEATH: &str =
        "at = 700, kind = 'crash', node = 'client0', when = 'holding-lock', reported = false";
    let cluster = || Cluster { clients: 2, pace: "interval = 1", duration: 760, ..SHORT };
    let patient = Cluster { options: "'ptlrpc ldlm_enqueue_min=15 at_min=40'", ..cluster() };
    for outcome in [
        cluster().run(&[DEATH]),
        patient.run(&[DEATH]),
        cluster().run(&[LOST_AST, "at = 3, for = 600, kind = 'quiesce'", DEATH]),
        cluster().run(&["at = 699, kind = 'crash', node = 'router0', reported = false", DEATH]),
    ] {
        assert_between(15.0, time_to_evict(&outcome, "lock-callback-timeout"), 20.0);
    }
}

#[test]
fn a_holder_that_is_reported_dead_or_has_rebooted_goes_at_once() {
    let slow = || Cluster { clients: 2, options: "", pace: "interval = 1", ..SHORT };
    let death = "at = 5, kind = 'crash', node = 'client0', when = 'holding-lock'";
    assert_between(0.0, time_to_evict(&slow().run(&[death]), "node-down"), 1.0);
    for routers in [0, 2] {
        let outcome =
            Cluster { routers, nets: None, ..slow() }.run(&[&format!("{death}, for = 10")]);
        assert_between(9.0, time_to_evict(&outcome, "node-down"), 11.0);
    }
}
