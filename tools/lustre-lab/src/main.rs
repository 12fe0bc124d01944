// SPDX-License-Identifier: GPL-2.0

//! `lustre-lab`: runs a cluster through faults.

#![forbid(unsafe_code)]

use anyhow::{anyhow, Result};
use clap::Parser;
use lustre_lab::{
    cluster::Cluster,
    example, one_node,
    page::{self, Destination},
    progress,
    qemu::{self, Guests, Image},
    random,
    report::Report,
    run,
    scenario::{Scenario, ScenarioError},
    sim::Simulation,
    sweep,
    timeline::Timeline,
};
use serde::Serialize;
use std::{
    fmt::Display,
    io::{self, Write},
    ops::Range,
    path::{Path, PathBuf},
    process::ExitCode,
};

/// A large simulation spends much of its time allocating, and gains from blocks that are in the cache.
#[global_allocator]
static ALLOCATOR: libcfs::host::Recycler = libcfs::host::Recycler;

const NOT_SIMULATED: &str = "real Lustre cannot be simulated; use `lustre-lab qemu`";

/// Runs a Lustre cluster through faults, and checks what it did.
///
/// Exits with 0 if there is no violation and [expect] holds, 2 for bad input, and else 1.
#[derive(Parser)]
#[command(name = "lustre-lab", version)]
enum Command {
    /// Run a scenario in the simulator
    Sim {
        /// The scenario
        #[arg(required_unless_present_any = ["random", "example"], conflicts_with = "random")]
        file: Option<PathBuf>,
        /// Run the built-in demo: two clients, two routers and a server, through four faults
        #[arg(long, conflicts_with_all = ["file", "random"])]
        example: bool,
        /// Decides every random choice; the same seed gives the same run
        #[arg(long, default_value_t = 0, conflicts_with = "random")]
        seed: u64,
        #[command(flatten)]
        output: Output,
        /// Make up a scenario from each seed, and print those that fail
        #[arg(long, requires = "seeds", conflicts_with_all = ["json", "report"])]
        random: bool,
        /// The seeds from A up to, but not including, B
        #[arg(long, value_name = "A..B", requires = "random", value_parser = parse_seeds)]
        seeds: Option<Range<u64>>,
    },
    /// Run a scenario on real kernels, one guest per node
    Qemu {
        /// The scenario
        file: PathBuf,
        #[command(flatten)]
        output: Output,
        /// Save the traffic of all nets
        #[arg(long, value_name = "FILE")]
        pcap: Option<PathBuf>,
    },
    /// Simulate a scenario for several values of a parameter or lengths of a fault
    Sweep {
        #[command(flatten)]
        arguments: sweep::Arguments,
        #[command(flatten)]
        output: Output,
    },
    /// Check a site's modprobe.d files against each other; exits with 1 if a rule is broken
    Tune(tune::Arguments),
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

#[derive(clap::Args)]
struct Output {
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
    /// Write the result as a web page too
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

impl Output {
    fn page(&self, scenario: &Path) -> Result<Option<Destination>> {
        Ok(self.report.clone().map(|path| Destination::new(path, scenario)).transpose()?)
    }
}

fn parse_seeds(text: &str) -> Result<Range<u64>> {
    let range = text.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
    range.filter(|range| !range.is_empty()).ok_or_else(|| anyhow!("expected A..B, with A below B"))
}

fn load(file: &Path) -> Result<Scenario> {
    let scenario = Scenario::load(file)?;
    scenario.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    Ok(scenario)
}

fn print(result: &(impl Display + Serialize), json: bool) -> Result<()> {
    let text = if json { serde_json::to_string_pretty(result)? } else { result.to_string() };
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn run_and_tell(
    file: &Path,
    scenario: &Scenario,
    cluster: &mut dyn Cluster,
    output: &Output,
) -> Result<bool> {
    let (mut timeline, page) = (Timeline::new(scenario), output.page(file)?);
    // With `--json`, stdout belongs to the result. A reader that has gone stops no run.
    let say = |line: &str| {
        if !output.json {
            progress::make_room();
            _ = writeln!(io::stdout(), "{line}");
        }
    };
    say(&timeline.introduction(&cluster.description()));
    let mut narrate = |event: &_| timeline.narrate(event).iter().for_each(|line| say(line));
    let history = progress::show(1, || run::run(scenario, cluster, &mut narrate))?;
    let report = Report::new(scenario, &history, cluster.description());
    say("");
    print(&report, output.json)?;
    page.map_or(Ok(()), |it| it.write(&page::of_run(file, scenario, &history, &report)))?;
    Ok(report.passed)
}

fn execute(command: Command) -> Result<u8> {
    let passed = match command {
        Command::Sim { seeds: Some(seeds), .. } => {
            progress::show(seeds.end - seeds.start, || random::run_all(seeds, &mut io::stdout()))?
        }
        Command::Sim { file, seed, output, .. } => {
            let scenario = file.as_deref().map_or_else(example::load, load)?;
            scenario.topology.refuse_lustre(NOT_SIMULATED)?;
            let file = file.unwrap_or(example::NAME.into());
            run_and_tell(&file, &scenario, &mut Simulation::new(&scenario.topology, seed), &output)?
        }
        Command::Qemu { file, output, pcap } => {
            let scenario = load(&file)?;
            // Starting the capture empties its file.
            output.page(&file)?;
            pcap.clone().map(|path| Destination::new(path, &file)).transpose()?;
            let mut guests = Guests::new(Image::find()?, &scenario.topology, pcap.as_deref())?;
            run_and_tell(&file, &scenario, &mut guests, &output)?
        }
        Command::Sweep { arguments, output } => {
            let (scenario, page) = (load(&arguments.file)?, output.page(&arguments.file)?);
            scenario.topology.refuse_lustre(NOT_SIMULATED)?;
            let sweep = arguments.run(&scenario)?;
            print(&sweep, output.json)?;
            page.map_or(Ok(()), |it| {
                it.write(&page::of_sweep(&arguments.file, &scenario, &sweep))
            })?;
            sweep.passed
        }
        Command::Tune(arguments) => {
            let advice = arguments.run()?;
            print(&advice, arguments.json).map(|()| advice.passed)?
        }
        Command::Up => one_node::up(&mut io::stdout()).map(|()| true)?,
        Command::Down => one_node::down().map(|()| true)?,
        Command::Vm { command } => return qemu::run_command(&Image::find()?, command),
        Command::Agent => qemu::agent::serve().map(|()| true)?,
    };
    Ok(u8::from(!passed))
}

fn main() -> ExitCode {
    ExitCode::from(execute(manual::parse()).unwrap_or_else(|error| {
        eprintln!("lustre-lab: {error:#}");
        1 + u8::from(error.is::<ScenarioError>())
    }))
}
