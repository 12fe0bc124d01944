// SPDX-License-Identifier: GPL-2.0

//! A script that runs in the background of a guest, so that the guest can be watched meanwhile.

use anyhow::{Context, Result};
use lustre_lab::qemu::Host;
use std::{
    thread::sleep,
    time::{Duration, Instant},
};

/// For one job, on a host that may be very busy.
pub(crate) const LIMIT: Duration = Duration::from_secs(1800);

/// A guest has one job at a time.
pub(crate) fn start(host: &mut Host, script: &str) -> Result<()> {
    host.run(&format!(
        "rm -f /tmp/job.*; cat >/tmp/job.sh <<'END'\n{script}\nEND
        (set +e; bash -e -o pipefail /tmp/job.sh; echo $? >/tmp/job.status) </dev/null &>/tmp/job.log &"
    ))
    .map(drop)
}

fn fail(host: &mut Host, what: &'static str) -> Result<()> {
    host.run("cat /tmp/job.sh; tail -n 60 /tmp/job.log; false").map(drop).context(what)
}

/// Whether the jobs of all `hosts` have succeeded. One that has failed is an error.
pub(crate) fn are_over(hosts: &mut [Host]) -> Result<bool> {
    let mut are_over = true;
    for host in hosts {
        match host.run("[ ! -e /tmp/job.status ] || cat /tmp/job.status")?.trim() {
            "" => are_over = false,
            "0" => {}
            _ => fail(host, "it has failed")?,
        }
    }
    Ok(are_over)
}

/// Waits until the jobs of all `hosts` have succeeded, or one has failed.
pub(crate) fn finish(hosts: &mut [Host], limit: Duration) -> Result<()> {
    let started = Instant::now();
    while !are_over(hosts)? {
        for host in hosts.iter_mut().filter(|_| started.elapsed() > limit) {
            if host.try_run("[ -e /tmp/job.status ]")?.is_err() {
                fail(host, "it is still running")?;
            }
        }
        // Each look starts a shell, which costs an emulated guest a fifth of a second.
        sleep((started.elapsed() / 10).clamp(Duration::from_secs(2), Duration::from_secs(20)));
    }
    Ok(())
}

pub(crate) fn run(host: &mut Host, script: &str) -> Result<()> {
    start(host, script)?;
    finish(std::slice::from_mut(host), LIMIT)
}
