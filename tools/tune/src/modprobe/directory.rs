// SPDX-License-Identifier: GPL-2.0

//! Which files modprobe reads, and in what order.

use crate::input::{Location, Result};
use std::{
    collections::{btree_map::Entry, BTreeMap},
    fs, io,
    path::{Path, PathBuf},
};

/// The files in some directories, together with files that were named.
pub struct Listing {
    /// Those that are read. They are ordered by name, whichever directory they are in.
    pub files: Vec<PathBuf>,
    /// Those that are passed over, and why.
    pub(crate) skipped: Vec<(PathBuf, &'static str)>,
}

impl Listing {
    /// Lists `paths`. Of files with the same name, the first counts.
    pub fn new(paths: &[PathBuf]) -> Result<Self> {
        let (mut by_name, mut skipped) = (BTreeMap::new(), Vec::new());
        for path in paths {
            let mut files = vec![path.clone()];
            if path.is_dir() {
                let whole = Location::file(path);
                let all = files_in(path).map_err(|error| whole.error(error))?;
                let others: Vec<_>;
                (files, others) = all.into_iter().partition(|file| is_configuration(file));
                if files.is_empty() && paths.len() == 1 {
                    return Err(whole.error("this directory has no file whose name ends in .conf"));
                }
                let why = "its name is hidden, or does not end in .conf";
                skipped.extend(others.into_iter().map(|file| (file, why)));
            }
            for file in files {
                match by_name.entry(file.file_name().unwrap_or_default().to_owned()) {
                    Entry::Vacant(entry) => _ = entry.insert(file),
                    Entry::Occupied(_) => skipped.push((file, "an earlier one has the same name")),
                }
            }
        }
        Ok(Self { files: by_name.into_values().collect(), skipped })
    }
}

fn files_in(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let paths = fs::read_dir(directory)?.map(|entry| Ok(entry?.path()));
    let mut paths = paths.collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| !path.is_dir());
    paths.sort();
    Ok(paths)
}

fn is_configuration(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.ends_with(".conf") && !name.starts_with('.')
}
