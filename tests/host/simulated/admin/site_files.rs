// SPDX-License-Identifier: GPL-2.0

//! The files that sites have, as `lnet.service` applies them.

use super::*;

const BOTH: [&str; 2] = ["10.16.0.1@tcp", "10.32.0.1@tcp"];

fn boot(bench: &Bench, options: &[&str], contents: &str) -> (Machine, Result<String, String>) {
    let machine = bench.machine(&["10.16.0.1", "10.32.0.1"], options, "lnet");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, contents).unwrap();
    let outcome =
        attempt(&machine, &format!("lnet configure --all --file {}", file.path().display()));
    (machine, outcome)
}

fn nids_with(options: &[&str], contents: &str) -> Vec<String> {
    let bench = Bench::new();
    let (machine, outcome) = boot(&bench, options, contents);
    outcome.unwrap();
    let nets = run(&machine, "net show");
    nets.lines().filter_map(|line| Some(line.split_once(" nid: ")?.1.to_owned())).skip(1).collect()
}

fn net(name: &str, interface: &str) -> String {
    format!("net:\n- net type: {name}\n  local NI(s):\n  - {{ {interface} }}\n")
}

#[test]
fn a_files_nets_take_the_place_of_the_default_one() {
    let second = "interfaces: { 0: eth1 }";
    assert_eq!(nids_with(&[], &net("tcp", second)), ["10.32.0.1@tcp"]);
    assert_eq!(nids_with(&[], &net("tcp1", second)), ["10.32.0.1@tcp1"]);
    assert_eq!(nids_with(&["lnet networks=tcp"], &net("tcp", second)), BOTH);
}

#[test]
fn a_file_without_nets_leaves_those_of_the_parameters() {
    for file in ["", "# net:\n#   - net type: o2ib\n", "global:\n  discovery: 0\n"] {
        assert_eq!(nids_with(&[], file), BOTH[..1]);
        assert_eq!(nids_with(&["lnet networks=tcp(eth0,eth1)"], file), BOTH);
    }
}

#[test]
fn the_parameter_routes_goes_with_a_files_nets() {
    let (bench, routes) = (Bench::new(), "lnet routes=kfi 10.32.0.9@tcp1; o2ib 10.16.0.9@tcp");
    let (machine, _) = boot(&bench, &[routes], &net("tcp1", "interfaces: { 0: eth1 }"));
    assert_eq!(
        run(&machine, "route show"),
        "route:\n-     net: kfi\n      gateway: 10.32.0.9@tcp1\n"
    );
}

#[test]
fn a_file_that_is_refused_leaves_lnet_down() {
    let bench = Bench::new();
    let (machine, outcome) = boot(&bench, &[], &net("tcp", "interfaces: { 0: eth9 }"));
    assert!(outcome.unwrap_err().contains("eth9 is missing"));
    assert_refused(&machine, "net show", "LNet is not up");
}

#[test]
fn each_releases_way_to_name_two_interfaces_works() {
    for file in [
        &net("tcp", "interfaces: { 0: eth0, 1: eth1 }, tcp bonding: 0, dev cpt: -1"),
        &net("tcp", "interfaces: { 0: 'eth0[0,1]', 1: 'eth1[2]' }, CPT: '[0,1]'"),
        &(net("tcp", "nid: 10.16.0.1@tcp") + "  - nid: far@tcp\n"),
        // An export from another node.
        &(net("tcp", "nid: 10.9.9.9@tcp, interfaces: [eth0]") + "  - interfaces: [eth1]\n"),
        "net:\n- net: lo\n  nid: 0@lo\n- net: tcp\n  status: up\n  interfaces: [eth0, eth1]\n",
        "net:\n- ip2net: tcp1 10.9.*.*; tcp(eth0,eth1) 10.*.*.*\n",
        "ip2nets:\n- net-spec: tcp\n  interfaces: [eth0, eth1]\n  ip-range: [10.*.*.*]\n",
        "net:\n- net type: tcp\n  interfaces: eth0,eth1\nglobal:\n  max_intf: 200\nnuma:\n  range: 0\n",
    ] {
        assert_eq!(nids_with(&[], file), BOTH, "{file}");
    }
}

#[test]
fn a_large_nid_survives_a_backup() {
    let bench = Bench::new();
    let machine = bench.machine(&["10.16.0.1"], &[], "lnet");
    let backup = run(&machine, "lnet configure --large; net add -n tcp -i eth0; export --backup");
    drop((machine, bench));
    assert_eq!(nids_with(&[], &backup), ["fd00::a10:1@tcp"]);
}
