// SPDX-License-Identifier: GPL-2.0

//! The declaration of a parameter, and its description in words.

use core::fmt;

/// The longest text parameter, which leaves room for a line end in a sysfs page.
pub(super) const MAX_TEXT: u32 = 4000;

/// The values that a parameter takes.
#[derive(Clone, Copy)]
pub enum Kind {
    /// A whole number.
    Number {
        /// The value when none is given.
        default: u32,
        /// The lowest value.
        min: u32,
        /// The highest value.
        max: u32,
    },
    /// One of these words. The first is the default.
    Choice(&'static [&'static str]),
    /// Any text, empty by default.
    Text,
}

/// Everything that is known about a parameter.
#[derive(Clone, Copy)]
pub struct Spec {
    /// Its name.
    pub name: &'static str,
    /// What it does.
    pub description: &'static str,
    /// The values that it takes.
    pub kind: Kind,
    /// Whether it can change after the module has loaded.
    pub writable: bool,
}

impl Spec {
    const fn of(kind: Kind) -> Self {
        Self { name: "", description: "", kind, writable: false }
    }

    /// A number from `min` to `max`.
    pub const fn number(default: u32, min: u32, max: u32) -> Self {
        assert!(min <= default && default <= max);
        Self::of(Kind::Number { default, min, max })
    }

    /// A number that can be written, but is always `value`.
    pub const fn fixed(value: u32) -> Self {
        Self::number(value, value, value).writable()
    }

    /// One of `words`, the first by default.
    pub const fn choice(words: &'static [&'static str]) -> Self {
        Self::of(Kind::Choice(words))
    }

    /// Any text.
    pub const fn text() -> Self {
        Self::of(Kind::Text)
    }

    /// Lets the parameter change at run time.
    pub const fn writable(self) -> Self {
        Self { writable: true, ..self }
    }

    #[doc(hidden)]
    pub const fn describe(self, name: &'static str, description: &'static str) -> Self {
        Self { name, description: description.trim_ascii(), ..self }
    }

    /// The type, as `modinfo` names it.
    pub const fn type_name(&self) -> &'static str {
        match self.kind {
            Kind::Number { .. } => "uint",
            Kind::Choice(_) | Kind::Text => "charp",
        }
    }

    /// The default, in words.
    pub const fn default_value(&self) -> Line {
        match self.kind {
            Kind::Number { default, .. } => Line::EMPTY.number(default),
            Kind::Choice(words) => Line::EMPTY.text(words[0]),
            Kind::Text => Line::EMPTY.text("empty"),
        }
    }

    /// The accepted values, in words.
    pub const fn range(&self) -> Line {
        match self.kind {
            Kind::Number { min, max, .. } => Line::EMPTY.number(min).text(" to ").number(max),
            Kind::Text => Line::EMPTY.text("up to ").number(MAX_TEXT).text(" bytes"),
            Kind::Choice(words) => {
                let mut line = Line::EMPTY.text(words[0]);
                let mut index = 1;
                while index < words.len() {
                    line.append(if index + 1 == words.len() { b" or " } else { b", " });
                    line.append(words[index].as_bytes());
                    index += 1;
                }
                line
            }
        }
    }
}

/// A short string that can be put together at compile time.
pub struct Line {
    bytes: [u8; 384],
    len: usize,
}

impl Line {
    /// No text.
    pub const EMPTY: Self = Self { bytes: [0; 384], len: 0 };

    const fn append(&mut self, mut bytes: &[u8]) {
        while let [first, rest @ ..] = bytes {
            self.bytes[self.len] = *first;
            self.len += 1;
            bytes = rest;
        }
    }

    /// Appends `text`.
    pub const fn text(mut self, text: &str) -> Self {
        self.append(text.as_bytes());
        self
    }

    /// Appends `other`.
    pub const fn line(mut self, other: &Self) -> Self {
        self.append(other.as_bytes());
        self
    }

    const fn number(mut self, number: u32) -> Self {
        let mut unit = 1;
        while number / unit >= 10 {
            unit *= 10;
        }
        while unit > 0 {
            self.append(&[b'0' + (number / unit % 10) as u8]);
            unit /= 10;
        }
        self
    }

    /// The text.
    pub const fn as_bytes(&self) -> &[u8] {
        self.bytes.split_at(self.len).0
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(core::str::from_utf8(self.as_bytes()).map_err(|_| fmt::Error)?)
    }
}
