// SPDX-License-Identifier: GPL-2.0

//! The text of a scenario, and places in it.

use std::{
    fmt,
    ops::Range,
    path::{Path, PathBuf},
    time::Duration,
};
use toml::Spanned;
use tune::input::{line_of, Text};

pub use tune::input::{InputError as ScenarioError, Location};

/// A year, which keeps every sum of times far from overflow.
const MAX_SECONDS: f64 = 365.0 * 86_400.0;

pub(super) struct Source {
    pub(super) path: PathBuf,
    /// With `\n` for every line end, and no byte-order mark.
    pub(super) text: String,
}

impl Source {
    pub(super) fn new(path: &Path, text: &str) -> Self {
        Self { path: path.into(), text: Text::new(text).content }
    }

    pub(super) fn read(path: &Path) -> Result<Self, ScenarioError> {
        let text = Text::read(path)?;
        text.require_unicode(path)?;
        Ok(Self { path: path.into(), text: text.content })
    }

    pub(super) fn at(&self, span: Range<usize>) -> Location {
        Location::line(&self.path, line_of(self.text.as_bytes(), span.start))
    }

    pub(super) fn error<T>(&self, value: &Spanned<T>, cause: impl fmt::Display) -> ScenarioError {
        self.at(value.span()).error(cause)
    }

    pub(super) fn seconds(
        &self,
        key: &str,
        value: &Spanned<f64>,
    ) -> Result<Duration, ScenarioError> {
        match *value.get_ref() {
            seconds if (0.0..=MAX_SECONDS).contains(&seconds) => {
                Ok(Duration::from_secs_f64(seconds.abs()))
            }
            _ => Err(self.error(value, format!("`{key}` is 0 to {MAX_SECONDS} seconds"))),
        }
    }
}
