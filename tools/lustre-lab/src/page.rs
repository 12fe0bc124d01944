// SPDX-License-Identifier: GPL-2.0

//! The result of a run or a sweep as one HTML page, which has no script and fetches nothing.

mod activity;
mod chart;
mod markup;
mod plot;

pub(crate) use activity::Activity;

use crate::{
    event::Event,
    report::Report,
    scenario::{Scenario, ScenarioError},
    sweep::{Point, Sweep},
    timeline::Timeline,
};
use anyhow::{Context, Result};
use markup::{element, escape, table};
use std::{
    fs,
    path::{Path, PathBuf},
};

/// The rest of a longer list is only counted.
const MAX_ROWS: usize = 20;
/// Of a sweep's onsets, those whose two runs are drawn.
const MAX_ONSETS: usize = 3;

/// Where a page will go.
pub struct Destination(PathBuf);

impl Destination {
    /// Makes sure that `path` can be written, before a long run is spent on it.
    pub fn new(path: PathBuf, scenario: &Path) -> Result<Self, ScenarioError> {
        let refuse = |cause: &str| ScenarioError::new(path.display(), cause);
        if path.canonicalize().is_ok_and(|it| scenario.canonicalize().is_ok_and(|own| it == own)) {
            return Err(refuse("this would overwrite the scenario"));
        }
        let is_new = path.symlink_metadata().is_err();
        let probe = fs::OpenOptions::new().append(true).create(true).open(&path);
        let probe = probe.and_then(|_| if is_new { fs::remove_file(&path) } else { Ok(()) });
        probe.map_err(|error| refuse(&format!("cannot write it: {error}")))?;
        Ok(Self(path))
    }

    /// Saves `page`.
    pub fn write(&self, page: &str) -> Result<()> {
        fs::write(&self.0, page).with_context(|| format!("cannot write {}", self.0.display()))
    }
}

/// The page for one run of the scenario in `file`.
pub fn of_run(file: &Path, scenario: &Scenario, history: &[Event], report: &Report) -> String {
    let figures = [
        (report.operations.to_string(), "Operations"),
        (format!("{:.1} s", report.longest_stall), "Longest stall"),
        (report.app_errors.to_string(), "Application errors"),
        (report.evictions.len().to_string(), "Evictions"),
        (report.violations.len().to_string(), "Violations"),
    ];
    let tile =
        |(figure, meaning): (String, &str)| element("li", &format!("{meaning}<b>{figure}</b>"));
    let activity = Activity::new(scenario, history, report);
    let faults = activity.faults.iter().zip(&report.faults).map(|(span, result)| {
        [format!("{:.1} s", span.from), span.length(), span.label.clone(), result.hits.to_string()]
    });
    let evictions = report.evictions.iter().map(|it| {
        [format!("{:.1} s", it.at), it.client.clone(), it.target.clone(), it.reason.clone()]
    });
    let body = [
        element("ul class=tiles", &figures.map(tile).concat()),
        chart::draw(&activity),
        element("p class=note", RUN_NOTE),
        problems("Failures", report),
        section("Faults", &table(["at", "for", "fault", "hits"], faults, MAX_ROWS)),
        section("Evictions", &table(["at", "client", "target", "reason"], evictions, MAX_ROWS)),
    ];
    document(file, scenario, (&report.source, report.passed), &body.concat())
}

const RUN_NOTE: &str = "The chart shows all clients. Operations, stall and errors above it leave \
    out those that a fault names. Point at a mark for details.";

/// The page for a sweep of the scenario in `file`.
pub fn of_sweep(file: &Path, scenario: &Scenario, sweep: &Sweep) -> String {
    let pairs = sweep.onsets.iter().take(MAX_ONSETS);
    let mut shown: Vec<_> = pairs.flat_map(|onset| [onset.safe, onset.evicting]).collect();
    if shown.is_empty() {
        shown.extend(sweep.runs.first().into_iter().chain(sweep.runs.last()).map(|it| it.value));
    }
    let mut body = element("h2", &escape(&format!("Sweep of {}", sweep.variable)));
    body += &element("p class=conclusion", &escape(&sweep.conclusions().join(" ")));
    body += &chart::draw_sweep(sweep);
    for Point { value, activity, .. } in sweep.runs.iter().filter(|it| shown.contains(&it.value)) {
        body += &section(&format!("The run with {value}"), &chart::draw(activity));
    }
    for point in sweep.runs.iter().filter(|point| !point.report.passed).take(MAX_ROWS) {
        body += &problems(&format!("Failures with {}", point.value), &point.report);
    }
    let rows = sweep.runs.iter().map(Point::cells);
    body += &section("All runs", &table(Sweep::COLUMNS, rows, usize::MAX));
    document(file, scenario, (&sweep.source, sweep.passed), &body)
}

/// Nothing, if there is no content.
fn section(heading: &str, content: &str) -> String {
    match content {
        "" => String::new(),
        _ => element("h2", &escape(heading)) + content,
    }
}

fn problems(heading: &str, report: &Report) -> String {
    let unmet = report.unmet.iter().map(|it| ["".into(), "".into(), "[expect]".into(), it.clone()]);
    let violations = report
        .violations
        .iter()
        .map(|it| [format!("{:.3} s", it.at), it.node.clone(), it.rule.name(), it.detail.clone()]);
    section(heading, &table(["at", "node", "rule", "detail"], unmet.chain(violations), MAX_ROWS))
}

fn document(
    file: &Path,
    scenario: &Scenario,
    (source, passed): (&str, bool),
    body: &str,
) -> String {
    let name = escape(&file.file_name().unwrap_or_default().to_string_lossy());
    let verdict = if passed { "passed" } else { "failed" };
    let timeline = Timeline::new(scenario);
    let settings = timeline.settings().into_iter().map(|(setting, roles)| [setting, roles]);
    let parts = [
        "<!DOCTYPE html>\n<html lang=en>\n<meta charset=utf-8>\n",
        "<meta name=viewport content='width=device-width, initial-scale=1'>\n",
        &element("title", &format!("{name}: {verdict}")),
        &element("style", include_str!("page/style.css")),
        &element("h1", &format!("{name} <span class={verdict}>{verdict}</span>")),
        &element("p class=note", &escape(&timeline.outline(source))),
        &scenario.title.as_ref().map_or(String::new(), |title| element("p", &escape(title.trim()))),
        body,
        &section("Settings in the scenario", &table(["setting", "on each"], settings, usize::MAX)),
        "</html>\n",
    ];
    parts.concat()
}
