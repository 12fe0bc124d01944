// SPDX-License-Identifier: GPL-2.0

//! `lnetctl`: configures and inspects a node's LNet.

#![forbid(unsafe_code)]

use lnetctl::{Command, Linux};
use std::{io, process::ExitCode};

fn main() -> ExitCode {
    let (mut out, mut notes) = (io::stdout().lock(), io::stderr());
    let Err(error) = manual::parse::<Command>().run(&Linux, &mut out, &mut notes) else {
        return ExitCode::SUCCESS;
    };
    let is_broken_pipe = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    if !error.downcast_ref().is_some_and(is_broken_pipe) {
        eprintln!("lnetctl: {error:#}");
    }
    ExitCode::FAILURE
}
