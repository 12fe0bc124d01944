// SPDX-License-Identifier: GPL-2.0

//! Lustre's dotted names for the files in sysfs and debugfs, such as `osc.*.timeouts`.

#![forbid(unsafe_code)]

use anyhow::{bail, Context, Result};
use glob::{MatchOptions, Pattern};
use std::{fs, io, path::PathBuf};

/// The directories in which names are looked up.
pub const ROOTS: [&str; 3] =
    ["/sys/fs/lustre", "/sys/kernel/debug/lustre", "/sys/kernel/debug/lnet"];

/// A name that may have shell wildcards. Dots or slashes separate its levels.
pub struct NamePattern {
    text: String,
    pattern: Pattern,
}

/// A file or directory that a pattern names.
pub struct Parameter {
    /// Its dotted name.
    pub name: String,
    /// Where it is.
    pub path: PathBuf,
}

impl NamePattern {
    /// Checks a user's pattern.
    pub fn new(text: &str) -> Result<Self> {
        let text = text.trim();
        if text.split(['.', '/']).any(str::is_empty) {
            bail!("{text:?} is not the name of a parameter");
        }
        let pattern = Pattern::new(&text.replace('.', "/"));
        let pattern = pattern.with_context(|| format!("{text:?} is not a valid pattern"))?;
        Ok(Self { text: text.into(), pattern })
    }

    /// Whether it names the file at `path`.
    pub fn matches(&self, path: &str) -> bool {
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        let mut relative =
            ROOTS.iter().filter_map(|root| path.strip_prefix(root)?.strip_prefix('/'));
        relative.any(|relative| self.pattern.matches_with(relative, options))
    }

    /// What it names on this machine, which is never nothing.
    pub fn find(&self) -> Result<Vec<Parameter>> {
        let mut found = Vec::new();
        for root in ROOTS {
            for path in glob::glob(&format!("{root}/{}", self.pattern))?.flatten() {
                let name = path.strip_prefix(root)?.to_string_lossy().replace('/', ".");
                // A device can have a directory under each root.
                if !path.is_dir() || found.iter().all(|it: &Parameter| it.name != name) {
                    found.push(Parameter { name, path });
                }
            }
        }
        if !found.is_empty() {
            return Ok(found);
        }
        let is_missing =
            |root| fs::metadata(root).is_err_and(|it| it.kind() == io::ErrorKind::NotFound);
        match ROOTS.into_iter().all(is_missing) {
            true => bail!("{}: no such parameter: no Lustre module is loaded", self.text),
            false => bail!("{}: no such parameter", self.text),
        }
    }
}

impl Parameter {
    /// Writes `value`.
    pub fn set(&self, value: &str) -> Result<()> {
        let file = fs::OpenOptions::new().write(true).open(&self.path);
        let mut file = file.with_context(|| format!("{} cannot be changed", self.name))?;
        // One write, as the kernel takes each for a whole value.
        io::Write::write_all(&mut file, format!("{value}\n").as_bytes())
            .with_context(|| format!("{}={value} was refused (dmesg says why)", self.name))
    }
}

/// Splits `NAME=VALUE`.
pub fn parse_setting(setting: &str) -> Result<(NamePattern, &str)> {
    let (name, value) =
        setting.split_once('=').with_context(|| format!("{setting:?} is not NAME=VALUE"))?;
    Ok((NamePattern::new(name)?, value.trim()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stays_within_its_level() {
        let path = "/sys/fs/lustre/osc/fs-OST0000-osc/timeouts";
        let matches = |pattern| NamePattern::new(pattern).unwrap().matches(path);
        assert!(matches("osc.*.timeouts") && matches("osc/fs-OST000[0-3]*/time*"));
        assert!(!matches("*.timeouts") && !matches("timeouts") && !matches("osc.*"));
    }

    #[test]
    fn a_name_cannot_leave_lustres_directories() {
        for name in ["../../kernel/mm", "/etc/passwd", "", "osc..x"] {
            assert!(NamePattern::new(name).is_err(), "{name}");
        }
    }
}
