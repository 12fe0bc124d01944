// SPDX-License-Identifier: GPL-2.0

//! The `networks=`, `ip2nets=` and `routes=` strings, and lists of nodes.

mod expand;
mod ip2nets;
mod networks;
mod nodes;
mod routes;

pub use expand::expand;
pub use ip2nets::parse_ip2nets;
pub(crate) use ip2nets::NO_MATCH;
pub use networks::{parse_networks, NetSpec, Tunables};
pub use nodes::NodeList;
pub use routes::{parse_routes, RouteSpec};

use libcfs::{prelude::*, text::trim};

/// Why a string was refused.
#[derive(Debug)]
pub enum Mistake {
    /// The offending text, and what is wrong with it.
    In(Text, &'static str),
    /// The string may be right, but it could not be processed.
    Failed(Error),
}

impl Mistake {
    fn new(text: &str, reason: &'static str) -> Self {
        Text::copy(text).map_or_else(Self::Failed, |text| Self::In(text, reason))
    }

    /// Logs the mistake as one in `parameter`.
    pub(crate) fn report(self, parameter: &str) -> Error {
        match self {
            Self::In(text, reason) => refuse!(EINVAL, "{parameter}: {text:?} is refused: {reason}"),
            Self::Failed(error) => error,
        }
    }
}

impl From<Error> for Mistake {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The entries of a list: each ends at `;` or a line end, and `#` comments out its rest.
fn entries(text: &str) -> impl Iterator<Item = &str> {
    text.split([';', '\n', '\r'])
        .map(|entry| trim(entry.split('#').next().unwrap_or(entry)))
        .filter(|entry| !entry.is_empty())
}

/// Splits `text` at the separators that are not within brackets or parentheses.
fn split_outside_brackets(
    text: &str,
    is_separator: fn(char) -> bool,
) -> impl Iterator<Item = &str> {
    let mut depth = 0u32;
    text.split(move |character| {
        match character {
            '(' | '[' => depth = depth.saturating_add(1),
            ')' | ']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth == 0 && is_separator(character)
    })
    .map(trim)
    .filter(|part| !part.is_empty())
}

#[cfg(test)]
fn complaint<T: core::fmt::Debug>(result: Result<T, Mistake>) -> String {
    match result.unwrap_err() {
        Mistake::In(text, reason) => format!("{text}: {reason}"),
        Mistake::Failed(error) => panic!("{error}"),
    }
}
