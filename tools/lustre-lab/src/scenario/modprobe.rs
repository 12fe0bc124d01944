// SPDX-License-Identifier: GPL-2.0

//! Module options, as `modprobe.d` files give them.

use super::{
    source::{Location, Source},
    Result,
};
use crate::MODULES;
use serde::{Deserialize, Serialize};

/// The commands of `modprobe.d` that set no option.
const OTHER_COMMANDS: [&str; 6] = ["alias", "blacklist", "install", "remove", "softdep", "weakdep"];
/// Lustre's modules that this version lacks. Nothing loads them, so their options have no effect.
const ABSENT_MODULES: &[&str] = &["mdt", "mdc", "mgs", "mgc"];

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

/// The options in a site's file, which may also name modules and parameters that we lack.
pub(super) fn parse_file(source: &Source, warnings: &mut Vec<String>) -> Result<Vec<ModuleOption>> {
    let (mut options, mut lines) = (Vec::new(), (1..).zip(source.text.lines()));
    while let Some((number, first)) = lines.next() {
        let (location, mut line) = (source.line(number), first.trim().to_string());
        while line.ends_with('\\') {
            line.pop();
            line += lines.next().map_or("", |(_, next)| next.trim_end());
        }
        let words = split_words(&line).map_err(|cause| location.error(cause))?;
        match words.first().map(|command| command.to_lowercase()) {
            Some(command) if command == "options" => {
                let mut unknown = |cause| {
                    warnings.push(format!("{location}: {cause}; it is ignored"));
                    Ok(())
                };
                options
                    .extend(parse_words(&words[1..], &location, &mut unknown)?.unwrap_or_default());
            }
            Some(command) if !OTHER_COMMANDS.contains(&&*command) => {
                return Err(location.error(format!("{:?} is no command of modprobe.d", words[0])));
            }
            _ => {}
        }
    }
    Ok(options)
}

/// A line in a scenario, such as `ptlrpc at_max=300`, in which every name must be known.
pub(super) fn parse_inline(line: &str, location: &Location) -> Result<Vec<ModuleOption>> {
    let words = split_words(line).map_err(|cause| location.error(cause))?;
    let has_command = words.first().is_some_and(|word| word.eq_ignore_ascii_case("options"));
    let words = &words[has_command.into()..];
    match parse_words(words, location, &mut |cause| Err(location.error(cause)))? {
        Some(options) => Ok(options),
        None if ABSENT_MODULES.contains(&&*canonical(&words[0])) => Ok(Vec::new()),
        None => Err(location.error(format!("there is no module {:?}", words[0]))),
    }
}

fn canonical(name: &str) -> String {
    name.to_lowercase().replace('-', "_")
}

/// Returns `None` for a module that is not ours.
fn parse_words(
    words: &[String],
    location: &Location,
    unknown: &mut dyn FnMut(String) -> Result<()>,
) -> Result<Option<Vec<ModuleOption>>> {
    let [module, settings @ ..] = words else { return Err(location.error(USAGE)) };
    if settings.is_empty() {
        return Err(location.error(USAGE));
    }
    let module = canonical(module);
    let Some(info) = MODULES.iter().find(|info| info.name == module) else { return Ok(None) };
    let mut options = Vec::new();
    for setting in settings {
        let split = setting.split_once('=').filter(|(name, _)| !name.is_empty());
        let (name, value) = split.ok_or_else(|| location.error(format!("{setting:?}: {USAGE}")))?;
        let name = canonical(name);
        let Some(declaration) = info.declarations().find(|declaration| declaration.name == name)
        else {
            unknown(format!("{module} has no parameter {name:?}"))?;
            continue;
        };
        (declaration.visit)(&mut |parameter| parameter.parse(value.trim())).map_err(|_| {
            location
                .error(format!("{name}={value} is refused: expected {}", declaration.spec.range()))
        })?;
        options.push(ModuleOption { module: module.clone(), name, value: value.trim().into() });
    }
    Ok(Some(options))
}

const USAGE: &str = "expected MODULE NAME=VALUE ..., with no spaces around `=`";

/// Splits at white space outside double quotes, which are removed. A word with `#` first ends it.
fn split_words(line: &str) -> std::result::Result<Vec<String>, &'static str> {
    let (mut words, mut word, mut is_quoted) = (Vec::new(), None::<String>, false);
    for character in line.chars() {
        match character {
            '#' if word.is_none() => break,
            '"' => {
                is_quoted = !is_quoted;
                word.get_or_insert_default();
            }
            space if space.is_whitespace() && !is_quoted => words.extend(word.take()),
            other => word.get_or_insert_default().push(other),
        }
    }
    words.extend(word);
    (!is_quoted).then_some(words).ok_or("a closing quote is missing")
}
