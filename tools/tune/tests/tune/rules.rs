// SPDX-License-Identifier: GPL-2.0

//! Each rule, kept and broken.

use super::site::{findings, Site, FILES};
use serde_json::json;

#[test]
fn the_advised_values_pass_and_give_the_known_times() {
    let result = Site::advised().check();
    assert_eq!(result["passed"], true);
    assert_eq!(
        findings(&result, "warning"),
        ["client.conf:6 ping-timeout: set router_ping_timeout=60"]
    );
    let expected = json!({
        "router_dead_interface": 110,
        "client_dead_router": 110, "client_dead_interface": 220, "client_revived_router": 60,
        "server_dead_router": 45, "server_dead_interface": 155, "server_revived_router": 35,
        "dead_lock_holder": 260, "silent_client": 150, "io_delay": 800,
    });
    assert_eq!(result["worst_case"], expected);
}

/// A role, a setting of its, another value, and the first error that follows.
const BREACHES: &str = "
client ldlm_enqueue_min=260 259 client.conf:4 enqueue-min: set ldlm_enqueue_min=260
server ldlm_enqueue_min=260 100 server.conf:4 enqueue-min: set ldlm_enqueue_min=260
server at_min=40 41 client.conf:4 enqueue-min: set ldlm_enqueue_min=263
client at_min=40 150 client.conf:4 enqueue-min: set ldlm_enqueue_min=600
client ldlm_enqueue_min=260 300 client.conf:4 enqueue-min-match: set ldlm_enqueue_min=260
server ldlm_enqueue_min=260 300 client.conf:4 enqueue-min-match: set ldlm_enqueue_min=300
server at_max=400 39 server.conf:3 at-order: set at_max=400
router live_router_check_interval=60 35 router.conf:3 router-pings: set live_router_check_interval=60
router dead_router_check_interval=60 61 router.conf:4 router-pings: set dead_router_check_interval=60
router router_ping_timeout=50 10 router.conf:5 router-pings: set router_ping_timeout=50
client router_ping_timeout=50 70 router.conf:5 router-pings: set router_ping_timeout=70
server live_router_check_interval=35 90 router.conf:3 router-pings: set live_router_check_interval=90
client dead_router_check_interval=60 0 client.conf:5 pinger-on: set dead_router_check_interval=60
client avoid_asym_router_failure=1 0 client.conf:6 asymmetric-routes: set avoid_asym_router_failure=1
server avoid_asym_router_failure=1 0 server.conf:6 asymmetric-routes: set avoid_asym_router_failure=1
client peer_health=0 1 client.conf:7 peer-health-off: set peer_health=0
server peer_timeout=0 180 server.conf:7 peer-health-off: set peer_timeout=0
router peer_health=1 0 router.conf:6 peer-health-on: set peer_health=1
router peer_timeout=40 0 router.conf:7 router-peer-timeout: set peer_timeout=40
server keepalive=30 20 router.conf:7 router-peer-timeout: set peer_timeout=30
";

/// The same for a warning.
const DEPARTURES: &str = "
client at_min=40 5 client.conf:3 at-min: set at_min=40
server at_max=400 600 server.conf:3 at-max: set at_max=400
server at_max=400 0 server.conf:3 at-max: set at_max=400
server at_max=400 300 client.conf:3 at-match: set at_max=300
server router_ping_timeout=10 9 server.conf:6 ping-timeout: set router_ping_timeout=10
server dead_router_check_interval=35 60 server.conf:5 server-pings: set dead_router_check_interval=35
router timeout=10 50 router.conf:7 o2ib-timers: set timeout=10
";

fn cases(table: &str) -> impl Iterator<Item = (Site, String)> + '_ {
    table.trim().lines().map(|row| {
        let [role, setting, value, finding] = row.splitn(4, ' ').collect::<Vec<_>>()[..] else {
            panic!("{row}")
        };
        let name = setting.split('=').next().unwrap();
        (Site::with(role, setting, &format!("{name}={value}")), finding.into())
    })
}

#[test]
fn each_broken_rule_is_caught_and_corrected() {
    for (site, expected) in cases(BREACHES) {
        let result = site.check();
        assert_eq!(findings(&result, "error").first(), Some(&expected));
        assert_eq!(result["passed"], false);
        assert_eq!(site.check_corrected()["passed"], true, "{expected}");
    }
}

#[test]
fn general_advice_is_only_a_warning() {
    for (site, expected) in cases(DEPARTURES) {
        let result = site.check();
        assert!(findings(&result, "warning").contains(&expected), "{expected} in {result}");
        assert_eq!(result["passed"], true);
    }
    let eager = Site::with("client", "interval=60 dead", "interval=5 dead").check();
    assert_eq!(findings(&eager, "client-pings").len(), 1);
}

#[test]
fn a_driver_without_any_line_is_known_from_the_other_nodes() {
    let router = Site::with("router", "options kgnilnd peer_health=1", "");
    assert_eq!(
        findings(&router.check(), "error"),
        ["router.conf:null peer-health-on: add `options kgnilnd peer_health=1`"]
    );
    let server = Site::with("server", "options ko2iblnd", "# options ko2iblnd");
    assert_eq!(
        findings(&server.check(), "error"),
        [
            "router.conf:7 router-peer-timeout: set peer_timeout=150",
            "server.conf:null peer-health-off: add `options ko2iblnd peer_timeout=0`"
        ]
    );
    assert_eq!([router, server].map(|it| it.check_corrected()["passed"] == true), [true; 2]);
}

#[test]
fn only_the_drivers_in_networks_and_the_roles_that_exist_are_checked() {
    let site =
        Site::with("server", "peer_timeout=0", "\noptions lnet networks=tcp1(eth0) routes=x");
    let result = site.run("--client @client.conf --server @server.conf").unwrap();
    assert_eq!(result["nets"], json!({"client": ["gni"], "server": ["tcp"]}));
    assert_eq!(result["passed"], true);
    assert_eq!(findings(&result, "no-router").len(), 1);
    assert_eq!(result["worst_case"].get("client_dead_router"), None);
}

#[test]
fn the_quiescent_time_feeds_the_formula() {
    for (quiescent, least) in [("140", 260), ("0", 160), ("140.2", 261), ("600", 720)] {
        let result = Site::advised().run(&format!("{FILES} --quiescent {quiescent}")).unwrap();
        assert_eq!(result["least_ldlm_enqueue_min"], least);
        assert_eq!(result["passed"], least <= 260);
    }
    for bad in ["-1", "nan", "1e9", "140 --log x"] {
        assert!(Site::advised().run(&format!("{FILES} --quiescent {bad}")).is_err());
    }
}

#[test]
fn our_own_protections_are_accepted_but_excuse_nothing() {
    let ours = "outage_grace=900\noptions lnet fast_failover=1";
    let site = Site::with("server", "min=260", &format!("min=260 {ours}"));
    assert_eq!(site.check(), Site::advised().check());
    let site = Site::with("server", "min=260", &format!("min=15 {ours}"));
    assert_eq!(findings(&site.check(), "enqueue-min").len(), 1);
}
