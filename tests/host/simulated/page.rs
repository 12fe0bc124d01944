// SPDX-License-Identifier: GPL-2.0

//! The page that `--report` writes.

use super::lab::{Cluster, Outcome};
use lustre_lab::{
    event::{Event, What},
    page::{self, Destination},
};
use std::{fs, path::Path};

fn eventful() -> Outcome {
    Cluster { routers: 2, duration: 300, ..Cluster::USUAL }.run(&[
        "at = 10, kind = 'crash', node = 'router0'",
        "at = 20, kind = 'partition', node = 'client1', for = 200",
    ])
}

fn render(Outcome { scenario, history, report }: &Outcome) -> String {
    page::of_run(Path::new("<i>.toml"), scenario, history, report)
}

/// The total beside the lane with this label.
fn total(page: &str, label: &str) -> usize {
    let (_, rest) = page.split_once(&format!(">{label}</text>")).unwrap();
    rest.split(['<', '>']).nth(2).unwrap().parse().unwrap()
}

#[test]
fn a_page_shows_what_happened_and_trusts_no_text() {
    let mut outcome = eventful();
    outcome.scenario.title = Some("</p><script>&".into());
    let page = render(&outcome);
    let count = |wanted: fn(&What) -> bool| {
        outcome.times(wanted).iter().filter(|&&time| 0.0 < time && time <= 300.0).count()
    };
    for (label, expected) in [
        ("routes suspect", count(|it| matches!(it, What::Suspicion { is_suspect: true, .. }))),
        ("routes down", count(|it| matches!(it, What::Route { is_up: false, .. }))),
        ("reconnects", count(|it| matches!(it, What::ImportConnected { .. }))),
        ("evictions", outcome.report.evictions.len()),
    ] {
        assert!(expected > 0 && total(&page, label) == expected, "{label}");
    }
    assert!(page.contains("20.0 s: partition client1, for 200.0 s"));
    assert!(page.contains("&lt;/p&gt;&lt;script&gt;&amp;") && page.contains("&lt;i&gt;.toml"));
    assert!(["<script", "<i>", "src=", "href=", "url(", "NaN"].iter().all(|it| !page.contains(it)));
}

#[test]
fn a_page_stays_small_however_much_happened() {
    let mut outcome = eventful();
    let before = total(&render(&outcome), "reconnects");
    let is_connect = |event: &&Event| matches!(event.what, What::ImportConnected { .. });
    let mut event = outcome.history.iter().find(is_connect).unwrap().clone();
    outcome.history.extend((1..=50_000).map(|number| {
        event.at.time = f64::from(number) / 200.0;
        event.clone()
    }));
    let page = render(&outcome);
    assert_eq!(total(&page, "reconnects"), before + 50_000);
    assert!(page.len() < 50_000, "{}", page.len());
}

#[test]
fn a_bad_destination_is_refused_before_the_run_and_nothing_is_touched() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name| directory.path().join(name);
    fs::write(path("a.toml"), "scenario").unwrap();
    fs::write(path("old.html"), "old").unwrap();
    let is_taken = |name| Destination::new(path(name), &path("a.toml")).is_ok();
    assert_eq!(["./a.toml", "gone/a.html", "."].map(is_taken), [false; 3]);
    assert_eq!(["new.html", "old.html"].map(is_taken), [true; 2]);
    assert!(!path("new.html").exists());
    assert_eq!(fs::read_to_string(path("old.html")).unwrap(), "old");
}
