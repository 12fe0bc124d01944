// SPDX-License-Identifier: GPL-2.0

//! Whole clusters under faults, mostly with default parameters.

use super::lab::{assert_between, servers_for, Cluster};
use lustre_lab::event::What;
use ptlrpc::wire::Opcode;

const LOST_AST: &str =
    "at = 10, kind = 'drop', opcode = 'LDLM_BL_CALLBACK', message = 'request', count = 1";
const IDLE: Cluster = Cluster { workload: "idle", duration: 1200, ..Cluster::USUAL };

fn dropped(what: &What) -> bool {
    matches!(what, What::Dropped { .. })
}

#[test]
fn a_lost_ast_is_resent_after_the_rpc_timeout() {
    let outcome = Cluster::USUAL.run(&[LOST_AST]);
    let resent = outcome.times(|what| matches!(what, What::AstResent { .. }));
    assert_between(15.9, resent[0] - outcome.times(dropped)[0], 16.1);
    assert_eq!((outcome.evictions(), outcome.report.app_errors), (vec![], 0));
}

#[test]
fn without_ldlm_resend_a_lost_ast_ends_in_an_eviction_and_an_error() {
    for options in ["'ptlrpc ldlm_resend=0'", "'ldlm ldlm_resend=0'"] {
        let outcome = Cluster { options, ..Cluster::USUAL }.run(&[LOST_AST]);
        assert_eq!(outcome.evictions()[0].1, "lock-callback-timeout");
        assert_between(99.9, outcome.report.evictions[0].at - outcome.times(dropped)[0], 100.1);
        assert_eq!((outcome.evictions().len(), outcome.report.app_errors), (1, 1));
    }
}

#[test]
fn losing_any_message_three_times_costs_nothing_but_time() {
    let reconnect = "at = 10, kind = 'drop', opcode = 'OST_SYNC', count = 1";
    let names = ["OST_READ", "OST_WRITE", "OST_CONNECT", "OST_SYNC", "OBD_PING"];
    let is_sent = |known: &&(Opcode, &str)| names.contains(&known.1) || known.1.starts_with("LDLM");
    for (opcode, name) in Opcode::ALL.iter().filter(is_sent) {
        for (message, options) in ["request", "reply"].into_iter().flat_map(|message| {
            ["", "'ptlrpc at_min=40 at_max=400 ldlm_enqueue_min=260'"]
                .map(|options| (message, options))
        }) {
            let fault = format!(
                "at = 10, kind = 'drop', opcode = '{name}', message = '{message}', count = 3"
            );
            let outcome = match *opcode {
                Opcode::OBD_PING => Cluster { options, ..IDLE }.run(&[&fault]),
                Opcode::OST_CONNECT => {
                    Cluster { options, ..Cluster::USUAL }.run(&[&fault, reconnect])
                }
                Opcode::LDLM_GL_CALLBACK => {
                    Cluster { options, pace: "interval = 2, glimpse = true", ..Cluster::USUAL }
                        .run(&[&fault])
                }
                _ => Cluster { options, servers: servers_for(&fault), ..Cluster::USUAL }
                    .run(&[&fault]),
            };
            assert_eq!(
                (outcome.evictions(), outcome.report.app_errors),
                (vec![], 0),
                "{fault} {options}"
            );
        }
    }
}

#[test]
fn losing_any_message_three_times_costs_the_create_workload_nothing_but_time() {
    let names = "MDS_REINT MDS_CLOSE MDS_READPAGE MDS_SYNC MDS_CONNECT OST_DESTROY LDLM_ENQUEUE \
                 LDLM_CANCEL LDLM_BL_CALLBACK";
    let reconnect = "at = 10, kind = 'drop', opcode = 'MDS_SYNC', count = 1";
    for (name, message) in names.split(' ').flat_map(|name| [(name, "request"), (name, "reply")]) {
        let fault =
            format!("at = 10, kind = 'drop', opcode = '{name}', message = '{message}', count = 3");
        let faults = [&*fault, reconnect];
        let cluster = Cluster { workload: "create", ..Cluster::USUAL };
        let outcome = cluster.run(&faults[..if name == "MDS_CONNECT" { 2 } else { 1 }]);
        assert_eq!((outcome.evictions(), outcome.report.app_errors), (vec![], 0), "{fault}");
    }
}

#[test]
fn a_metadata_target_fails_over_without_its_object_target_waiting_for_it() {
    let cluster =
        Cluster { workload: "create", servers: "count = 2", duration: 60, ..Cluster::USUAL };
    let outcome = cluster.run(&["at = 10, kind = 'crash', node = 'server0', failover = 3"]);
    assert_eq!((outcome.evictions(), outcome.report.app_errors), (vec![], 0));
    let recovered = outcome.times(|what| matches!(what, What::RecoveryOver { .. }));
    assert!(recovered.len() == 2 && recovered[1] < 30.0, "{recovered:?}");
}

#[test]
fn a_timeout_is_followed_by_a_reconnect_and_then_the_resend() {
    let cluster = Cluster { clients: 1, workload: "private-write", ..Cluster::USUAL };
    let outcome = cluster
        .run(&["at = 10, kind = 'drop', opcode = 'OST_WRITE', message = 'reply', count = 1"]);
    let story =
        outcome.history.iter().skip_while(|event| !dropped(&event.what)).filter_map(|event| {
            match event.what {
                What::RpcTimeout { waited, .. } => Some(format!("timeout after {waited}")),
                What::ImportConnected { .. } => Some("reconnect".into()),
                What::WriteApplied { .. } => Some("stored".into()),
                What::SyncEnd { status } => Some(format!("sync {status}")),
                _ => None,
            }
        });
    // It was stored before its reply was lost, and is not stored again.
    assert_eq!(story.take(3).collect::<Vec<_>>(), ["timeout after 16", "reconnect", "sync 0"]);
}

#[test]
fn a_dead_lock_holder_is_evicted_at_ldlm_enqueue_min() {
    let cluster = Cluster { options: "'ptlrpc ldlm_enqueue_min=60'", ..Cluster::USUAL };
    let outcome =
        cluster.run(&["at = 10, kind = 'crash', node = 'client0', when = 'holding-lock'"]);
    assert_eq!(outcome.evictions(), [("client0", "lock-callback-timeout")]);
    assert_between(60.0, outcome.report.longest_stall, 60.1);
    assert_eq!(outcome.report.app_errors, 0);
}

#[test]
fn a_dead_idle_client_is_evicted_one_and_a_half_timeouts_after_its_last_ping() {
    let outcome = IDLE.run(&["at = 60, kind = 'crash', node = 'client0'"]);
    assert_eq!(outcome.evictions(), [("client0", "ping-timeout")]);
    assert_between(50.0 + 149.9, outcome.report.evictions[0].at, 50.0 + 151.0);
}

#[test]
fn nobody_is_evicted_while_nobody_is_heard_but_the_dead_are_afterwards() {
    let outage = "at = 60, for = 700, kind = 'partition', node = 'server0'";
    assert_eq!(IDLE.run(&[outage]).evictions(), []);
    let outcome = IDLE.run(&[outage, "at = 70, kind = 'crash', node = 'client1'"]);
    assert_eq!(outcome.evictions(), [("client1", "ping-timeout")]);
    assert_between(760.0 + 150.0, outcome.report.evictions[0].at, 760.0 + 150.0 + 70.0);
}

#[test]
fn a_client_that_was_cut_off_learns_of_its_eviction_and_its_writer_is_told() {
    let cluster = Cluster { workload: "private-write", ..Cluster::USUAL };
    let outcome = cluster.run(&["at = 10.5, for = 250, kind = 'partition', node = 'client0'"]);
    assert_eq!(outcome.evictions(), [("client0", "ping-timeout")]);
    assert_eq!(outcome.times(|what| matches!(what, What::DataDiscarded { pages: 2 })).len(), 1);
    let errors = outcome.times(|what| matches!(what, What::SyncEnd { status: -5 }));
    assert!(errors.len() == 1 && errors[0] > 260.0, "{errors:?}");
}

#[test]
fn a_dead_router_is_given_up_within_interval_plus_timeout_and_used_again_when_it_is_back() {
    let cluster = Cluster { routers: 2, options: "'lnet fast_failover=0'", ..Cluster::USUAL };
    let outcome = cluster.run(&["at = 10, for = 200, kind = 'crash', node = 'router0'"]);
    let changes = |wanted| {
        outcome.times(|what| matches!(what, What::Route { is_up, .. } if *is_up == wanted))
    };
    assert_eq!((changes(false).len(), changes(true).len()), (3, 3));
    changes(false).into_iter().for_each(|time| assert_between(10.0, time, 10.0 + 110.0));
    changes(true).into_iter().for_each(|time| assert_between(210.0, time, 210.0 + 61.0));
    assert_eq!((outcome.evictions(), outcome.report.app_errors), (vec![], 0));
}

#[test]
fn a_client_that_reboots_starts_afresh_and_its_old_self_is_evicted() {
    let cluster = Cluster { routers: 1, ..Cluster::USUAL };
    let outcome =
        cluster.run(&["at = 10, for = 5, kind = 'crash', node = 'client0', when = 'holding-lock'"]);
    // The stall ends with the reboot, and nobody waits for the callback timer.
    assert_between(3.0, outcome.report.longest_stall, 5.5);
    assert_eq!(outcome.evictions(), [("client0", "node-down")]);
}
