// SPDX-License-Identifier: GPL-2.0

//! Users' files: their encodings, and places in them.

use serde::Serialize;
use std::{fmt, fs, path::Path};

/// The result of reading what a user gave.
pub type Result<T> = std::result::Result<T, InputError>;

/// A mistake in what a user gave, with its place and cause.
#[derive(Debug)]
pub struct InputError(String);

impl InputError {
    /// Blames `place`, such as an argument.
    pub fn new(place: impl fmt::Display, cause: impl fmt::Display) -> Self {
        Self(format!("{place}: {cause:#}"))
    }
}

impl fmt::Display for InputError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for InputError {}

/// A line of a file, or the whole file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Location {
    file: String,
    line: Option<usize>,
}

impl Location {
    /// The whole of `path`.
    pub fn file(path: &Path) -> Self {
        Self { file: path.display().to_string(), line: None }
    }

    /// One line of `path`, counted from 1.
    pub fn line(path: &Path, number: usize) -> Self {
        Self { line: Some(number), ..Self::file(path) }
    }

    /// Blames this place.
    pub fn error(&self, cause: impl fmt::Display) -> InputError {
        InputError::new(self, cause)
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.file)?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

/// How a file was saved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    Utf8,
    Utf16,
    /// Some code page, as this line shows. It is read as Latin-1, which leaves ASCII intact.
    Legacy {
        line: usize,
    },
}

/// The contents of a file, and how they were saved.
pub struct Text {
    /// With `\n` for every line end, and no byte-order mark.
    pub content: String,
    pub(crate) encoding: Encoding,
    pub(crate) has_mark: bool,
    pub(crate) has_carriage_returns: bool,
}

impl Text {
    /// Takes text that is decoded already.
    pub fn new(text: &str) -> Self {
        let unmarked = text.trim_start_matches('\u{feff}');
        Self {
            content: unmarked.replace("\r\n", "\n").replace('\r', "\n"),
            encoding: Encoding::Utf8,
            has_mark: unmarked.len() < text.len(),
            has_carriage_returns: text.contains('\r'),
        }
    }

    /// Reads and decodes the file at `path`.
    pub fn read(path: &Path) -> Result<Self> {
        let whole = Location::file(path);
        let bytes = fs::read(path).map_err(|error| whole.error(error))?;
        let (text, encoding) = decode(bytes).map_err(|cause| whole.error(cause))?;
        Ok(Self { encoding, ..Self::new(&text) })
    }

    /// Refuses the file at `path` if its characters beyond ASCII had to be guessed.
    pub fn require_unicode(&self, path: &Path) -> Result<()> {
        let Encoding::Legacy { line } = self.encoding else { return Ok(()) };
        Err(Location::line(path, line).error("this is not UTF-8; save the file as UTF-8"))
    }
}

/// The number of the line that has the byte at `offset`.
pub fn line_of(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

fn decode(bytes: Vec<u8>) -> std::result::Result<(String, Encoding), &'static str> {
    // Every format starts with an ASCII character, so UTF-16 shows even without its mark.
    let unit: fn([u8; 2]) -> u16 = match bytes[..] {
        [0x1f, 0x8b, ..] | [0xfd, b'7', b'z', ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            return Err("this is compressed; unpack it first");
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err("this is UTF-32 or no text at all; save it as UTF-8");
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => {
            return Ok(match String::from_utf8(bytes) {
                Ok(text) => (text, Encoding::Utf8),
                Err(error) => {
                    let line = line_of(error.as_bytes(), error.utf8_error().valid_up_to());
                    let text = error.as_bytes().iter().map(|&byte| char::from(byte)).collect();
                    (text, Encoding::Legacy { line })
                }
            });
        }
    };
    let units: Vec<u16> = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
    let text = String::from_utf16(&units).ok().filter(|_| bytes.len() % 2 == 0);
    Ok((text.ok_or("this is damaged UTF-16; save the file as UTF-8")?, Encoding::Utf16))
}
