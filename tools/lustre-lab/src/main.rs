// SPDX-License-Identifier: GPL-2.0

//! `lustre-lab`: runs a cluster through faults.

#![forbid(unsafe_code)]

use anyhow::{anyhow, Result};
use clap::Parser;
use lustre_lab::{
    cluster::Cluster,
    one_node,
    qemu::{self, Guests, Image},
    random,
    report::Report,
    run,
    scenario::{Scenario, ScenarioError},
    sim::Simulation,
    timeline::Timeline,
};
use std::{
    io::{self, Write},
    ops::Range,
    path::PathBuf,
    process::ExitCode,
};

/// A large simulation spends much of its time allocating, and gains from blocks that are in the cache.
#[global_allocator]
static ALLOCATOR: libcfs::host::Recycler = libcfs::host::Recycler;

/// Runs a Lustre cluster through faults, and checks what it did.
///
/// Exits with 0 if there is no violation and [expect] holds, 2 for a bad scenario, and else 1.
#[derive(Parser)]
#[command(name = "lustre-lab", version)]
enum Command {
    /// Run a scenario in the simulator
    Sim {
        /// The scenario
        #[arg(required_unless_present = "random", conflicts_with = "random")]
        file: Option<PathBuf>,
        /// Decides every random choice; the same seed gives the same run
        #[arg(long, default_value_t = 0, conflicts_with = "random")]
        seed: u64,
        /// Print the result as one JSON object
        #[arg(long, conflicts_with = "random")]
        json: bool,
        /// Make up a scenario from each seed, and print those that fail
        #[arg(long, requires = "seeds")]
        random: bool,
        /// The seeds from A up to, but not including, B
        #[arg(long, value_name = "A..B", requires = "random", value_parser = parse_seeds)]
        seeds: Option<Range<u64>>,
    },
    /// Run a scenario on real kernels, one guest per node
    Qemu {
        /// The scenario
        file: PathBuf,
        /// Print the result as one JSON object
        #[arg(long)]
        json: bool,
        /// Save the traffic of all nets
        #[arg(long, value_name = "FILE")]
        pcap: Option<PathBuf>,
    },
    /// Start a file system in this machine's memory, and mount it on /mnt/lustre and /mnt/lustre2
    Up,
    /// Unmount that file system and remove it, with its data
    Down,
    /// Boot one guest and run a command in it; by default a shell
    Vm {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<String>,
    },
    /// What a guest runs to take orders
    #[command(hide = true)]
    Agent,
}

fn parse_seeds(text: &str) -> Result<Range<u64>> {
    let range = text.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
    range.filter(|range| !range.is_empty()).ok_or_else(|| anyhow!("expected A..B, with A below B"))
}

fn load(file: &std::path::Path) -> Result<Scenario> {
    let scenario = Scenario::load(file)?;
    scenario.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    Ok(scenario)
}

fn run_and_tell(scenario: &Scenario, cluster: &mut dyn Cluster, json: bool) -> Result<bool> {
    let mut timeline = Timeline::new(scenario);
    // With `--json`, stdout belongs to the result. A reader that has gone stops no run.
    let say = |line: &str| drop(if json { Ok(()) } else { writeln!(io::stdout(), "{line}") });
    say(&timeline.introduction(&cluster.description()));
    let history = run::run(scenario, cluster, &mut |event| {
        timeline.narrate(event).iter().for_each(|line| say(line));
    })?;
    let report = Report::new(scenario, &history, cluster.description());
    say(&format!("\n{report}"));
    if json {
        writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&report)?)?;
    }
    Ok(report.passed)
}

fn execute(command: Command) -> Result<u8> {
    let passed = match command {
        Command::Sim { seeds: Some(seeds), .. } => random::run_all(seeds, &mut io::stdout())?,
        Command::Sim { file, seed, json, .. } => {
            let scenario = load(&file.unwrap_or_default())?;
            run_and_tell(&scenario, &mut Simulation::new(&scenario.topology, seed), json)?
        }
        Command::Qemu { file, json, pcap } => {
            let scenario = load(&file)?;
            let mut guests = Guests::new(Image::find()?, &scenario.topology, pcap.as_deref())?;
            run_and_tell(&scenario, &mut guests, json)?
        }
        Command::Up => one_node::up(&mut io::stdout()).map(|()| true)?,
        Command::Down => one_node::down().map(|()| true)?,
        Command::Vm { command } => return qemu::run_command(&Image::find()?, command),
        Command::Agent => qemu::agent::serve().map(|()| true)?,
    };
    Ok(u8::from(!passed))
}

fn main() -> ExitCode {
    ExitCode::from(execute(Command::parse()).unwrap_or_else(|error| {
        eprintln!("lustre-lab: {error:#}");
        1 + u8::from(error.is::<ScenarioError>())
    }))
}
