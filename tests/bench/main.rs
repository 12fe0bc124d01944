// SPDX-License-Identifier: GPL-2.0

//! Measures our modules in guests, in turn with real Lustre's if `LUSTRE_PEER` is set.

mod cluster;
mod files;
mod memory;
mod network;
mod report;

use anyhow::{ensure, Context, Result};
use clap::Parser;
use cluster::{Cluster, Sample, Stack};
use lustre_lab::qemu::Image;
use report::{Report, Row};

#[derive(Parser)]
struct Options {
    /// Only the rows whose names start like one of these.
    rows: Vec<String>,
    /// How often each is measured.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    pairs: u8,
    /// Prints where our guests have spent their time, which slows them down.
    #[arg(long)]
    profile: bool,
}

/// What a row has to reach.
#[derive(Clone, Copy, serde::Serialize)]
#[serde(rename_all = "snake_case")]
enum Goal {
    /// It shows what the kernels and the link can do by themselves.
    Control,
    /// Of ours to Lustre's.
    RatioAtLeast(f64),
    RatioAtMost(f64),
    /// Of ours alone.
    AtMost(f64),
    AtLeast(f64),
}

/// One row. Those of a group run in order, and may build on each other.
struct Work {
    name: &'static str,
    unit: &'static str,
    goal: Goal,
    /// A control that ours is also compared with, and the share of it to reach, if any.
    control: Option<(&'static str, Option<f64>)>,
    measure: fn(&mut Cluster) -> Result<Sample>,
}

impl Work {
    const fn new(
        name: &'static str,
        unit: &'static str,
        goal: Goal,
        measure: fn(&mut Cluster) -> Result<Sample>,
    ) -> Self {
        Self { name, unit, goal, control: None, measure }
    }

    const fn beside(self, control: &'static str, share: Option<f64>) -> Self {
        Self { control: Some((control, share)), ..self }
    }
}

/// Rows that run on the same guests.
struct Group {
    prepare: fn(&mut Cluster) -> Result<()>,
    works: &'static [Work],
}

const GROUPS: [Group; 7] = [
    network::TCP,
    network::O2IB,
    network::ROUTED,
    files::MOUNT,
    files::TWO_CPUS,
    memory::CLIENT_MEMORY,
    memory::SERVER_MEMORY,
];

fn run(group: &Group, options: &Options, stacks: &[Stack]) -> Result<Vec<Row>> {
    let is_wanted = |work: &&Work| {
        options.rows.is_empty() || options.rows.iter().any(|it| work.name.starts_with(it))
    };
    let works: Vec<_> = group.works.iter().filter(is_wanted).collect();
    let Some(first) = works.first() else { return Ok(Vec::new()) };
    let is_ours_alone = matches!(first.goal, Goal::AtMost(_) | Goal::AtLeast(_));
    let mut clusters = Vec::new();
    for &stack in if is_ours_alone { &stacks[..1] } else { stacks } {
        let mut cluster = Cluster::new(stack, options.profile)?;
        (group.prepare)(&mut cluster).with_context(|| format!("{} on {stack:?}", first.name))?;
        clusters.push(cluster);
    }
    let mut rows: Vec<_> = works.iter().map(|work| Row::new(work)).collect();
    for _ in 0..options.pairs {
        for (work, row) in works.iter().zip(&mut rows) {
            for cluster in &mut clusters {
                let what = format!("{} on {:?}", work.name, cluster.stack);
                let sample = (work.measure)(cluster).context(what.clone())?;
                eprintln!("{what}: {:.1} {}", sample.value, work.unit);
                row.add(cluster.stack, sample);
            }
        }
        // Neither always goes first.
        clusters.reverse();
    }
    Ok(rows)
}

fn main() -> Result<()> {
    let (options, peer) = (Options::parse(), Image::find_peer()?);
    let names = || GROUPS.iter().flat_map(|group| group.works).map(|work| work.name);
    for wanted in &options.rows {
        let known = names().collect::<Vec<_>>().join(" ");
        ensure!(names().any(|it| it.starts_with(wanted)), "{wanted:?} is none of: {known}");
    }
    let stacks = &[Stack::Ours, Stack::Lustre][..1 + usize::from(peer.is_some())];
    let mut rows = Vec::new();
    for group in &GROUPS {
        rows.extend(run(group, &options, stacks)?);
    }
    let report = Report::new(Image::find()?.release, peer.map(|it| it.release), rows);
    println!("{report}\n{}", serde_json::to_string(&report)?);
    Ok(())
}
