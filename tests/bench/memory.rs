// SPDX-License-Identifier: GPL-2.0

//! The kernel memory that clients, locks and exports take.

use crate::{
    cluster::{work, Cluster, Sample, CLIENT, MIB, SERVER},
    files::{mount, start_targets, NID},
    Goal::{AtMost, RatioAtMost},
    Group, Work,
};
use anyhow::{ensure, Context, Result};

pub(crate) const CLIENT_MEMORY: Group = Group {
    prepare: |cluster| {
        cluster.boot("server", 1, &[(0, "10.0.0.1/24")])?;
        start_targets(cluster)
    },
    works: &[Work::new("memory-client", "MiB", RatioAtMost(0.5), idle_client)],
};

pub(crate) const SERVER_MEMORY: Group = Group {
    prepare: prepare_server,
    works: &[
        Work::new("memory-lock", "bytes", AtMost(512.0), per_lock),
        Work::new("memory-export", "bytes", AtMost(4096.0), per_export),
    ],
};

/// More of each are added in every round, so that the kernel has none lying freed.
const LOCKS: usize = 3000;
const EXPORTS: usize = 300;

/// What is neither free, nor the page cache, nor a process's.
fn kernel_bytes(cluster: &mut Cluster, host: usize) -> Result<f64> {
    let kib = cluster.run(
        host,
        "echo 3 >/proc/sys/vm/drop_caches; sleep 1; echo 1 >/proc/sys/vm/stat_refresh
        awk '/^MemTotal:/ { sum += $2 } /^(MemFree|Buffers|Cached|AnonPages):/ { sum -= $2 }
            /^ *count:/ { sum -= 4 * $2 } END { print sum }' /proc/meminfo /proc/zoneinfo",
    )?;
    Ok(kib.trim().parse::<f64>()? * 1024.0)
}

/// From a fresh boot to a mount, with the modules' code.
fn idle_client(cluster: &mut Cluster) -> Result<Sample> {
    cluster.boot("client", 1, &[(0, "10.0.0.2/24")])?;
    let before = kernel_bytes(cluster, CLIENT)?;
    cluster.run(CLIENT, &(mount("one") + "ls /mnt/one; stat -f /mnt/one"))?;
    let after = kernel_bytes(cluster, CLIENT)?;
    cluster.run(CLIENT, "umount /mnt/one")?;
    cluster.hosts.truncate(CLIENT);
    Ok(Sample::of((after - before) / MIB))
}

fn prepare_server(cluster: &mut Cluster) -> Result<()> {
    cluster.boot_pair()?;
    start_targets(cluster)?;
    cluster.run(CLIENT, &(mount("one") + "lctl set_param ldlm.namespaces.*.lru_size=100000"))?;
    Ok(())
}

/// The growth of the server's memory by `script` on the client, for each one more of `counter`.
fn growth(cluster: &mut Cluster, counter: &str, least: usize, script: &str) -> Result<Sample> {
    let look = |cluster: &mut Cluster| -> Result<(f64, usize)> {
        let counts = cluster.run(SERVER, &format!("lctl get_param -n {counter}"))?;
        let count = counts.lines().map(str::parse::<usize>).sum::<Result<_, _>>();
        Ok((kernel_bytes(cluster, SERVER)?, count.context(counts.clone())?))
    };
    let before = look(cluster)?;
    cluster.run(CLIENT, script)?;
    let after = look(cluster)?;
    ensure!(after.1 >= before.1 + least, "{counter} has gone from {} to {}", before.1, after.1);
    Ok(Sample::of((after.0 - before.0) / (after.1 - before.1) as f64))
}

/// A `stat` leaves the client a lock on the file, which is a resource of its own. So would the open
/// that makes a regular file.
fn per_lock(cluster: &mut Cluster) -> Result<Sample> {
    let pipes = format!("mkdir 0; mkfifo $(seq -f 0/%g 0 {})", LOCKS - 1);
    let directory = cluster.run(CLIENT, &format!("cd $(mktemp -d -p /mnt/one); {pipes}; pwd"))?;
    let files = format!("{} 1 {LOCKS}", directory.trim());
    growth(cluster, "ldlm.namespaces.*.lock_count", LOCKS, &work(&format!("stat {files}"))?)
}

fn per_export(cluster: &mut Cluster) -> Result<Sample> {
    let script = format!(
        "for number in $(seq {EXPORTS}); do
            echo \"$$-$number lustre-OST0000 {NID}\" >/sys/fs/lustre/osc/start
        done
        while grep -qv FULL /sys/fs/lustre/osc/*/ost_server_uuid; do sleep 1; done"
    );
    growth(cluster, "obdfilter.*.num_exports", EXPORTS, &script)
}
