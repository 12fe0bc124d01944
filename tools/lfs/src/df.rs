// SPDX-License-Identifier: GPL-2.0

//! `lfs df`.

use crate::attribute;
use anyhow::{Context, Result};
use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Show sizes in powers of 1024
    #[arg(short, long)]
    human_readable: bool,
    /// Show files instead of space
    #[arg(short, long)]
    inodes: bool,
    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: Option<bool>,
}

/// In bytes, or in files.
#[derive(Clone, Copy, Default)]
struct Amounts {
    total: u64,
    used: u64,
    available: u64,
}

/// The directories on which Lustre file systems are mounted.
pub(crate) fn mount_points() -> Vec<PathBuf> {
    let table = fs::read("/proc/mounts").unwrap_or_default();
    let directory = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        [_, directory, "lustre", ..] => {
            let escapes = [("\\040", " "), ("\\011", "\t"), ("\\012", "\n"), ("\\134", "\\")];
            Some(
                escapes
                    .iter()
                    .fold(directory.to_owned(), |it, (from, to)| it.replace(from, to))
                    .into(),
            )
        }
        _ => None,
    };
    String::from_utf8_lossy(&table).lines().filter_map(directory).collect()
}

impl Options {
    pub(crate) fn show(&self, out: &mut impl Write, path: &Path) -> Result<()> {
        let (mut sum, mut place, name) = (Amounts::default(), 0, path.display());
        while let Some(line) = attribute(path, &format!("lustre.usage.{place}"))? {
            let line = String::from_utf8(line)?;
            let (uuid, index, amounts) =
                self.parse(&line).with_context(|| format!("cannot read {line:?}"))?;
            let is_metadata = place == 0;
            if is_metadata {
                let [total, used, available] = match self {
                    Self { inodes: true, .. } => ["Inodes", "IUsed", "IFree"],
                    Self { human_readable: true, .. } => ["bytes", "Used", "Available"],
                    _ => ["1K-blocks", "Used", "Available"],
                };
                writeln!(
                    out,
                    "{:20} {total:>11} {used:>11} {available:>11} Use% Mounted on",
                    "UUID"
                )?;
            }
            let kind = if is_metadata { "MDT" } else { "OST" };
            writeln!(out, "{uuid:20} {} {name}[{kind}:{index}]", self.row(amounts))?;
            if is_metadata == self.inodes {
                sum.total = sum.total.saturating_add(amounts.total);
                sum.used = sum.used.saturating_add(amounts.used);
                sum.available = sum.available.saturating_add(amounts.available);
            }
            place += 1;
        }
        Ok(writeln!(out, "\n{:20} {} {name}\n", "filesystem_summary:", self.row(sum))?)
    }

    fn parse<'a>(&self, line: &'a str) -> Option<(&'a str, u64, Amounts)> {
        let (uuid, rest) = line.split_once(' ')?;
        let numbers: Vec<u64> = rest.split(' ').map(|it| it.parse().ok()).collect::<Option<_>>()?;
        let [index, total, free, available, files, free_files] = numbers.try_into().ok()?;
        let (total, free, available) =
            if self.inodes { (files, free_files, free_files) } else { (total, free, available) };
        Some((uuid, index, Amounts { total, used: total.saturating_sub(free), available }))
    }

    fn row(&self, Amounts { total, used, available }: Amounts) -> String {
        let share =
            (u128::from(used) * 100).div_ceil((u128::from(used) + u128::from(available)).max(1));
        let [total, used, available] = [total, used, available].map(|amount| self.number(amount));
        format!("{total:>11} {used:>11} {available:>11} {share:3}%")
    }

    fn number(&self, amount: u64) -> String {
        match amount.checked_ilog(1024).unwrap_or(0) {
            power @ 1.. if self.human_readable => {
                let unit = char::from(b"KMGTPE"[power as usize - 1]);
                format!("{:.1}{unit}", amount as f64 / 1024f64.powi(power as i32))
            }
            _ if self.human_readable || self.inodes => amount.to_string(),
            _ => (amount / 1024).to_string(),
        }
    }
}
