// SPDX-License-Identifier: GPL-2.0

//! Reads `modprobe.d` files.
//!
//! Where an editor or a slip of the hand has made modprobe read something other than what the
//! author meant, this reads what was meant, and notes a [`Flaw`].

mod directory;
mod flaw;
mod words;

pub use directory::Listing;
pub use flaw::{Flaw, FlawKind};

use crate::input::{Encoding, Location, Result, Text};
use std::{
    ops::RangeInclusive,
    path::{Path, PathBuf},
};
use words::{Statement, Word};

/// The commands that set no option.
const OTHER_COMMANDS: [&str; 6] = ["alias", "blacklist", "install", "remove", "softdep", "weakdep"];

/// A value for a parameter.
#[derive(Clone)]
pub struct Setting {
    /// The parameter, in lower case and with `_` for `-`.
    pub name: String,
    /// What follows `=`, without quotes.
    pub value: Option<String>,
    /// The number of the line on which it starts.
    pub line: usize,
}

/// An `options` command.
#[derive(Clone)]
pub struct Options {
    /// The module, in lower case and with `_` for `-`.
    pub module: String,
    /// At least one.
    pub settings: Vec<Setting>,
    pub(crate) lines: RangeInclusive<usize>,
    pub(crate) comments: Vec<String>,
}

/// A file of modprobe's.
pub struct File {
    /// Where it is.
    pub path: PathBuf,
    /// What it says.
    pub text: Text,
    /// Its `options` commands, for any module.
    pub options: Vec<Options>,
    /// What modprobe or the kernel would misread.
    pub flaws: Vec<Flaw>,
    /// How many lines are commands that modprobe knows.
    pub(crate) commands: usize,
}

impl File {
    /// Reads the file at `path`.
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self::parse(path, Text::read(path)?))
    }

    /// Reads `text`, as if it were the file at `path`.
    pub fn parse(path: &Path, text: Text) -> Self {
        let statements = words::split(&text.content);
        let whole = [
            (text.encoding == Encoding::Utf16, FlawKind::Utf16),
            (text.has_mark && text.encoding != Encoding::Utf16, FlawKind::ByteOrderMark),
            (text.has_carriage_returns, FlawKind::CarriageReturns),
        ];
        let flaws = whole.into_iter().filter(|(is_so, _)| *is_so);
        let flaws = flaws.map(|(_, kind)| Flaw { line: 1, module: None, kind }).collect();
        let mut file = Self { path: path.into(), text, options: Vec::new(), flaws, commands: 0 };
        statements.into_iter().for_each(|statement| file.add(statement));
        file
    }

    /// One of its lines.
    pub fn line(&self, number: usize) -> Location {
        Location::line(&self.path, number)
    }

    fn add(&mut self, Statement { words, comments, lines, mut flaws }: Statement) {
        let (first, mut module) = (*lines.start(), None);
        let command = words.first().map(|word| word.text.to_lowercase());
        match (command.as_deref(), &words[..]) {
            (Some("options"), [command, name, rest @ ..]) if !rest.is_empty() => {
                if has_capitals(&command.text) || has_capitals(&name.text) {
                    flaws.push((first, FlawKind::Capitals));
                }
                let (name, settings) = (canonical(&name.text), settings(rest, &mut flaws));
                module = Some(name.clone());
                self.options.push(Options { module: name, settings, lines, comments });
                self.commands += 1;
            }
            (Some("options"), _) => flaws = vec![(first, FlawKind::NoSettings)],
            (Some(command), _) if OTHER_COMMANDS.contains(&command) => {
                self.commands += 1;
                return;
            }
            (Some(_), _) => flaws = vec![(first, FlawKind::NoCommand(words[0].text.clone()))],
            (None, _) => flaws.retain(|(_, kind)| *kind == FlawKind::ContinuedComment),
        }
        flaws.dedup();
        let place = |(line, kind)| Flaw { line, module: module.clone(), kind };
        self.flaws.extend(flaws.into_iter().map(place));
    }
}

/// The spelling of a module or a parameter by which it is compared.
pub fn canonical(name: &str) -> String {
    name.to_lowercase().replace('-', "_")
}

fn has_capitals(name: &str) -> bool {
    name.chars().any(char::is_uppercase)
}

fn settings(words: &[Word], flaws: &mut Vec<(usize, FlawKind)>) -> Vec<Setting> {
    let (mut settings, mut words) = (Vec::new(), words.iter().peekable());
    while let Some(mut word) = words.next().cloned() {
        let length = word.text.len();
        while let Some(next) = words.next_if(|next| word.is_completed_by(next)) {
            word.text += &next.text;
            word.has_quotes |= next.has_quotes;
        }
        let has_spaced_equals = word.text.len() > length;
        // modprobe knows no single quotes, so it has split the value at its spaces.
        let is_open = word.text.split_once("='").is_some_and(|it| !it.1.ends_with('\''));
        if let Some(last) = words.clone().position(|it| it.text.ends_with('\'')).filter(|_| is_open)
        {
            words.by_ref().take(last + 1).for_each(|next| word.text += &format!(" {}", next.text));
        }
        let split = word.text.split_once('=');
        let (name, mut value) = split.map_or((&*word.text, None), |it| (it.0, Some(it.1.trim())));
        if has_spaced_equals {
            flaws.push((word.line, FlawKind::SpacedEquals(name.into())));
        }
        if has_capitals(name) {
            flaws.push((word.line, FlawKind::Capitals));
        }
        if let Some(inside) = value.and_then(|it| it.strip_prefix('\'')?.strip_suffix('\'')) {
            flaws.push((word.line, FlawKind::SingleQuotes));
            value = Some(inside);
        }
        let value = value.map(String::from);
        settings.push(Setting { name: canonical(name), value, line: word.line });
    }
    settings
}
