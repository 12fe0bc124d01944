// SPDX-License-Identifier: GPL-2.0

//! `lnetctl import`.
//!
//! The whole file is checked first. If the kernel then refuses a step, the earlier ones are undone.

mod transaction;

use crate::{configuration::Configuration, yaml, Kernel};
use anyhow::{Context, Result};
use clap::Args;
use std::{
    fs,
    io::{self, Read, Write},
    path::{Path, PathBuf},
};
use transaction::Transaction;

#[derive(Args)]
pub(crate) struct Command {
    /// Add what the file lists; this is the default
    #[arg(short, long = "add")]
    _add: bool,
    /// Delete what the file lists
    #[arg(short, long, conflicts_with = "_add")]
    del: bool,
    /// The file, instead of standard input
    file: Option<PathBuf>,
}

impl Command {
    pub(crate) fn run(self, kernel: &dyn Kernel, notes: &mut dyn Write) -> Result<()> {
        let file = File::read(kernel, self.file.as_deref())?;
        if self.del {
            Transaction::run(kernel, |it| it.delete(&file.wanted)).context(file.name)
        } else {
            file.add(kernel, notes)
        }
    }
}

/// A file that has been read and checked.
pub(crate) struct File {
    name: String,
    wanted: Configuration,
}

impl File {
    /// Without a path, this reads standard input.
    pub(crate) fn read(kernel: &dyn Kernel, path: Option<&Path>) -> Result<Self> {
        let name = path.map_or("standard input".into(), |it| it.display().to_string());
        let read = || {
            let mut bytes = Vec::new();
            match path {
                Some(path) => bytes = fs::read(path)?,
                None => drop(io::stdin().read_to_end(&mut bytes)?),
            }
            Configuration::read(kernel, &yaml::read(&bytes)?)
        };
        Ok(Self { wanted: read().with_context(|| name.clone())?, name })
    }

    pub(crate) fn has_nets(&self) -> bool {
        !self.wanted.nets.is_empty()
    }

    pub(crate) fn add(self, kernel: &dyn Kernel, notes: &mut dyn Write) -> Result<()> {
        let Self { name, wanted } = self;
        let ignored = Transaction::run(kernel, |it| it.add(&wanted));
        let mut ignored = ignored.with_context(|| name.clone())?;
        ignored.extend(wanted.ignored);
        ignored.sort();
        ignored.into_iter().try_for_each(|(line, note)| {
            Ok(writeln!(notes, "lnetctl: {name}: line {line} is ignored: {note}")?)
        })
    }
}
