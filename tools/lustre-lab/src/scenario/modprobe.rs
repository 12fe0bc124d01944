// SPDX-License-Identifier: GPL-2.0

//! Module options, checked against the modules' declarations.

use super::{source::Location, Result};
use crate::MODULES;
use libcfs::host::ModuleInfo;
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use tune::{
    input::Text,
    modprobe::{File, Flaw, FlawKind, Listing, Setting},
};

/// A value for a module's parameter.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ModuleOption {
    /// The module.
    pub module: String,
    /// The parameter.
    pub name: String,
    /// The value, without quotes.
    pub value: String,
}

/// The file at `path`, or those that modprobe would read in that directory.
pub(super) fn read(path: PathBuf) -> Result<Vec<File>> {
    let read_one = |path: &PathBuf| {
        let file = File::read(path)?;
        file.text.require_unicode(path).map(|()| file)
    };
    Listing::new(&[path])?.files.iter().map(read_one).collect()
}

/// The options in a site's file, which may also name modules and parameters that we lack.
pub(super) fn check_file(file: &File, warnings: &mut Vec<String>) -> Result<Vec<ModuleOption>> {
    if let Some(flaw) = file.flaws.iter().find(|flaw| is_mistake(flaw)) {
        return Err(file.line(flaw.line).error(&flaw.kind));
    }
    let mut checked = Vec::new();
    for options in &file.options {
        let Some(module) = find_module(&options.module) else { continue };
        for setting in &options.settings {
            let location = file.line(setting.line);
            match check_setting(module, setting, &location)? {
                Some(option) => checked.push(option),
                None => {
                    warnings.push(format!("{location}: {}; it is ignored", lacks(module, setting)))
                }
            }
        }
    }
    Ok(checked)
}

/// A line in a scenario, such as `ptlrpc at_max=300`, in which every name must be known.
pub(super) fn parse_inline(line: &str, location: &Location) -> Result<Vec<ModuleOption>> {
    let first = line.split_whitespace().next().unwrap_or_default();
    let command = if first.eq_ignore_ascii_case("options") { "" } else { "options " };
    let text = Text::new(&format!("{command}{}", line.replace('\n', " ")));
    let file = File::parse(Path::new(""), text);
    if let Some(flaw) = file.flaws.iter().find(|flaw| is_mistake(flaw)) {
        return Err(location.error(&flaw.kind));
    }
    let mut checked = Vec::new();
    for options in &file.options {
        let name = &options.module;
        let unknown = || location.error(format!("there is no module {name:?}"));
        let module = find_module(name).ok_or_else(unknown)?;
        for setting in &options.settings {
            let option = check_setting(module, setting, location)?;
            checked.push(option.ok_or_else(|| location.error(lacks(module, setting)))?);
        }
    }
    Ok(checked)
}

fn find_module(name: &str) -> Option<&'static ModuleInfo> {
    MODULES.iter().copied().find(|module| module.name == name)
}

/// The lab writes the nodes' files itself, so it does not matter how this one was saved.
fn is_mistake(flaw: &Flaw) -> bool {
    match flaw.kind {
        FlawKind::NoCommand(_) | FlawKind::NoSettings | FlawKind::OpenQuote => true,
        FlawKind::SpacedEquals(_) => flaw.module.as_deref().and_then(find_module).is_some(),
        _ => false,
    }
}

fn lacks(module: &ModuleInfo, setting: &Setting) -> String {
    format!("{} has no parameter {:?}", module.name, setting.name)
}

/// Returns `None` for a parameter that the module lacks.
fn check_setting(
    module: &ModuleInfo,
    Setting { name, value, .. }: &Setting,
    location: &Location,
) -> Result<Option<ModuleOption>> {
    let value = value.clone().filter(|_| !name.is_empty());
    let value =
        value.ok_or_else(|| location.error(format!("{name:?}: {}", FlawKind::NoSettings)))?;
    let Some(declaration) = module.declarations().find(|declaration| declaration.name == name)
    else {
        return Ok(None);
    };
    (declaration.visit)(&mut |parameter| parameter.parse(&value)).map_err(|_| {
        location.error(format!("{name}={value} is refused: expected {}", declaration.spec.range()))
    })?;
    Ok(Some(ModuleOption { module: module.name.into(), name: name.clone(), value }))
}
