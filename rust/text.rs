// SPDX-License-Identifier: GPL-2.0

//! Strings whose growth can fail.

use crate::prelude::*;
use core::{fmt, ops};

/// A growable string.
///
/// # Invariants
///
/// The bytes are UTF-8.
#[derive(Default)]
pub struct Text(Vec<u8>);

impl Text {
    /// An empty string, which owns no memory.
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// A copy of `text`.
    pub fn copy(text: &str) -> Result<Self> {
        Vec::from_slice(text.as_bytes()).map(Self)
    }

    /// Appends `text`.
    pub fn push(&mut self, text: &str) -> Result {
        // INVARIANT: Two UTF-8 strings make one.
        self.0.extend_from_slice(text.as_bytes())
    }

    /// Appends all of `arguments` or nothing. This is what `write!` calls.
    pub fn write_fmt(&mut self, arguments: fmt::Arguments<'_>) -> Result {
        let len = self.0.len();
        // INVARIANT: The old length is the end of a whole string.
        fmt::write(self, arguments).inspect_err(|_| self.0.truncate(len))?;
        Ok(())
    }
}

/// Formats into a new [`Text`].
#[macro_export]
macro_rules! text {
    ($($format:tt)*) => {{
        let mut text = $crate::text::Text::new();
        write!(text, $($format)*).map(|()| text)
    }};
}

impl fmt::Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text).map_err(|_| fmt::Error)
    }
}

impl ops::Deref for Text {
    type Target = str;

    fn deref(&self) -> &str {
        // SAFETY: The bytes are UTF-8 by the type's invariant.
        unsafe { core::str::from_utf8_unchecked(&self.0) }
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self)
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}

/// Removes the white space, line ends and byte-order mark that editors leave around a value.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\0')
}
