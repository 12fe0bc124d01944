// SPDX-License-Identifier: GPL-2.0

//! A virtual disk, which outlives the guests that use it.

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
pub struct Drive {
    file: Arc<File>,
    /// Whether several guests may have it at once, as a pair of servers has a disk array.
    is_shared: bool,
}

impl Drive {
    /// An empty file system of 2 GiB.
    pub fn new() -> Result<Self> {
        Self::with_size(DEFAULT_SIZE)
    }

    /// An empty file system of `bytes`.
    pub fn with_size(bytes: u64) -> Result<Self> {
        let drive = Self::blank(bytes, false)?;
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

    /// 2 GiB of zeros, which several guests may have at once.
    pub(super) fn shared() -> Result<Self> {
        Self::blank(DEFAULT_SIZE, true)
    }

    fn blank(bytes: u64, is_shared: bool) -> Result<Self> {
        let file = tempfile::tempfile()?;
        file.set_len(bytes)?;
        Ok(Self { file: Arc::new(file), is_shared })
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.file, &other.file)
    }

    /// The arguments of QEMU's `blockdev-add`. It is the guests that crash and not this machine,
    /// so their flushes need not reach its disk.
    pub(super) fn block_device(&self, name: &str) -> Value {
        json!({
            "node-name": name,
            "driver": "file",
            "filename": self.path(),
            "cache": {"no-flush": true},
            "locking": if self.is_shared { "off" } else { "auto" },
        })
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.file.as_raw_fd())
    }
}
