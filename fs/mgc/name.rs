// SPDX-License-Identifier: GPL-2.0

//! The name of a file system.

use core::fmt;
use libcfs::prelude::*;

/// Up to 8 letters, digits, `-` and `_`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileSystemName([u8; 8]);

impl FileSystemName {
    /// Checks a name from a user.
    pub fn new(text: &str) -> Result<Self> {
        let rule = "a file system's name has 1 to 8 letters, digits, - and _";
        Self::decode(text.as_bytes()).ok_or_else(|| refuse!(EINVAL, "{text:?} is refused: {rule}"))
    }

    /// Checks a name from a peer.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
        let mut padded = [0; 8];
        padded.get_mut(..bytes.len())?.copy_from_slice(bytes);
        (!bytes.is_empty() && bytes.iter().all(is_allowed)).then_some(Self(padded))
    }

    /// The name as one word, which is how the lock on its configuration has it.
    pub fn number(self) -> u64 {
        u64::from_le_bytes(self.0)
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        core::str::from_utf8(&self.0).unwrap_or_default().trim_end_matches('\0')
    }
}

impl fmt::Display for FileSystemName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
