// SPDX-License-Identifier: GPL-2.0

//! The scenarios that come with the lab, and those that it makes up.

use super::lab::{in_checkout, Outcome};
use lustre_lab::{
    random,
    scenario::{ModuleOption, Scenario},
};

#[test]
fn every_scenario_for_kernels_passes_simulated_under_many_seeds() {
    let files =
        std::fs::read_dir(in_checkout("tests/scenarios")).unwrap().map(|it| it.unwrap().path());
    let files: Vec<_> =
        files.filter(|path| path.extension().is_some_and(|it| it == "toml")).collect();
    assert!(!files.is_empty());
    for (file, seed) in files.iter().flat_map(|file| (0..10).map(move |seed| (file, seed))) {
        let report = Outcome::of(Scenario::load(file).unwrap(), seed).report;
        assert!(report.passed, "{}: {report}", file.display());
    }
}

#[test]
fn a_seed_gives_the_same_history_every_time_and_another_seed_another() {
    let history = |seed| {
        let scenario = Scenario::load(&in_checkout("tests/scenarios/demo.toml")).unwrap();
        format!("{:?}", Outcome::of(scenario, seed).history)
    };
    assert!(history(5) == history(5));
    assert!(history(5) != history(6));
}

#[test]
fn the_demo_names_only_the_timers_in_force_and_whose_they_are() {
    let mut scenario = Scenario::load(&in_checkout("tests/scenarios/demo.toml")).unwrap();
    let [module, name, value] = ["lnet", "networks", "tcp7"].map(String::from);
    scenario.topology.groups[0].options.push(ModuleOption { module, name, value });
    let text = lustre_lab::timeline::Timeline::new(&scenario).introduction("simulated");
    for timer in ["  ptlrpc ldlm_enqueue_min=25 ", "  kgnilnd timeout=6 ", "  timeout=40 "] {
        assert!(text.contains(timer), "{text}");
    }
    assert_eq!(text.matches("ldlm_enqueue_min").count(), 1, "{text}");
    assert!(!text.contains("tcp7"), "{text}");
}

#[test]
fn random_scenarios_break_no_rule() {
    let mut output = Vec::new();
    let passed = random::run_all(0..300, &mut output).unwrap();
    assert!(passed, "{}", String::from_utf8_lossy(&output));
}

#[test]
fn the_large_scenarios_load_and_those_with_few_nodes_pass() {
    let files = std::fs::read_dir(in_checkout("tests/scenarios/large")).unwrap();
    let scenarios = files.map(|file| Scenario::load(&file.unwrap().path()).unwrap());
    let small =
        scenarios.filter(|it| it.topology.all_nodes().len() <= 4 && it.duration.as_secs() < 100);
    let reports: Vec<_> = small.map(|scenario| Outcome::of(scenario, 0).report).collect();
    assert!(reports.len() >= 2);
    reports.iter().for_each(|report| assert!(report.passed, "{report}"));
}
