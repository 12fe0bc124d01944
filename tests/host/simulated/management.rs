// SPDX-License-Identifier: GPL-2.0

//! A management target and its clients.

use super::bench::{drop_rule, get, has_logged, set, Bench, SERVER};
use libcfs::{
    error::{code::*, Result},
    host::Machine,
    time::{now, seconds},
};

const PARTNER: &str = "10.16.0.2@tcp";
const DEFAULTS: &str = "stripe_count 1\nstripe_size 1048576";

fn server(bench: &Bench) -> Machine {
    let server = bench.machine(&["10.16.0.1"], &[], "mgs");
    set(&server, "mgs.start", &format!("work work-MDT0000 {SERVER}")).unwrap();
    server
}

fn client(bench: &Bench) -> Machine {
    bench.machine(&["10.16.2.1"], &[], "mgc")
}

fn query(client: &Machine, source: &str) -> Result<String> {
    set(client, "mgc.query", source).map(|()| get(client, "mgc.query"))
}

#[test]
fn a_client_learns_the_targets_in_order_from_a_log_of_many_chunks_despite_losses() {
    let bench = Bench::new();
    let (server, client) = (server(&bench), client(&bench));
    let line = |index: u32| format!("10.1.0.{index}@tcp,{index}@gni:{PARTNER}");
    for index in (0..200).rev() {
        let target = format!("work-OST{index:04x} {}", line(index));
        set(&server, "mgs.work-MGS.add_target", &target).unwrap();
    }
    set(&server, "mgs.work-MGS.stripe_count", "3").unwrap();
    set(&server, "mgs.work-MGS.stripe_size_kb", "128").unwrap();
    drop_rule(&server, "add 1 opcode=LLOG_ORIGIN_HANDLE_NEXT_BLOCK message=reply count=1");
    let mut expected = format!("stripe_count 3\nstripe_size 131072\nwork-MDT0000 0 {SERVER}");
    for index in 0..200 {
        expected += &format!("\nwork-OST{index:04x} {index} {}", line(index));
    }
    assert_eq!(query(&client, &format!("{SERVER}:/work")), Ok(expected));
    assert_eq!(get(&server, "mgs.work-MGS.num_exports"), "0");
}

#[test]
fn a_client_goes_past_a_silent_node_and_one_without_the_target() {
    let bench = Bench::new();
    let (_server, client) = (server(&bench), client(&bench));
    let _partner = bench.machine(&["10.16.0.2"], &[], "mgs");
    let found = query(&client, &format!("10.16.0.9@tcp:{PARTNER}:{SERVER}:/work"));
    assert_eq!(found, Ok(format!("{DEFAULTS}\nwork-MDT0000 0 {SERVER}")));
}

#[test]
fn a_wrong_name_or_a_dead_server_is_reported_in_time() {
    let bench = Bench::new();
    let (server, client) = (server(&bench), client(&bench));
    set(&server, "mgs.start", "empty").unwrap();
    for (source, error, cause, limit) in [
        ("10.16.0.1:/other", ENOENT, "knows none of that name", 1),
        ("10.16.0.1:/empty", ENODEV, "no metadata target", 1),
        ("10.16.0.1:/much-too-long", EINVAL, "1 to 8 letters", 0),
        ("10.16.0.1", EINVAL, "expected NID", 0),
        ("10.16.0.9:/work", ETIMEDOUT, "no management target has answered", 30),
        ("9@gni:/work", ETIMEDOUT, "no management target has answered", 30),
    ] {
        let started = now();
        assert_eq!(query(&client, source), Err(error), "{source}");
        assert!(now() - started <= seconds(limit) && has_logged(&client, cause), "{source}");
    }
    set(&server, "mgs.stop", "empty").unwrap();
    assert_eq!(query(&client, "10.16.0.1:/empty"), Err(ENOENT));
    assert!(query(&client, "10.16.0.1:/work").is_ok());
    client.rmmod("mgc").unwrap();
    server.rmmod("mgs").unwrap();
}

#[test]
fn a_list_with_a_bad_target_adds_none() {
    let bench = Bench::new();
    let (server, client) = (server(&bench), client(&bench));
    for (bad, error) in [
        ("work-OST0001", EINVAL),
        ("work-OST1 1@gni", EINVAL),
        ("work-OSTffff 1@gni", EINVAL),
        ("home-OST0001 1@gni", EINVAL),
        ("work-OST0001 1@gni:", EINVAL),
        ("work-OST0000 1@gni", EEXIST),
    ] {
        let list = format!("work-OST0000 {SERVER} {bad}");
        assert_eq!(set(&server, "mgs.work-MGS.add_target", &list), Err(error), "{bad}");
    }
    assert_eq!(set(&server, "mgs.work-MGS.stripe_size_kb", "100"), Err(EINVAL));
    assert_eq!(set(&server, "mgs.start", "work"), Err(EEXIST));
    assert_eq!(get(&server, "mgs.work-MGS.targets"), format!("work-MDT0000 {SERVER}"));
    let found = query(&client, &format!("{SERVER}:/work"));
    assert_eq!(found, Ok(format!("{DEFAULTS}\nwork-MDT0000 0 {SERVER}")));
}
