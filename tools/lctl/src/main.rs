// SPDX-License-Identifier: GPL-2.0

//! `lctl`: inspects and tunes a Lustre node.

#![forbid(unsafe_code)]

mod network;
mod parameters;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};
use std::{
    fs,
    io::{self, Write},
    process::ExitCode,
};

/// Inspects and tunes a Lustre node.
#[derive(Parser)]
#[command(name = "lctl", version, rename_all = "snake_case")]
enum Command {
    /// Print parameters, such as timeout or osc.*.timeouts
    GetParam(parameters::Get),
    /// Change parameters
    SetParam(parameters::Set),
    /// List the names of parameters
    ListParam(parameters::List),
    /// Print this node's NIDs
    ListNids {
        /// With "all", 0@lo too
        #[arg(value_parser = ["all"])]
        all: Option<String>,
    },
    /// Ask a node for its NIDs
    Ping {
        /// The node, such as 10.0.0.1@tcp
        nid: String,
        /// Seconds to wait
        #[arg(default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=86_400))]
        timeout: u32,
    },
    /// List the devices
    #[command(visible_alias = "device_list")]
    Dl,
    /// Bring LNet up or down, on a node that has no other Lustre module
    #[command(visible_alias = "net")]
    Network { state: NetworkState },
}

#[derive(Clone, Copy, ValueEnum)]
enum NetworkState {
    #[value(alias = "configure")]
    Up,
    #[value(alias = "unconfigure")]
    Down,
}

/// Opens one of a module's files in debugfs, or says what is missing.
fn open_debug_file(module: &str, path: &str, write: bool) -> Result<fs::File> {
    let path = format!("/sys/kernel/debug/{path}");
    fs::OpenOptions::new().read(true).write(write).open(&path).map_err(|error| {
        let is_loaded = fs::exists(format!("/sys/module/{module}")).unwrap_or(true);
        match error.kind() {
            _ if !is_loaded => anyhow::anyhow!("the {module} module is not loaded"),
            io::ErrorKind::PermissionDenied => anyhow::anyhow!("only root may use {path}"),
            _ => anyhow::anyhow!("{path}: {error}; is debugfs mounted?"),
        }
    })
}

fn run(command: Command, out: &mut impl Write) -> Result<bool> {
    match command {
        Command::GetParam(get) => return get.run(out),
        Command::SetParam(set) => return set.run(out),
        Command::ListParam(list) => return list.run(out),
        Command::ListNids { all } => network::list_nids(out, all.is_some())?,
        Command::Ping { nid, timeout } => network::ping(out, &nid, timeout)?,
        Command::Network { state } => network::switch(out, matches!(state, NetworkState::Up))?,
        Command::Dl => {
            let mut devices = open_debug_file("obdclass", "lustre/devices", false)?;
            io::copy(&mut devices, out).context("cannot list the devices")?;
        }
    }
    Ok(true)
}

fn complain(error: &anyhow::Error) {
    let is_broken_pipe = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    if !error.downcast_ref().is_some_and(is_broken_pipe) {
        eprintln!("lctl: {error:#}");
    }
}

fn main() -> ExitCode {
    match run(manual::parse(), &mut io::stdout().lock()).inspect_err(complain) {
        Ok(true) => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}
