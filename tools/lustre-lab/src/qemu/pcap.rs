// SPDX-License-Identifier: GPL-2.0

//! Writes Ethernet frames in the classic pcap format.

use anyhow::{Context, Result};
use std::{
    fs::File,
    io::Write,
    path::Path,
    time::{SystemTime, UNIX_EPOCH},
};

/// The magic number, version 2.4, two unused words, the longest frame, and Ethernet.
const HEADER: [u32; 6] = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 1 << 18, 1];

pub(super) struct Capture(File);

impl Capture {
    pub(super) fn create(path: &Path) -> Result<Self> {
        let mut file =
            File::create(path).with_context(|| format!("cannot create {}", path.display()))?;
        file.write_all(HEADER.map(u32::to_le_bytes).as_flattened())?;
        Ok(Self(file))
    }

    pub(super) fn add(&mut self, frame: &[u8]) -> Result<()> {
        let (time, length) = (SystemTime::now().duration_since(UNIX_EPOCH)?, frame.len() as u32);
        let header =
            [time.as_secs() as u32, time.subsec_micros(), length, length].map(u32::to_le_bytes);
        Ok(self.0.write_all(&[header.as_flattened(), frame].concat())?)
    }
}
