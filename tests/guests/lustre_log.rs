// SPDX-License-Identifier: GPL-2.0

//! Judging the log of a server of real Lustre.

use anyhow::{ensure, Result};
use lustre_lab::qemu::Host;

/// Warnings that a client has broken the protocol, or has been given up on.
const COMPLAINTS: [&str; 7] = [
    "unexpected",
    "evicting",
    "was evicted due",
    "stale client",
    "ASSERTION",
    "CHECKSUM",
    "version mismatch",
];

/// The errors that a target logs whoever its clients are, as it stops or starts. Each has all these parts.
const ROUTINE: &[&[&str]] = &[
    // A client has asked for a target that is not mounted there.
    &["not available for connect"],
    // The servers are clients of each other's targets, and find that one has gone.
    &["Connection to MGS", "was lost"],
    &["-MDT0000: operation", "failed: rc = -107"],
    &["-MDT0000: operation", "failed: rc = -19"],
    &["-lwp-", ": operation", "failed: rc = -107"],
    &["ldlm_cancel from 0@lo", "bad export cookie"],
    // A stopping target clears its locks before it waits for the requests that still use some.
    &["filter-", "refcount nonzero", "after lock cleanup"],
];

fn is_complaint(line: &str) -> bool {
    let is_routine = || ROUTINE.iter().any(|parts| parts.iter().all(|part| line.contains(part)));
    let is_skip_count = line.contains("previous similar message");
    line.contains("Lustre") && COMPLAINTS.iter().any(|it| line.contains(it))
        || line.contains("LustreError") && !is_skip_count && !is_routine()
}

/// What servers have complained of. A long test goes on, and so reports all of it in one run.
#[derive(Default)]
pub(crate) struct Complaints(Vec<String>);

impl Complaints {
    /// Takes the complaints out of the log of `server`, and any error that is not routine.
    pub(crate) fn collect(&mut self, server: &mut Host) -> Result<()> {
        for line in server.run("dmesg -c")?.lines().filter(|line| is_complaint(line)) {
            eprintln!("{line}");
            self.0.push(line.into());
        }
        Ok(())
    }

    pub(crate) fn expect_none(self) -> Result<()> {
        ensure!(self.0.is_empty(), "Lustre's server complains:\n{}", self.0.join("\n"));
        Ok(())
    }
}
