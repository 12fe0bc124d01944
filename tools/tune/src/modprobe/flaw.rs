// SPDX-License-Identifier: GPL-2.0

//! What modprobe, or the kernel after it, reads otherwise than a person does.

use std::fmt;

/// Something that would be misread.
pub struct Flaw {
    /// The number of its line.
    pub line: usize,
    /// The module, if it is within an `options` command.
    pub module: Option<String>,
    /// What it is.
    pub kind: FlawKind,
}

/// The kinds of [`Flaw`]. `Display` explains each.
#[derive(PartialEq, Eq)]
#[allow(missing_docs)]
pub enum FlawKind {
    Utf16,
    ByteOrderMark,
    CarriageReturns,
    OddSpace,
    SpaceAfterBackslash,
    ContinuedComment,
    TrailingComment,
    Capitals,
    SpacedEquals(String),
    SingleQuotes,
    OpenQuote,
    NoSettings,
    NoCommand(String),
}

impl FlawKind {
    pub(crate) fn mend(&self) -> &'static str {
        match self {
            Self::Utf16 | Self::ByteOrderMark => "save the file as UTF-8 without a byte-order mark",
            Self::CarriageReturns => "save the file with LF line ends",
            Self::OddSpace => "use plain spaces",
            Self::SpaceAfterBackslash => "remove the space after the backslash",
            Self::ContinuedComment => "remove the backslash, or the next line",
            Self::TrailingComment => "move the comment to a line of its own",
            Self::Capitals => "write it in lower case",
            Self::SpacedEquals(_) => "remove the spaces around `=`",
            Self::SingleQuotes => "use double quotes",
            Self::OpenQuote => "close the quote",
            Self::NoSettings | Self::NoCommand(_) => {
                "write `options MODULE NAME=VALUE`, or `#` first"
            }
        }
    }
}

impl fmt::Display for FlawKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Utf16 => "the file is UTF-16, of which modprobe understands no line",
            Self::ByteOrderMark => "a byte-order mark makes modprobe reject the first line",
            Self::CarriageReturns => {
                "lines end in CR or CRLF; modprobe keeps the CR, and so joins no continued line"
            }
            Self::OddSpace => "modprobe takes a no-break or other special space for part of a word",
            Self::SpaceAfterBackslash => {
                "a space follows the backslash, so modprobe does not join the next line"
            }
            Self::ContinuedComment => "the backslash makes the next line part of this comment",
            Self::TrailingComment => {
                "modprobe hands this comment to the kernel, which obeys any NAME=VALUE in it"
            }
            Self::Capitals => "modprobe and the kernel know this name only in lower case",
            Self::SpacedEquals(name) => {
                return write!(
                    f,
                    "{name:?}: expected MODULE NAME=VALUE, with no spaces around `=`"
                );
            }
            Self::SingleQuotes => "the kernel takes single quotes for part of the value",
            Self::OpenQuote => "a closing quote is missing",
            Self::NoSettings => "expected MODULE NAME=VALUE ...",
            Self::NoCommand(word) => {
                let start: String = word.chars().take(40).collect();
                return write!(f, "{start:?} is no command of modprobe.d");
            }
        })
    }
}
