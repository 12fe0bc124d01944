// SPDX-License-Identifier: GPL-2.0

//! `lfs`: shows and sets the striping of files, and shows how full the targets are.

#![forbid(unsafe_code)]

mod df;
mod getstripe;
mod setstripe;

use anyhow::{ensure, Result};
use clap::Parser;
use rustix::io::Errno;
use std::{
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    process::ExitCode,
};

/// The extended attribute that is a file's layout, or a directory's default.
const LAYOUT: &str = "lustre.lov";
/// The longest value of an extended attribute.
const MAX_VALUE: usize = 64 << 10;

/// Works with the files of a mounted Lustre file system.
#[derive(Parser)]
#[command(name = "lfs", version)]
enum Command {
    /// Make empty files with a layout, or set the default of directories
    Setstripe {
        #[command(flatten)]
        options: setstripe::Options,
        #[arg(required = true)]
        paths: Vec<PathBuf>,
    },
    /// Show the layout of files, or the default of directories
    Getstripe {
        #[command(flatten)]
        options: getstripe::Options,
        #[arg(required = true)]
        paths: Vec<PathBuf>,
    },
    /// Show how full each target is; by default of every mount
    #[command(disable_help_flag = true)]
    Df {
        #[command(flatten)]
        options: df::Options,
        paths: Vec<PathBuf>,
    },
}

/// The value of the extended attribute `name`, unless `path` has none.
fn attribute(path: &Path, name: &str) -> Result<Option<Vec<u8>>> {
    let mut value = vec![0; MAX_VALUE];
    match rustix::fs::getxattr(path, name, &mut value[..]) {
        Ok(len) => Ok(Some(value[..len].into())),
        Err(Errno::NODATA) => Ok(None),
        Err(error) => {
            ensure!(error != Errno::OPNOTSUPP, "it is not on a Lustre file system");
            Err(io::Error::from(error).into())
        }
    }
}

/// Goes on after a failure, as other file tools do.
fn for_each(paths: &[PathBuf], mut visit: impl FnMut(&Path) -> Result<()>) -> ExitCode {
    let mut status = ExitCode::SUCCESS;
    for path in paths {
        let Err(error) = visit(path) else { continue };
        if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == ErrorKind::BrokenPipe) {
            break;
        }
        eprintln!("lfs: {}: {error:#}", path.display());
        status = ExitCode::FAILURE;
    }
    status
}

fn main() -> ExitCode {
    let out = &mut io::stdout();
    match manual::parse() {
        Command::Setstripe { options, paths } => for_each(&paths, |path| options.apply(path)),
        Command::Getstripe { options, paths } => for_each(&paths, |path| options.show(out, path)),
        Command::Df { options, paths } => {
            let paths = if paths.is_empty() { df::mount_points() } else { paths };
            if paths.is_empty() {
                eprintln!("lfs: no Lustre file system is mounted");
                return ExitCode::FAILURE;
            }
            for_each(&paths, |path| options.show(out, path))
        }
    }
}
