// SPDX-License-Identifier: GPL-2.0

//! `lustre-lab sweep`.

use super::lab::assert_between;
use clap::{Args, Command, FromArgMatches};
use lustre_lab::{
    page,
    scenario::{Scenario, ScenarioError},
    sweep::{Arguments, Onset, Sweep},
};
use std::fs;

/// A client is cut off for 20 s, and the ping evictor strikes 60 s after it was last heard.
const SCENARIO: &str = "duration = 70
    clients = { count = 2, set = ['timeout=40'] }
    servers = { count = 1, set = ['timeout=40'] }
    workload = { kind = 'private-write', interval = 2 }
    fault = [{ at = 5, kind = 'partition', node = 'client0', for = 20 }]
    expect = { evictions = 0 }";

/// The result and its page.
fn sweep(arguments: &str) -> anyhow::Result<(Sweep, String)> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, SCENARIO)?;
    let words = ["sweep", file.path().to_str().unwrap()].into_iter().chain(arguments.split(' '));
    let matches = Arguments::augment_args(Command::new("sweep")).try_get_matches_from(words)?;
    let scenario = Scenario::load(file.path())?;
    let sweep = Arguments::from_arg_matches(&matches)?.run(&scenario)?;
    let page = page::of_sweep(file.path(), &scenario, &sweep);
    Ok((sweep, page))
}

#[test]
fn a_partition_evicts_once_it_nears_the_ping_evictors_limit() {
    let (sweep, page) = sweep("--fault 1 --values 10-90/40 --refine").unwrap();
    let [Onset { safe, evicting }] = sweep.onsets[..] else { panic!("{sweep}") };
    assert_eq!(evicting, safe + 1);
    // The client needs some seconds to reconnect.
    assert_between(45.0, evicting.into(), 61.0);
    assert!(sweep.passed, "[expect] does not apply");
    assert!(page.contains(&format!("from {safe} to {evicting}.")));
    assert_eq!(page.matches("<svg").count(), 3);
}

#[test]
fn a_swept_parameter_overrides_the_scenarios_own_setting() {
    let (sweep, _) = sweep("--parameter obd_timeout --values 40,8").unwrap();
    assert_eq!(sweep.onsets, [Onset { safe: 40, evicting: 8 }]);
    let json = serde_json::to_value(&sweep).unwrap();
    assert_eq!(json["runs"][0]["evictions"][0]["client"], "client0");
}

#[test]
fn a_bad_sweep_is_refused_with_its_cause() {
    for (arguments, expected) in [
        ("--fault 2 --values 1", "there are 1"),
        ("--fault 0 --values 1", "count from 1"),
        ("--parameter at_mx --values 1", "no module has it"),
        ("--parameter timeout --values 1", "say which of ko2iblnd.timeout, "),
        ("--parameter keepalive --values 1", "say which of "),
        ("--parameter routes --values 1", "not a number"),
        ("--parameter at_min --on routers --values 1", "has no routers"),
        ("--parameter ldlm-enqueue-min --values 0,5", "expected 1 to 86400"),
        ("--fault 1 --values 9-3", "a range rises"),
        ("--fault 1 --values 1-9/0", "a step above 0"),
        ("--fault 1 --values 1.5", "no whole number"),
        ("--fault 1 --values 0-9999999", "more than 1000"),
    ] {
        let error = sweep(arguments).err().unwrap();
        assert!(error.to_string().contains(expected), "{error}");
        assert!(error.is::<ScenarioError>() || error.is::<clap::Error>());
    }
}
