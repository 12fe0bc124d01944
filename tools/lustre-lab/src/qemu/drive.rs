// SPDX-License-Identifier: GPL-2.0

//! A virtual disk with ext4 on it, which outlives the guests that mount it.

use anyhow::{ensure, Context, Result};
use serde_json::{json, Value};
use std::{
    fs::File,
    os::fd::AsRawFd,
    process::{self, Command},
    sync::Arc,
};

const DEFAULT_SIZE: u64 = 2 << 30;

/// A sparse file without a name, so that it goes with the last clone or with the lab.
#[derive(Clone)]
pub struct Drive(Arc<File>);

impl Drive {
    /// An empty file system of 2 GiB.
    pub fn new() -> Result<Self> {
        Self::with_size(DEFAULT_SIZE)
    }

    /// An empty file system of `bytes`.
    pub fn with_size(bytes: u64) -> Result<Self> {
        let drive = Self(Arc::new(tempfile::tempfile()?));
        drive.0.set_len(bytes)?;
        // A new file reads as zeros, so the journal needs no clearing.
        let output = Command::new("/sbin/mke2fs")
            .args(["-q", "-F", "-t", "ext4", "-b", "4096", "-m", "0", "-N", "1024"])
            .args(["-E", "lazy_journal_init=1,lazy_itable_init=0"])
            .arg(drive.path())
            .output()
            .context("cannot run mke2fs, which scripts/setup installs")?;
        ensure!(output.status.success(), "mke2fs: {}", String::from_utf8_lossy(&output.stderr));
        Ok(drive)
    }

    /// The arguments of QEMU's `blockdev-add`. It is the guests that crash and not this machine,
    /// so their flushes need not reach its disk.
    pub(super) fn block_device(&self, name: &str) -> Value {
        let path = self.path();
        json!({"node-name": name, "driver": "file", "filename": path, "cache": {"no-flush": true}})
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())
    }
}
