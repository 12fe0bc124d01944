// SPDX-License-Identifier: GPL-2.0

//! The quiescent time in console logs.

use super::site::{findings, Site, FILES};
use serde_json::Value;

const START: &str = "LNet: Quiesce start: hardware quiesce";
const COMPLETE: &str = "LNet: Quiesce complete: hardware quiesce";
const RESTORED: &str =
    "Lustre: fs-OST0001-osc: Connection restored to\nfs-OST0001 (at 10.0.0.1@o2ib)";

fn run(lines: &[(&str, &str)]) -> Result<Value, String> {
    let site = Site::advised();
    let lines: Vec<_> = lines.iter().map(|(stamp, text)| format!("{stamp} {text}")).collect();
    site.write("log", lines.join("\r\n"));
    site.run(&format!("{FILES} --log @log"))
}

#[track_caller]
fn seconds(lines: &[(&str, &str)]) -> Value {
    run(lines).unwrap()["quiescent"]["seconds"].clone()
}

#[test]
fn two_quiesces_and_the_reconnects_after_them_are_one_outage() {
    let result = run(&[
        ("10:00:00.1-05:00 n0", RESTORED),
        ("10:00:51.4-05:00 n0", START),
        ("10:01:06.4-05:00 n0", COMPLETE),
        ("10:01:13.4-05:00 n0", START),
        ("10:01:23.4-05:00 n0", COMPLETE),
        ("", "a line of no interest"),
        ("10:02:24.9-05:00 n0", RESTORED),
        ("10:03:05.3-05:00 n0", RESTORED),
        ("13:00:00.0-05:00 n0", RESTORED),
    ]);
    let result = result.unwrap();
    assert_eq!(result["quiescent"]["seconds"], 134);
    assert_eq!(result["least_ldlm_enqueue_min"], 254);
}

#[test]
fn every_form_of_time_is_read_across_midnight() {
    for (start, end) in [
        ("23:59:00 n0", "00:01:14 n0"),
        ("[  950.100000]", "[ 1084.100000]"),
        ("<4>[950.1]", "<6>[1084.1]"),
        ("kern  :warn  : [950.1]", "kern  :info  : [1084.1]"),
        ("[950.1] n0 kernel:", "[1084.1] n0 kernel:"),
        ("[Thu Dec 31 23:59:00 2026]", "[Fri Jan  1 00:01:14 2027]"),
        ("Feb 28 23:59:00 n0 kernel: [1.0]", "Mar  1 00:01:14 n0 kernel: [135.0]"),
        ("Feb 29 23:59:00.5 n0 kernel:", "Mar 01 00:01:14.5 n0 kernel:"),
        ("2028-02-29T23:59:00,000000+01:00", "2028-03-01T00:01:14,000000+01:00"),
        ("2026-10-25T02:59:00+0200 n0 kernel:", "2026-10-25T02:01:14+0100 n0 kernel:"),
        ("<6>1 2026-12-31T23:59:00Z n0 kernel - -", "<6>1 2027-01-01T00:01:14Z n0 kernel - -"),
        ("Thu 2026-04-30 23:59:00 UTC n0 kernel:", "Fri 2026-05-01 00:01:14 UTC n0 kernel:"),
        ("1790000000.25 n0 kernel:", "1790000134.25 n0 kernel:"),
    ] {
        assert_eq!(seconds(&[(start, START), (end, RESTORED)]), 134, "{start}");
    }
    let json = |time| format!(r#"{{"__REALTIME_TIMESTAMP":"{time}000000","MESSAGE":"#);
    let lines = [(&*json(1), r#""Quiesce start"}"#), (&*json(135), r#""Connection restored"}"#)];
    assert_eq!(seconds(&lines), 134);
}

#[test]
fn colours_and_odd_spaces_hide_no_line() {
    let start = ("\x1b[32m[1.0]\x1b[0m", "LNet: Quiesce\u{a0}start");
    assert_eq!(seconds(&[start, ("[8.0]", "Connection  restored")]), 7);
}

#[test]
fn the_longest_outage_of_any_node_counts() {
    let lines = [
        ("10:00:00 n0", START),
        ("10:00:00 n1", START),
        ("10:01:00 n0", RESTORED),
        ("10:01:30 n1", RESTORED),
        ("10:04:00 server", RESTORED),
        ("10:05:00 n0", START),
        ("10:05:20 n0", RESTORED),
    ];
    assert_eq!(seconds(&lines), 90);
    let rebooted = [("[500]", START), ("[520]", RESTORED), ("[9]", RESTORED), ("[600]", RESTORED)];
    assert_eq!(seconds(&rebooted), 20);
}

#[test]
fn a_log_that_tells_too_little_says_so() {
    for (line, expected) in [
        (("10:00:00", RESTORED), "log: no line says \"Quiesce start\""),
        (("10:00:00", START), "log:1: this quiesce never ends"),
        (("", START), "log:1: expected a time"),
        (("[  +0.000012]", START), "log:1: expected a time"),
        (("25:00:00", START), "log:1: expected a time"),
    ] {
        let complaint = run(&[line]).unwrap_err();
        assert!(complaint.starts_with(expected), "{complaint}");
    }
    let unfinished = run(&[("[1]", START), ("[16]", COMPLETE)]).unwrap();
    assert_eq!(findings(&unfinished, "short-log").len(), 1);
}
