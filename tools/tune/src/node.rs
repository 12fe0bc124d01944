// SPDX-License-Identifier: GPL-2.0

//! The files of one kind of node, and the values that follow from them.

use crate::{
    input::{Location, Result},
    modprobe::{File, Flaw, FlawKind, Listing, Setting},
    parameter::{parse_number, Parameter, GNI_TIMEOUT, MODULES, O2IB_TIMEOUT, TCP_TIMEOUT},
};
use serde::Serialize;
use std::{collections::BTreeSet, fmt, path::PathBuf};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Client,
    Router,
    Server,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["client", "router", "server"][*self as usize])
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Driver {
    Gni,
    O2ib,
    Tcp,
}

impl Driver {
    const ALL: [Self; 3] = [Self::Gni, Self::O2ib, Self::Tcp];

    pub(crate) fn net(self) -> &'static str {
        ["gni", "o2ib", "tcp"][self as usize]
    }

    pub(crate) fn timeout(self) -> Parameter {
        [GNI_TIMEOUT, O2IB_TIMEOUT, TCP_TIMEOUT][self as usize]
    }

    /// Those of the nets in a value of `networks` or `ip2nets`.
    fn named_in(nets: &str) -> BTreeSet<Self> {
        let words = nets.split([',', ';', ' ', '\t', '(', '[']);
        let kinds: Vec<_> = words.map(|net| net.trim_end_matches(char::is_numeric)).collect();
        Self::ALL.into_iter().filter(|driver| kinds.contains(&driver.net())).collect()
    }
}

/// A setting, and where it stands.
#[derive(Clone, Copy)]
pub(crate) struct Origin<'a> {
    pub(crate) file: &'a File,
    pub(crate) module: &'a str,
    pub(crate) setting: &'a Setting,
}

impl Origin<'_> {
    pub(crate) fn location(&self) -> Location {
        self.file.line(self.setting.line)
    }

    pub(crate) fn parameters(&self) -> Vec<Parameter> {
        Parameter::set_by(self.module, &self.setting.name)
    }

    pub(crate) fn text(&self) -> &str {
        self.setting.value.as_deref().unwrap_or_default()
    }
}

pub(crate) struct Node {
    pub(crate) role: Role,
    /// At least one, in the order in which they apply.
    pub(crate) files: Vec<File>,
    pub(crate) skipped: Vec<(PathBuf, &'static str)>,
    /// Empty if the files do not tell.
    pub(crate) drivers: BTreeSet<Driver>,
}

impl Node {
    pub(crate) fn read(role: Role, paths: &[PathBuf]) -> Result<Self> {
        let Listing { files, skipped } = Listing::new(paths)?;
        if files.is_empty() {
            return Err(Location::file(&paths[0]).error("there is no file that ends in .conf"));
        }
        let files = files.iter().map(|path| File::read(path)).collect::<Result<Vec<_>>>()?;
        files.iter().try_for_each(refuse_unreadable)?;
        let mut node = Self { role, files, skipped, drivers: BTreeSet::new() };
        // One bad value fails the module's load, even if a later line replaces it.
        for origin in node.settings().filter(|origin| !origin.parameters().is_empty()) {
            let (name, text) = (&origin.setting.name, origin.text());
            if parse_number(text).is_none() {
                let cause = format!("{name} is {text:?}; expected a whole number, 0 or above");
                return Err(origin.location().error(cause));
            }
        }
        node.drivers = node.own_drivers();
        Ok(node)
    }

    /// The settings for Lustre's modules, in the files' order.
    pub(crate) fn settings(&self) -> impl Iterator<Item = Origin<'_>> {
        self.files.iter().flat_map(settings_in)
    }

    /// The setting that is in force.
    pub(crate) fn origin(&self, parameter: Parameter) -> Option<Origin<'_>> {
        let settings = self.settings().filter(|origin| origin.parameters().contains(&parameter));
        // The last counts, and a module that shows another's parameter is loaded after that.
        settings.max_by_key(|origin| origin.module != parameter.module)
    }

    pub(crate) fn get(&self, parameter: Parameter) -> u64 {
        match self.origin(parameter).and_then(|origin| parse_number(origin.text())) {
            Some(0) if [O2IB_TIMEOUT, TCP_TIMEOUT].contains(&parameter) => parameter.default,
            value => value.unwrap_or(parameter.default),
        }
    }

    /// A text parameter of `lnet`, unless it is empty.
    pub(crate) fn lnet_text(&self, name: &str) -> Option<Origin<'_>> {
        let settings = self.settings().filter(|it| it.module == "lnet" && it.setting.name == name);
        settings.last().filter(|origin| !origin.text().is_empty())
    }

    /// The file in which a new line for `parameter` has the last word.
    pub(crate) fn home_of(&self, parameter: Parameter) -> &File {
        let nearest = self.settings().max_by_key(|origin| origin.module == parameter.module);
        nearest.map_or(&self.files[self.files.len() - 1], |origin| origin.file)
    }

    pub(crate) fn uses(&self, driver: Driver) -> bool {
        self.drivers.contains(&driver)
    }

    fn own_drivers(&self) -> BTreeSet<Driver> {
        if let Some(networks) = self.lnet_text("networks") {
            return Driver::named_in(networks.text());
        }
        let has_options =
            |it: &Driver| self.settings().any(|set| set.module == it.timeout().module);
        let by_address = self.lnet_text("ip2nets").map(|rules| Driver::named_in(rules.text()));
        Driver::ALL.into_iter().filter(has_options).chain(by_address.unwrap_or_default()).collect()
    }
}

/// The settings for Lustre's modules in `file`.
pub(crate) fn settings_in(file: &File) -> impl Iterator<Item = Origin<'_>> {
    let commands = file.options.iter().filter(|options| MODULES.contains(&&*options.module));
    commands.flat_map(move |options| {
        options.settings.iter().map(move |setting| Origin {
            file,
            module: &options.module,
            setting,
        })
    })
}

/// modprobe passes a bad line over, but a file of mostly such lines was given by mistake.
fn refuse_unreadable(file: &File) -> Result<()> {
    let is_bad = |flaw: &Flaw| matches!(flaw.kind, FlawKind::NoCommand(_) | FlawKind::NoSettings);
    let is_foreign = file.flaws.iter().filter(|flaw| is_bad(flaw)).count() > file.commands;
    let fatal = file.flaws.iter().find(|flaw| match flaw.kind {
        FlawKind::OpenQuote => flaw.module.as_deref().is_some_and(|it| MODULES.contains(&it)),
        _ => is_foreign && is_bad(flaw),
    });
    fatal.map_or(Ok(()), |flaw| Err(file.line(flaw.line).error(&flaw.kind)))
}
