// SPDX-License-Identifier: GPL-2.0

//! `get_param`, `set_param` and `list_param`.

use crate::complain;
use anyhow::{bail, Context, Result};
use clap::Args;
use lctl::{parse_setting, NamePattern, Parameter};
use std::{fs, io::Write, os::unix::fs::PermissionsExt};

#[derive(Args)]
pub(crate) struct Get {
    /// Print only the values
    #[arg(short = 'n', long = "no-name")]
    values_only: bool,
    /// Print only the names
    #[arg(short = 'N', long = "only-name", conflicts_with = "values_only")]
    names_only: bool,
    #[command(flatten)]
    selection: List,
}

#[derive(Args)]
pub(crate) struct Set {
    /// Print only the values that were set
    #[arg(short = 'n', long = "no-name")]
    values_only: bool,
    /// NAME=VALUE, or NAME and VALUE as two words
    #[arg(required = true)]
    settings: Vec<String>,
}

#[derive(Args)]
pub(crate) struct List {
    /// Mark directories with / and writable parameters with =
    #[arg(short = 'F', long)]
    classify: bool,
    /// Descend into directories
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Names, which may have shell wildcards
    #[arg(required = true)]
    patterns: Vec<String>,
}

fn has_mode(parameter: &Parameter, bits: u32) -> bool {
    fs::metadata(&parameter.path).is_ok_and(|metadata| metadata.permissions().mode() & bits != 0)
}

fn with_descendants(parameter: Parameter) -> Vec<Parameter> {
    let children = NamePattern::new(&format!("{}.*", parameter.name)).and_then(|it| it.find());
    let descendants = children.unwrap_or_default().into_iter().flat_map(with_descendants);
    std::iter::once(parameter).chain(descendants).collect()
}

impl List {
    /// Carries on after a failure, and returns whether there was none.
    fn for_each(&self, mut visit: impl FnMut(Vec<Parameter>) -> Result<()>) -> bool {
        let mut visit_pattern = |pattern: &String| {
            let found = NamePattern::new(pattern)?.find()?;
            visit(match self.recursive {
                true => found.into_iter().flat_map(with_descendants).collect(),
                false => found,
            })
        };
        let failures =
            self.patterns.iter().filter(|it| visit_pattern(it).inspect_err(complain).is_err());
        failures.count() == 0
    }

    pub(crate) fn run(&self, out: &mut impl Write) -> Result<bool> {
        Ok(self.for_each(|found| {
            for parameter in found {
                let mark = match self.classify {
                    true if parameter.path.is_dir() => "/",
                    true if has_mode(&parameter, 0o222) => "=",
                    _ => "",
                };
                writeln!(out, "{}{mark}", parameter.name)?;
            }
            Ok(())
        }))
    }
}

impl Get {
    pub(crate) fn run(&self, out: &mut impl Write) -> Result<bool> {
        if self.names_only {
            return self.selection.run(out);
        }
        Ok(self.selection.for_each(|found| {
            let has_value = |it: &&Parameter| it.path.is_file() && has_mode(it, 0o444);
            if !found.iter().any(|it| has_value(&it)) {
                bail!("{} has no value to read", found[0].name);
            }
            for Parameter { name, path } in found.iter().filter(has_value) {
                let value =
                    fs::read_to_string(path).with_context(|| format!("cannot read {name}"))?;
                match value.lines().count() {
                    _ if self.values_only => write!(out, "{value}")?,
                    1 => write!(out, "{name}={value}")?,
                    _ => write!(out, "{name}=\n{value}")?,
                }
            }
            Ok(())
        }))
    }
}

impl Set {
    pub(crate) fn run(&self, out: &mut impl Write) -> Result<bool> {
        // Every name is looked up before any value is written, so that a typo changes nothing.
        let (mut words, mut changes) = (self.settings.iter(), Vec::new());
        while let Some(word) = words.next() {
            let value = if word.contains('=') { None } else { words.next() };
            let setting = value.map_or(word.clone(), |value| format!("{word}={value}"));
            let (pattern, value) = parse_setting(&setting)?;
            changes.extend(pattern.find()?.into_iter().map(|it| (it, value.to_string())));
        }
        for (parameter, value) in changes {
            parameter.set(&value)?;
            match self.values_only {
                true => writeln!(out, "{value}")?,
                false => writeln!(out, "{}={value}", parameter.name)?,
            }
        }
        Ok(true)
    }
}
