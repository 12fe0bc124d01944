// SPDX-License-Identifier: GPL-2.0

//! The files that administrators and their monitoring read.

use super::bench::{drop_rule, get, has_logged, set, Bench, Objects, OBJECT};
use libcfs::{error::code::ENOENT, time::seconds};

/// `text` with each number as `N`, and each run of spaces within a line as one.
fn shape(text: &str) -> String {
    let mut shape = String::new();
    for c in text.chars().map(|c| if c.is_ascii_digit() { '0' } else { c }) {
        let is_indent = shape.trim_end_matches(' ').ends_with('\n');
        if !(shape.ends_with(c) && (c == '0' || (c == ' ' && !is_indent))) {
            shape.push(c);
        }
    }
    shape.replace('0', "N")
}

#[test]
fn an_import_tells_of_a_timeout_and_an_eviction_in_lustres_words_and_formats() {
    let bench = Bench::new();
    let (server, client) = (bench.server(&[]), bench.client(1, &[]));
    drop_rule(&server, "add 0 opcode=LDLM_ENQUEUE count=1");
    client.read(0, 1);
    let evict = |who: &str| set(&server, "obdfilter.lustre-OST0000.evict_client", who);
    assert_eq!((evict("nid:10.16.2.2@tcp"), evict("somebody")), (Err(ENOENT), Err(ENOENT)));
    evict(&get(&client.0, "osc.a-osc.uuid")).unwrap();
    client.sync().unwrap();
    client.write(0, 1, 1);
    client.sync().unwrap();

    let log: Vec<_> = client.0.take_log().into_iter().map(|(_, line)| shape(&line)).collect();
    for line in [
        "Lustre: a-osc: Request sent has timed out for slow reply",
        "Lustre: a-osc: Connection to lustre-OSTN (at N.N.N.N@tcp) was lost; in progress operations",
        "Lustre: a-osc: Connection restored to lustre-OSTN (at N.N.N.N@tcp)",
        "LustreError: a-osc: operation OST_SYNC to node N.N.N.N@tcp failed: rc = -N",
        "LustreError: a-osc: This client was evicted by lustre-OSTN; in progress operations",
    ] {
        assert!(log.iter().any(|logged| logged.starts_with(line)), "{line} in {log:#?}");
    }
    assert!(has_logged(&server, "at administrative request"));

    let states = [
        "CONNECTING",
        "FULL",
        "DISCONN",
        "CONNECTING",
        "FULL",
        "DISCONN",
        "CONNECTING",
        "EVICTED",
        "FULL",
    ];
    let history = states.map(|state| format!("\n - [ N, {state} ]")).concat();
    assert_eq!(
        shape(&get(&client.0, "osc.a-osc.state")),
        format!("current_state: FULL\nstate_history:{history}")
    );

    let estimate = ": cur N worst N (at N, Ns ago) N N N N";
    let timeouts = format!(
        "last reply : N, Ns ago\nnetwork {estimate} \nportal N {estimate} \nportal N {estimate}"
    );
    assert_eq!(shape(&get(&client.0, "osc.a-osc.timeouts")), timeouts);
    assert_eq!(shape(&get(&server, "ost.OSS.ost_io.timeouts")), format!(" service {estimate}"));

    let import = get(&client.0, "osc.a-osc.import");
    for lines in [
        "import:\n    name: a-osc\n    target: lustre-OST0000_UUID\n    state: FULL\n    connect_flags: [ server_lock, version,",
        "    import_flags: [ IMPF_REPLAYABLE, IMPF_PINGABLE, IMPF_CONNECT_TRIED ]\n",
        "       failover_nids: [ \"10.16.0.1@tcp\" ]\n",
        "          \"10.16.0.1@tcp\": { connects: 3, replied: 3, uptodate: uptodate, sec_ago: 0 }\n",
        "       inflight: 0\n       unregistering: 0\n       timeouts: 1\n",
        "    service_estimates:\n       services: 5 sec\n       network: 5 sec\n",
    ] {
        assert!(import.contains(lines), "{lines} in {import}");
    }

    let times =
        "snapshot_time N.N secs.nsecs\nstart_time N.N secs.nsecs\nelapsed_time N.N secs.nsecs";
    let counters = "req_waittime N samples [usecs] N N N N\nreq_active N samples [reqs] N N N N";
    let stats = format!("{times}\n{counters}\nost_write N samples [usecs] N N N N");
    assert_eq!(shape(&get(&server, "ost.OSS.ost_io.stats")), stats);
    assert!(get(&client.0, "osc.a-osc.stats")
        .contains("\nost_write                 1 samples [usecs] "));
    set(&client.0, "osc.a-osc.stats", "clear").unwrap();
    assert_eq!(shape(&get(&client.0, "osc.a-osc.stats")), times);
}

#[test]
fn health_check_fails_while_a_request_is_stuck_and_once_a_store_has_failed() {
    let bench = Bench::new();
    let (server, client) = (bench.durable_server(&["ptlrpc at_max=10"]), bench.client(1, &[]));
    server.drive().set_sync_time(seconds(100));
    client.write(0, 1, 1);
    let syncing = client.start(|it| async move { it.sync(OBJECT).await.unwrap() });
    for (wait, health) in [(29, "healthy"), (2, "NOT HEALTHY"), (400, "healthy")] {
        bench.pass(wait);
        assert_eq!(get(&server, "health_check"), health);
    }
    client.0.enter(|| drop(syncing));
    server.drive().fail_after(Some(0));
    client.write(0, 1, 2);
    assert!(client.sync().is_err());
    assert_eq!(
        get(&server, "health_check"),
        "device lustre-OST0000 reported unhealthy\nNOT HEALTHY"
    );
}
