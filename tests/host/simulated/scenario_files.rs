// SPDX-License-Identifier: GPL-2.0

//! Scenario and modprobe files, as people save them and as they get them wrong.

use lustre_lab::{scenario::Scenario, topology::Role};
use std::fs;

const SCENARIO: &str = "duration = 60
[clients]
count = 2
conf = \"site.conf\"
[servers]
count = 1
[[fault]]
at = 1
kind = \"crash\"
node = \"client1\"
";
const CONF: &str =
    "# Résumé\noptions ptlrpc at_max=400 \\\n  at_min=40\noptions mlx5_core prof_sel=2\n";

/// The clients' options, or the complaint.
fn load(scenario: &[u8], conf: &[u8]) -> Result<String, String> {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("site.conf"), conf).unwrap();
    fs::write(directory.path().join("test.toml"), scenario).unwrap();
    let without_directory =
        |text: String| text.replace(&format!("{}/", directory.path().display()), "");
    let scenario = Scenario::load(&directory.path().join("test.toml"))
        .map_err(|it| without_directory(it.to_string()))?;
    let options = scenario.topology.group(Role::Client).options.iter();
    Ok(without_directory(
        options.map(|it| format!("{}={} ", it.name, it.value)).chain(scenario.warnings).collect(),
    ))
}

#[test]
fn files_mean_the_same_however_they_were_saved() {
    type Form<'a> = &'a dyn Fn(&str) -> Vec<u8>;
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let forms: [Form<'_>; 8] = [
        &|text| text.into(),
        &|text| text.replace('\n', "\r\n").into(),
        &|text| text.replace('\n', "\r").into(),
        &|text| text.replace('\n', " \t\n ").into(),
        &|text| {
            text.replace("crash", "Crash")
                .replace("options ptlrpc at_max", "Options PTLRPC at-max")
                .into()
        },
        &|text| format!("\u{feff}{text}").into(),
        &|text| utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        &|text| utf16(text, u16::to_be_bytes),
    ];
    for form in forms {
        assert_eq!(load(&form(SCENARIO), &form(CONF)).unwrap(), "at_max=400 at_min=40 ");
    }
}

#[test]
fn a_mistake_in_a_scenario_is_named_with_its_line() {
    for (from, to, expected) in [
        ("duration = 60", "duration = -1", "test.toml:1: `duration` is 0 to"),
        ("duration = 60", "duration = nan", "test.toml:1: `duration` is 0 to"),
        ("count = 2", "cuont = 2", "test.toml:3: unknown field `cuont`"),
        ("count = 2", "count = 0", "test.toml:3: the count of clients is 1 to"),
        ("count = 2", "count = 2\nnet = 'tcp1'", "test.toml:6: clients on tcp1 need [routers]"),
        (
            "count = 2",
            "count = 2\noptions = ['ptlrpc at_mx=1']",
            "test.toml:4: ptlrpc has no parameter \"at_mx\"",
        ),
        ("count = 2", "count = 2\nset = ['timeout']", "test.toml:4: \"timeout\" is not NAME=VALUE"),
        ("site.conf", "gone.conf", "test.toml:4: gone.conf: No such file"),
        ("at = 1", "at = 61", "test.toml:8: `at` is after the end"),
        ("at = 1", "at = 1\nrate = 0.5", "test.toml:9: a crash takes no `rate`"),
        ("crash", "fire", "test.toml:9: fault \"fire\": this version has"),
        ("client1", "client[0-2]", "test.toml:10: node \"client[0-2]\": the count of clients is 2"),
    ] {
        let complaint = load(SCENARIO.replace(from, to).as_bytes(), CONF.as_bytes()).unwrap_err();
        assert!(complaint.starts_with(expected), "{complaint}");
    }
}

#[test]
fn what_real_lustre_cannot_do_is_named_with_the_line_that_asks_for_it() {
    let mix = "duration = 60
        clients = { count = 2, stack = 'Lustre' }
        servers = { count = 1, stack = 'lustre' }
        program = { node = 'client0', run = 'true' }
        fault = [{ at = 1, kind = 'crash', node = 'client1' }]";
    load(mix.as_bytes(), b"").unwrap();
    for (from, to, expected) in [
        ("'Lustre'", "'c'", "test.toml:2: `stack` is"),
        ("stack", "net = 'gni', stack", "test.toml:3: real Lustre cannot join"),
        ("1, stack", "1, store = 'memory', stack", "test.toml:3: the servers of real Lustre"),
        ("program =", "#", "test.toml:3: clients or servers of real Lustre need a [program]"),
        ("60", "60\nworkload.kind = 'create'", "test.toml:4: a [workload] needs our modules"),
        ("'crash', node = 'client1'", "'drop', count = 1", "test.toml:3: a drop needs"),
        ("'crash'", "'slow', delay = 1", "test.toml:2: a slow needs"),
        ("'crash'", "'crash', when = 'holding-lock'", "test.toml:2: `when` needs"),
    ] {
        let complaint = load(mix.replace(from, to).as_bytes(), b"").unwrap_err();
        assert!(complaint.starts_with(expected), "{complaint}");
    }
}

#[test]
fn a_mistake_in_a_modprobe_file_is_named_with_its_line() {
    let with = |conf: &[u8]| load(SCENARIO.as_bytes(), conf);
    for (conf, expected) in [
        (
            &b"\noptions ptlrpc at_max=-1"[..],
            "site.conf:2: at_max=-1 is refused: expected 0 to 86400",
        ),
        (b"options ptlrpc at_max = 1", "site.conf:1: \"at_max\": expected MODULE NAME=VALUE"),
        (b"option ptlrpc at_max=1", "site.conf:1: \"option\" is no command"),
        (b"options lnet routes=\"tcp1 1", "site.conf:1: a closing quote is missing"),
        (b"\n\n# R\xe9sum\xe9", "test.toml:4: site.conf:3: this is not UTF-8"),
    ] {
        let complaint = with(conf).unwrap_err();
        assert!(complaint.starts_with(expected), "{complaint}");
    }
    assert_eq!(
        with(b"options lnet novel=1").unwrap(),
        "site.conf:1: lnet has no parameter \"novel\"; it is ignored"
    );
}

#[test]
fn a_conf_may_be_a_directory() {
    let scenario = SCENARIO.replace("site.conf", ".");
    assert_eq!(load(scenario.as_bytes(), CONF.as_bytes()).unwrap(), "at_max=400 at_min=40 ");
}
