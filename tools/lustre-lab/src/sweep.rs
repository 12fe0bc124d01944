// SPDX-License-Identifier: GPL-2.0

//! Simulates a scenario for each value of one variable, to find where evictions begin.

mod values;
mod variable;

use crate::{
    cluster::Cluster,
    page::Activity,
    parallel, progress,
    report::Report,
    run,
    scenario::{Expect, Scenario},
    sim::Simulation,
};
use anyhow::{Context, Result};
use serde::Serialize;
use std::{collections::HashSet, fmt, num::NonZero, path::PathBuf};
use values::Values;
use variable::{Choice, Variable};

/// What to sweep.
#[derive(clap::Args)]
pub struct Arguments {
    /// The scenario
    pub file: PathBuf,
    #[command(flatten)]
    choice: Choice,
    /// Whole numbers and ranges FROM-TO/STEP, such as 10,60-300/60
    #[arg(long, value_name = "LIST")]
    values: Values,
    /// Add values until each place where evictions begin is known to within 1
    #[arg(long)]
    refine: bool,
    /// The seed of every run
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many runs to make at once [default: one for each CPU]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZero<usize>>,
}

/// The run for one value.
#[derive(Serialize)]
pub struct Point {
    /// The value.
    pub value: u32,
    /// How many different clients were evicted.
    pub evicted_clients: usize,
    /// The result, as if the scenario had no `[expect]`.
    #[serde(flatten)]
    pub report: Report,
    #[serde(skip)]
    pub(crate) activity: Activity,
}

/// Two neighbouring values, between which evictions begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Onset {
    /// The one that evicts no more clients than any value does.
    pub safe: u32,
    /// The one that evicts more.
    pub evicting: u32,
}

/// The result of a sweep.
#[derive(Serialize)]
pub struct Sweep {
    /// That the figures are simulated, and with which seed.
    pub source: String,
    /// What was varied.
    pub variable: String,
    /// Whether no run had a violation.
    pub passed: bool,
    /// The fewest clients that any value evicts, such as those that a fault has killed.
    pub always_evicted: usize,
    /// Where evictions beyond those begin.
    pub onsets: Vec<Onset>,
    /// By rising value.
    pub runs: Vec<Point>,
}

impl Arguments {
    /// Sweeps `scenario`, which is what `file` holds.
    pub fn run(&self, scenario: &Scenario) -> Result<Sweep> {
        let variable = Variable::new(&self.choice, scenario)?;
        let (mut values, mut runs) = (self.values.0.clone(), Vec::<Point>::new());
        values.iter().try_for_each(|&value| variable.check(value))?;
        while !values.is_empty() {
            let simulate = |&value| {
                let point = self.simulate(scenario, &variable, value).map(Some);
                point.with_context(|| format!("with {} at {value}", variable.name))
            };
            let round = || parallel::filter_map(values.iter(), self.jobs, simulate);
            for point in progress::show(values.len() as u64, round)? {
                runs.insert(runs.partition_point(|other| other.value < point.value), point);
            }
            let gaps = onsets(&runs).into_iter().filter(|it| it.safe.abs_diff(it.evicting) > 1);
            values = gaps.filter(|_| self.refine).map(|it| (it.safe + it.evicting) / 2).collect();
        }
        Ok(Sweep {
            source: runs[0].report.source.clone(),
            variable: variable.name,
            passed: runs.iter().all(|point| point.report.passed),
            always_evicted: always_evicted(&runs),
            onsets: onsets(&runs),
            runs,
        })
    }

    fn simulate(&self, scenario: &Scenario, variable: &Variable, value: u32) -> Result<Point> {
        let mut scenario = Scenario { expect: Expect::default(), ..scenario.clone() };
        variable.apply(&mut scenario, value);
        let mut simulation = Simulation::new(&scenario.topology, self.seed);
        let history = run::run(&scenario, &mut simulation, &mut |_| {})?;
        let report = Report::new(&scenario, &history, simulation.description());
        let evicted: HashSet<_> = report.evictions.iter().map(|it| &it.client).collect();
        let activity = Activity::new(&scenario, &history, &report);
        Ok(Point { value, evicted_clients: evicted.len(), report, activity })
    }
}

fn always_evicted(runs: &[Point]) -> usize {
    runs.iter().map(|point| point.evicted_clients).min().unwrap_or(0)
}

fn onsets(runs: &[Point]) -> Vec<Onset> {
    let least = always_evicted(runs);
    let onset = |pair: &[Point]| {
        let safe = pair.iter().find(|point| point.evicted_clients == least)?.value;
        let evicting = pair.iter().find(|point| point.evicted_clients > least)?.value;
        Some(Onset { safe, evicting })
    };
    runs.windows(2).filter_map(onset).collect()
}

impl Sweep {
    /// The headings of [`Point::cells`].
    pub(crate) const COLUMNS: [&'static str; 7] = [
        "value",
        "evicted clients",
        "first eviction",
        "longest stall",
        "operations",
        "app errors",
        "violations",
    ];

    /// What the sweep has shown, in sentences.
    pub(crate) fn conclusions(&self) -> Vec<String> {
        let (mut sentences, least) = (Vec::new(), self.always_evicted);
        if least > 0 {
            sentences.push(format!("Every value evicts at least {least} of the clients."));
        } else if self.onsets.is_empty() {
            sentences.push("No value evicts a client.".into());
        }
        let subject = if least > 0 { "Further evictions" } else { "Evictions" };
        sentences.extend(self.onsets.iter().map(|Onset { safe, evicting }| {
            let way = if safe < evicting { "rises" } else { "falls" };
            format!("{subject} begin as the value {way} from {safe} to {evicting}.")
        }));
        sentences
    }
}

impl Point {
    /// Its row of the table.
    pub(crate) fn cells(&self) -> [String; 7] {
        let Report { evictions, longest_stall, operations, app_errors, violations, .. } =
            &self.report;
        [
            self.value.to_string(),
            self.evicted_clients.to_string(),
            evictions.first().map_or("-".into(), |first| format!("{:.1} s", first.at)),
            format!("{longest_stall:.1} s"),
            operations.to_string(),
            app_errors.to_string(),
            violations.len().to_string(),
        ]
    }
}

impl fmt::Display for Sweep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Sweep of {} ({})\n", self.variable, self.source)?;
        let rows = [Self::COLUMNS.map(String::from)].into_iter();
        for row in rows.chain(self.runs.iter().map(Point::cells)) {
            for (cell, heading) in row.iter().zip(Self::COLUMNS) {
                write!(f, "{cell:>width$}", width = heading.len() + 2)?;
            }
            writeln!(f)?;
        }
        write!(f, "\n{}", self.conclusions().join("\n"))?;
        let mut failures = self.runs.iter().filter(|point| !point.report.passed);
        failures.try_for_each(|it| write!(f, "\n\nWith the value {}:\n{}", it.value, it.report))
    }
}
