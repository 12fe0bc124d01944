// SPDX-License-Identifier: GPL-2.0

//! Copies of a site's files in which the errors are mended, and which modprobe reads as meant.

use crate::{
    finding::{Finding, Severity},
    input::{Location, Result},
    modprobe::{File, Options},
    node::{Node, Origin},
    parameter::{Parameter, MODULES},
    site::Site,
};
use std::{fs, io, path::Path, ptr};

/// Writes every file to `directory/ROLE/`, and returns those directories.
pub(crate) fn write(site: &Site, findings: &[Finding], directory: &Path) -> Result<Vec<String>> {
    let places: Vec<_> = site.nodes().map(|node| directory.join(node.role.to_string())).collect();
    if let Some(taken) = places.iter().find(|place| place.symlink_metadata().is_ok()) {
        return Err(Location::file(taken).error("this exists already, and is not overwritten"));
    }
    let write_all = || -> io::Result<()> {
        fs::create_dir_all(directory)?;
        // A full disk must not leave some files corrected and others missing.
        let stage = tempfile::tempdir_in(directory)?;
        let staged = |node: &Node| stage.path().join(node.role.to_string());
        for node in site.nodes() {
            fs::create_dir(staged(node))?;
            let plan = Plan::new(node, findings);
            for file in &node.files {
                let name = file.path.file_name().unwrap_or_default();
                fs::write(staged(node).join(name), plan.correct(file))?;
            }
        }
        site.nodes().zip(&places).try_for_each(|(node, place)| fs::rename(staged(node), place))
    };
    write_all().map_err(|error| Location::file(directory).error(error))?;
    Ok(places.iter().map(|place| place.display().to_string()).collect())
}

/// The changes to one node's files.
struct Plan<'a> {
    edits: Vec<(Origin<'a>, u64)>,
    additions: Vec<(&'a File, Parameter, u64)>,
}

impl<'a> Plan<'a> {
    fn new(node: &'a Node, findings: &[Finding]) -> Self {
        let is_due = |it: &&Finding| (it.severity, it.role) == (Severity::Error, Some(node.role));
        let changes: Vec<_> = findings.iter().filter(is_due).filter_map(|it| it.change).collect();
        let mut plan = Self { edits: Vec::new(), additions: Vec::new() };
        for &(parameter, value) in &changes {
            // A name that sets two parameters can be edited only if both want the same.
            let suits_all = |origin: &Origin<'_>| {
                origin.parameters().into_iter().all(|each| changes.contains(&(each, value)))
            };
            match node.origin(parameter).filter(suits_all) {
                Some(origin) => plan.edits.push((origin, value)),
                None => plan.additions.push((node.home_of(parameter), parameter, value)),
            }
        }
        plan
    }

    fn correct(&self, file: &File) -> String {
        let mut lines: Vec<_> = file.text.content.lines().map(|it| format!("{it}\n")).collect();
        for options in &file.options {
            if let Some(mended) = self.mended(file, options) {
                options.lines.clone().for_each(|number| lines[number - 1].clear());
                lines[options.lines.start() - 1] = spell(&mended);
            }
        }
        let mut text = lines.concat();
        for (_, parameter, value) in self.additions.iter().filter(|it| ptr::eq(it.0, file)) {
            // A backslash at the end of the file would take the new line in.
            if text.trim_end_matches([' ', '\t', '\n']).ends_with('\\') {
                text.push('\n');
            }
            text += &format!("options {parameter}={value}\n");
        }
        text
    }

    /// `None` for a command that stays as it was written.
    fn mended(&self, file: &File, options: &Options) -> Option<Options> {
        let mut mended = options.clone();
        let mut is_changed = MODULES.contains(&&*options.module)
            && file.flaws.iter().any(|it| it.module.is_some() && options.lines.contains(&it.line));
        for (old, new) in options.settings.iter().zip(&mut mended.settings) {
            if let Some((_, value)) = self.edits.iter().find(|edit| ptr::eq(edit.0.setting, old)) {
                (new.value, is_changed) = (Some(value.to_string()), true);
            }
        }
        is_changed.then_some(mended)
    }
}

/// Writes a command out, with its settings spread over lines as they were.
fn spell(options: &Options) -> String {
    let mut text: String = options.comments.iter().flat_map(|comment| [comment, "\n"]).collect();
    text += &format!("options {}", options.module);
    let mut line = *options.lines.start();
    for setting in &options.settings {
        text += if setting.line > line { " \\\n\t" } else { " " };
        line = setting.line;
        text += &setting.name;
        if let Some(value) = &setting.value {
            let is_plain = !value.is_empty() && value.chars().all(char::is_alphanumeric);
            let quote = if is_plain { "" } else { "\"" };
            text += &format!("={quote}{}{quote}", value.replace('\\', "\\\\"));
        }
    }
    text + "\n"
}
