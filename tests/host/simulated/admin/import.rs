// SPDX-License-Identifier: GPL-2.0

//! `import` and `export`.

use super::*;

const SITE: &str = "\
# Réseau
net:
  - net type: tcp1
    local NI(s):
      - interfaces:
          0: eth1
        tunables:
          peer_credits: 16
route:
  - net: o2ib
    gateway: 10.32.0.[8-9]@tcp1
    hop: 2
routing:
  enable: 1
buffers:
  large: 33
";

fn fresh(bench: &Bench) -> Machine {
    node(bench, &["10.16.1.1", "10.32.1.1"], "stats reset")
}

fn import(machine: &Machine, option: &str, contents: impl AsRef<[u8]>) -> Result<String, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, contents).unwrap();
    attempt(machine, &format!("import {option} {}", file.path().display()))
}

fn outcome(contents: impl AsRef<[u8]>) -> String {
    let bench = Bench::new();
    let machine = fresh(&bench);
    assert_eq!(import(&machine, "--add", contents).unwrap(), "");
    run(&machine, "export --backup")
}

#[test]
fn what_export_prints_import_restores() {
    let expected = outcome(SITE);
    for line in ["peer_credits: 16", "gateway: 10.32.0.9@tcp1", "hop: 2", "enable: 1", "large: 33"]
    {
        assert!(expected.contains(line), "{line}");
    }
    let bench = Bench::new();
    let machine = fresh(&bench);
    import(&machine, "--add", SITE).unwrap();
    bench.pass(1);
    let full = run(&machine, "export");
    // What is there already is no mistake.
    import(&machine, "--add", &full).unwrap();
    drop(bench);
    assert_eq!(outcome(full), expected);
    assert_eq!(outcome(&expected), expected);
}

#[test]
fn files_are_read_as_people_save_them() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let windows = format!("\u{feff}{}", SITE.replace('\n', "\r\n"));
    let variants: [Vec<u8>; 8] = [
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(SITE, u16::to_le_bytes),
        windows.into(),
        SITE.chars().map(|latin1| latin1 as u8).collect(),
        SITE.replace('\n', " \t\n\n").replace(": ", " :   ").into(),
        SITE.to_uppercase().replace("ETH", "eth").into(),
        SITE.replace("route:", "---\nroute:").replace("enable: 1", "enable: Yes").into(),
    ];
    let expected = outcome(SITE);
    variants.iter().for_each(|variant| assert_eq!(outcome(variant), expected));
}

#[test]
fn a_file_with_a_mistake_changes_nothing() {
    let bench = Bench::new();
    let machine = fresh(&bench);
    let state = || run(&machine, "export --backup");
    let before = state();
    for (right, wrong, cause) in [
        ("hop: 2", "hop: two", "line 12: hop: \"two\" is not a valid number"),
        ("hop: 2", "net: o2ib1", "line 12: net is given twice"),
        ("    hop", "\thop", "line 12: it is indented with a tab"),
        ("0: eth1", "0: eth1\n          1: eth9", "line 3: tcp1: eth9 is missing"),
        ("route:", "global:\n  discovery: 2\nroute:", "line 10: discovery 2 is refused"),
        ("eth1", "eth9", "line 3: tcp1: eth9 is missing"),
        ("[8-9]@tcp1", "8@tcp[1-2]", "line 10: the gateway 10.32.0.8@tcp2 is not on a local net"),
        ("33", "3333333", "large 3333333 is refused; expected -1 to 1048576; nothing was changed"),
        (
            "large: 33",
            "large: -7\nglobal:\n  retry_count: 5\npeer:\n- primary nid: 10.32.0.8@tcp1",
            "large -7 is refused",
        ),
        (SITE, "tcp1: { gateway: 10.1.1.2@tcp }", "line 1: expected a section such as"),
    ] {
        let message = import(&machine, "--add", SITE.replace(right, wrong)).unwrap_err();
        assert!(message.contains(cause), "{message}");
        assert_eq!(state(), before, "{wrong}");
    }
    import(&machine, "--add", SITE).unwrap();
    let configured = state();
    assert!(import(&machine, "--del", SITE.replace("eth1", "eth0")).is_err());
    let sorted = |text: String| {
        let mut lines: Vec<_> = text.lines().map(String::from).collect();
        lines.sort();
        lines
    };
    assert_eq!(sorted(state()), sorted(configured));
    import(&machine, "--del", SITE).unwrap();
    assert_eq!(state(), before);
}

#[test]
fn ip2nets_takes_the_first_rule_that_matches() {
    let rule = |net, range| format!("- net-spec: {net}\n  ip-range:\n    0: {range}\n");
    let rules = [("tcp", "10.99.*.*"), ("tcp2", "10.[30-39].*.*"), ("tcp2", "10.16.*.*")];
    let nets = outcome(format!("ip2nets:\n{}", rules.map(|it| rule(it.0, it.1)).concat()));
    assert!(nets.contains("net type: tcp2\n") && nets.contains("0: eth1\n"));
    assert_eq!(nets.matches("net type").count(), 1);
}

#[test]
fn a_deletion_finds_the_rule_that_has_matched() {
    let rule = |range| format!("- net-spec: tcp2\n  ip-range:\n    0: {range}\n");
    let (bench, rules) =
        (Bench::new(), format!("ip2nets:\n{}{}", rule("10.9.*.*"), rule("10.32.*.*")));
    let machine = fresh(&bench);
    for (option, is_there) in [("--add", true), ("--del", false)] {
        import(&machine, option, &rules).unwrap();
        assert_eq!(run(&machine, "export --backup").contains("tcp2"), is_there);
    }
}

#[test]
fn what_has_no_effect_is_pointed_out_and_the_rest_applied() {
    let bench = Bench::new();
    let machine = fresh(&bench);
    let site = SITE.replace("peer_credits", "peer_credit").replace("buffers:", "bufers:");
    let file = site + "global:\n  drop_asym_route: 1\n  retry_count: 5\n";
    let notes = import(&machine, "--add", file).unwrap();
    assert_eq!(
        Vec::from_iter(notes.lines().map(|line| line.split_once(": line ").unwrap().1)),
        [
            "8 is ignored: \"peer_credit\" means nothing here in tunables",
            "15 is ignored: \"bufers\" means nothing here in a file",
            "18 is ignored: drop_asym_route is always 0 in this LNet",
        ]
    );
    assert_eq!(value(&machine, "global show", "retry_count"), 5);
    assert_eq!(value(&machine, "route show -v", "hop"), 2);
}
