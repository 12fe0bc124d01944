// SPDX-License-Identifier: GPL-2.0

//! Reading a request.
//!
//! How deeply Lustre's tools nest a value depends on how its YAML was laid out, so only the order
//! of the words is relied on, and where a list starts.

use super::wire::{attribute, split_attribute, HEADER_LEN};
use core::{fmt, ops::RangeInclusive, str::FromStr};
use libcfs::{control::Refusal, prelude::*, refusal, text::trim};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Word<'a> {
    /// A list, or an item of one, starts here.
    Start,
    Text(&'a str),
    Number(i64),
}

impl fmt::Display for Word<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Start => f.write_str("a list"),
            Self::Text(text) => write!(f, "{text:.40}"),
            Self::Number(number) => number.fmt(f),
        }
    }
}

/// The words of a request that are still to be read. All of them are well-formed.
#[derive(Clone)]
pub(super) struct Words<'a>(&'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = Word<'a>;

    fn next(&mut self) -> Option<Word<'a>> {
        let (kind, contents, rest) = split_attribute(self.0)?;
        let (word, rest) = match kind {
            attribute::LIST => (Word::Start, self.0.get(HEADER_LEN..)?),
            attribute::TEXT => (Word::Text(trim(core::str::from_utf8(contents).ok()?)), rest),
            attribute::NUMBER => {
                (Word::Number(i64::from_ne_bytes(contents.try_into().ok()?)), rest)
            }
            _ => return None,
        };
        self.0 = rest;
        // After a list in brackets, Lustre's tools send YAML's end marker too.
        Some(if word == Word::Text("...") { Word::Start } else { word })
    }
}

impl<'a> Words<'a> {
    pub(super) fn new(attributes: &'a [u8]) -> Result<Self, Refusal> {
        let mut words = Self(attributes);
        words.by_ref().for_each(drop);
        match words.0.len() {
            0 => Ok(Self(attributes)),
            left => {
                let offset = attributes.len() - left;
                Err(refusal!(EINVAL, "the attribute at byte {offset} is malformed"))
            }
        }
    }

    /// The value of `key`, which is a string.
    pub(super) fn text(&mut self, key: &str) -> Result<&'a str, Refusal> {
        match self.next() {
            Some(Word::Text(text)) => Ok(text),
            Some(word @ Word::Number(_)) => Err(refusal!(EINVAL, "{key} {word} is not a name")),
            _ => Err(refusal!(EINVAL, "{key} has no value")),
        }
    }

    /// The value of `key`, which is a net, a NID or the like.
    pub(super) fn parse<T: FromStr<Err = &'static str>>(
        &mut self,
        key: &str,
    ) -> Result<T, Refusal> {
        parse(self.text(key)?)
    }

    /// The value of `key`, which is a number.
    pub(super) fn number(&mut self, key: &str, range: RangeInclusive<i64>) -> Result<i64, Refusal> {
        match self.next() {
            Some(Word::Number(number)) if range.contains(&number) => Ok(number),
            Some(Word::Start) | None => Err(refusal!(EINVAL, "{key} has no value")),
            Some(word) => {
                let (low, high) = range.into_inner();
                Err(refusal!(EINVAL, "{key} {word} is refused; expected {low} to {high}"))
            }
        }
    }

    /// The value of `key`, which is a number up to `max`, or -1 for none.
    pub(super) fn optional(&mut self, key: &str, max: u32) -> Result<Option<u32>, Refusal> {
        Ok(self.number(key, -1..=max.into())?.try_into().ok())
    }
}

pub(super) fn parse<T: FromStr<Err = &'static str>>(text: &str) -> Result<T, Refusal> {
    text.parse().map_err(|reason| refusal!(EINVAL, "{text:.32}: {reason}"))
}

pub(super) fn unexpected(word: Word<'_>) -> Refusal {
    refusal!(EINVAL, "{word} is not a key of this request")
}
