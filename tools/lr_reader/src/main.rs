// SPDX-License-Identifier: GPL-2.0

//! `lr_reader`: prints the records of a target's clients and replies.

#![forbid(unsafe_code)]

use clap::Parser;
use std::{
    io::{self, ErrorKind, Write},
    path::PathBuf,
    process::ExitCode,
};

/// Prints what a target has last committed about its clients, as YAML.
#[derive(Parser)]
#[command(name = "lr_reader", version)]
struct Arguments {
    #[command(flatten)]
    sections: lr_reader::Sections,
    /// The target's store, which is only read
    store: PathBuf,
}

fn main() -> ExitCode {
    let Arguments { sections, store } = manual::parse();
    let print = |yaml: String| match io::stdout().write_all(yaml.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    };
    match lr_reader::describe(&store, sections).and_then(print) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("lr_reader: {error:#}");
            ExitCode::FAILURE
        }
    }
}
