// SPDX-License-Identifier: GPL-2.0

//! How much memory a guest's kernel holds.

use super::guest::Guest;
use crate::topology::NodeId;
use anyhow::{Error, Result};
use std::time::Duration;

/// Prints the KiB that are neither free, nor a cache, nor a process's.
const SCRIPT: &str = "awk '/^MemTotal:/ { sum += $2 } /^ *count:/ { sum -= 4 * $2 }
    /^(MemFree|Buffers|Cached|AnonPages|SReclaimable):/ { sum -= $2 }
    END { print sum }' /proc/meminfo /proc/zoneinfo";

/// One look at one node.
pub struct MemorySample {
    /// The node.
    pub node: NodeId,
    /// The cluster's time.
    pub at: Duration,
    /// What its kernel cannot give back.
    pub kernel_kib: u64,
}

impl MemorySample {
    pub(super) fn take(guest: &mut Guest, node: NodeId, at: Duration) -> Result<Self> {
        let kernel_kib = guest.run_script(SCRIPT)?.map_err(Error::msg)?.trim().parse()?;
        Ok(Self { node, at, kernel_kib })
    }
}
