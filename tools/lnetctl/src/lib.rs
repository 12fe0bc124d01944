// SPDX-License-Identifier: GPL-2.0

//! The commands of `lnetctl`, for any [`Kernel`].

#![forbid(unsafe_code)]

mod configuration;
mod fault;
mod import;
mod kernel;
mod names;
mod net;
mod peer;
mod ping;
mod route;
mod settings;
mod socket;
mod startup;
mod yaml;

pub use kernel::{attributes, text_of, Kernel, Refused};
pub use names::NidName;
pub use socket::Linux;

use anyhow::{Context, Result};
use clap::{Args, Parser, Subcommand};
use kernel::Detail;
use libcfs::control::flags;
use lnet::admin::wire::command;
use std::{fs, io::Write, path::PathBuf};
use yaml::Node;

/// The indentation that Lustre's `lnetctl` gives to lists, and to the rest.
const WIDE: usize = 6;
const NARROW: usize = 4;

/// Configures and inspects a node's LNet.
#[derive(Parser)]
#[command(name = "lnetctl", version)]
pub struct Command {
    #[command(subcommand)]
    subject: Subject,
}

#[derive(Subcommand)]
enum Subject {
    /// Bring LNet up or down
    #[command(subcommand)]
    Lnet(startup::Command),
    /// Add, delete and show local nets
    #[command(subcommand)]
    Net(net::Command),
    /// Add, delete and show routes to remote nets
    #[command(subcommand)]
    Route(route::Command),
    /// Add, delete and show other nodes
    #[command(subcommand)]
    Peer(peer::Command),
    /// Ask nodes for their NIDs
    Ping(ping::Command),
    /// Learn now which NIDs nodes have
    Discover(ping::Discover),
    /// Show or reset the counts of messages
    #[command(subcommand)]
    Stats(Stats),
    /// Show whether this is a router, and its buffers
    #[command(subcommand)]
    Routing(Show),
    /// Show the settings for all nets
    #[command(subcommand)]
    Global(Show),
    /// Change a setting
    Set(settings::Set),
    /// Apply a YAML file, in full or not at all
    Import(import::Command),
    /// Print the configuration as YAML
    Export {
        /// Only what import needs
        #[arg(short, long)]
        backup: bool,
        /// Where to write it, instead of standard output
        file: Option<PathBuf>,
    },
    /// Drop or delay arriving messages
    #[command(subcommand)]
    Fault(fault::Command),
}

#[derive(Subcommand)]
enum Stats {
    /// Show them
    Show,
    /// Start counting afresh
    Reset,
}

#[derive(Subcommand)]
enum Show {
    /// Show it
    Show,
}

#[derive(Args)]
struct Verbosity {
    /// Show more
    #[arg(short, long, value_name = "LEVEL", num_args = 0..=1, default_missing_value = "1")]
    verbose: Option<u8>,
}

impl Verbosity {
    fn detail(&self) -> Detail {
        Detail::Level(self.verbose.unwrap_or(0))
    }
}

impl Command {
    /// Carries it out. Results go to `out`, and remarks to `notes`.
    pub fn run(
        self,
        kernel: &dyn Kernel,
        out: &mut dyn Write,
        notes: &mut dyn Write,
    ) -> Result<()> {
        let nothing = Node::map();
        let change =
            |command, flags| kernel.change(command, flags, &nothing).map(|()| String::new());
        let text = match self.subject {
            Subject::Lnet(command) => return command.run(kernel, notes),
            Subject::Net(command) => command.run(kernel)?.render(WIDE),
            Subject::Route(command) => command.run(kernel)?.render(WIDE),
            Subject::Peer(command) => command.run(kernel)?.render(WIDE),
            Subject::Ping(command) => return command.run(kernel, out),
            Subject::Discover(command) => return command.run(kernel, out),
            Subject::Stats(Stats::Show) => {
                kernel.dump(command::STATS, Detail::Level(0), &nothing)?.render(NARROW)
            }
            Subject::Stats(Stats::Reset) => change(command::STATS, flags::REPLACE)?,
            Subject::Routing(Show::Show) => settings::routing(kernel, false)?.render(NARROW),
            Subject::Global(Show::Show) => settings::global(kernel)?.render(NARROW),
            Subject::Set(set) => return set.run(kernel),
            Subject::Import(import) => return import.run(kernel, notes),
            Subject::Export { backup, file: None } => export(kernel, backup)?,
            Subject::Export { backup, file: Some(path) } => {
                let written = fs::write(&path, export(kernel, backup)?);
                return written.with_context(|| format!("cannot write {}", path.display()));
            }
            Subject::Fault(command) => command.run(kernel)?.render(WIDE),
        };
        Ok(out.write_all(text.as_bytes())?)
    }
}

fn export(kernel: &dyn Kernel, is_backup: bool) -> Result<String> {
    let detail = if is_backup { Detail::Backup } else { Detail::Level(2) };
    let mut text = String::new();
    for command in [command::NETS, command::ROUTES, command::PEERS] {
        text += &kernel.dump(command, detail, &Node::map())?.render(WIDE);
    }
    text += &settings::routing(kernel, is_backup)?.render(NARROW);
    Ok(text + &settings::global(kernel)?.render(NARROW))
}
