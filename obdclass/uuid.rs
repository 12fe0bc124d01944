// SPDX-License-Identifier: GPL-2.0

//! The names by which clients and targets know each other.

use core::fmt;
use libcfs::{prelude::*, random_u64};

/// A name such as `lustre-OST0000_UUID`, or a client's random one.
///
/// It holds only characters that are harmless in a log line, an event and a file name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Uuid([u8; Self::WIRE_LEN]);

impl Uuid {
    /// The bytes that a connect request has for one.
    pub const WIRE_LEN: usize = 39;

    /// The name `text`.
    pub fn new(text: &str) -> Result<Self> {
        Self::decode(text.as_bytes())
    }

    /// The UUID of the target that an administrator calls `name`.
    pub fn of_target(name: &str) -> Result<Self> {
        let rule = "up to 34 letters, digits, - and _, such as lustre-OST0000";
        let uuid = Self::new(name).and_then(|name| Self::new(&text!("{}_UUID", name.short())?));
        uuid.map_err(|_| refuse!(EINVAL, "{name:?} is refused: a target's name has {rule}"))
    }

    /// A new name for a client.
    pub fn random() -> Result<Self> {
        let (high, low) = (random_u64(), random_u64());
        let (first, second, third) = (high >> 32, (high >> 16) as u16, high as u16);
        let (fourth, fifth) = (low >> 48, low << 16 >> 16);
        Self::new(&text!("{first:08x}-{second:04x}-{third:04x}-{fourth:04x}-{fifth:012x}")?)
    }

    /// The UUID for the client whose device is called `name`. As in Lustre, one with a name such as
    /// `fs-OST0001-osc-MDT0000` works for that metadata target, and has the same at every start.
    pub fn of_client(name: &str) -> Result<Self> {
        let owner = name.split_once("-osc-MDT").and_then(|(target, index)| {
            target.rsplit_once('-').map(|(file_system, _)| (file_system, index))
        });
        match owner {
            Some((file_system, index)) => {
                Self::of_target(&text!("{file_system}-MDT{index}-mdtlov")?)
            }
            None => Self::random(),
        }
    }

    /// Whether it names a client that works for a metadata target.
    pub fn is_of_server(&self) -> bool {
        self.short().ends_with("-mdtlov")
    }

    /// Checks a name from a peer, which ends at the first NUL.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let name = bytes.split(|&byte| byte == 0).next().unwrap_or(bytes);
        let is_harmless = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_@:".contains(byte);
        if name.is_empty() || name.len() > Self::WIRE_LEN || !name.iter().all(is_harmless) {
            return Err(EINVAL);
        }
        let mut padded = [0; Self::WIRE_LEN];
        padded[..name.len()].copy_from_slice(name);
        Ok(Self(padded))
    }

    /// The name as it travels.
    pub fn encode(&self) -> &[u8; Self::WIRE_LEN] {
        &self.0
    }

    /// The whole name.
    pub fn as_str(&self) -> &str {
        core::str::from_utf8(&self.0).unwrap_or_default().trim_end_matches('\0')
    }

    /// A target's name without `_UUID`, as log lines have it.
    pub fn short(&self) -> &str {
        self.as_str().trim_end_matches("_UUID")
    }
}

impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_from_a_peer_cannot_forge_a_log_line_or_a_path() {
        assert_eq!(Uuid::decode(b"fs-OST0001_UUID\0junk").unwrap().short(), "fs-OST0001");
        assert_eq!(Uuid::random().unwrap().as_str().len(), 36);
        for name in [&b""[..], b"a b", b"a\nb", b"a=b", b"../a", b"\xff", &[b'a'; 40]] {
            assert!(Uuid::decode(name).is_err(), "{name:?}");
        }
    }
}
