// SPDX-License-Identifier: GPL-2.0

//! Users' files: their encodings, and places in them.

use std::{
    fmt, fs,
    ops::Range,
    path::{Path, PathBuf},
    time::Duration,
};
use toml::Spanned;

/// A year, which keeps every sum of times far from overflow.
const MAX_SECONDS: f64 = 365.0 * 86_400.0;

/// A line of a file, or the whole file.
#[derive(Clone, Debug)]
pub struct Location {
    path: PathBuf,
    line: Option<usize>,
}

impl Location {
    /// Blames this place.
    pub fn error(&self, cause: impl fmt::Display) -> ScenarioError {
        ScenarioError(format!("{self}: {cause:#}"))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

/// A mistake in a scenario, with its file, line and cause.
#[derive(Debug)]
pub struct ScenarioError(String);

impl fmt::Display for ScenarioError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for ScenarioError {}

pub(super) struct Source {
    pub(super) path: PathBuf,
    /// With `\n` for every line end, and no byte-order mark.
    pub(super) text: String,
}

impl Source {
    pub(super) fn new(path: &Path, text: &str) -> Self {
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
        Self { path: path.into(), text }
    }

    pub(super) fn read(path: &Path) -> Result<Self, ScenarioError> {
        let whole = Location { path: path.into(), line: None };
        let bytes = fs::read(path).map_err(|error| whole.error(error))?;
        let text =
            decode(bytes).map_err(|(line, cause)| Location { line, ..whole }.error(cause))?;
        Ok(Self::new(path, &text))
    }

    pub(super) fn line(&self, number: usize) -> Location {
        Location { path: self.path.clone(), line: Some(number) }
    }

    pub(super) fn at(&self, span: Range<usize>) -> Location {
        self.line(line_of(self.text.as_bytes(), span.start))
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

fn line_of(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

fn decode(bytes: Vec<u8>) -> Result<String, (Option<usize>, &'static str)> {
    // Both formats start with an ASCII character, so UTF-16 shows even without its mark.
    let unit: fn([u8; 2]) -> u16 = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err((None, "this is UTF-32 or no text at all; save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => {
            return String::from_utf8(bytes).map_err(|error| {
                let line = line_of(error.as_bytes(), error.utf8_error().valid_up_to());
                (Some(line), "this is not UTF-8; save the file as UTF-8")
            });
        }
    };
    let units: Vec<u16> = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
    let text = String::from_utf16(&units).ok().filter(|_| bytes.len() % 2 == 0);
    text.ok_or((None, "this is damaged UTF-16; save the file as UTF-8"))
}
