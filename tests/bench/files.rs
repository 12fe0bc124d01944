// SPDX-License-Identifier: GPL-2.0

//! Programs on a mount, whose targets are on one server, each on a disk of its own.

use crate::{
    cluster::{work, Cluster, Sample, Stack, CLIENT, MIB, SERVER},
    Goal::{AtLeast, RatioAtLeast},
    Group, Work,
};
use anyhow::Result;
use lustre_lab::qemu::{Drive, LustreTarget};

pub(crate) const MOUNT: Group = Group {
    prepare,
    works: &[
        Work::new("mount-names-create", "op/s", RatioAtLeast(1.5), create),
        Work::new("mount-names-stat", "op/s", RatioAtLeast(1.5), |it| names(it, "stat")),
        Work::new("mount-names-unlink", "op/s", RatioAtLeast(1.5), unlink),
        Work::new("mount-lock", "op/s", RatioAtLeast(1.5), pass_lock),
        Work::new("mount-data-write", "MiB/s", RatioAtLeast(1.0), write),
        Work::new("mount-data-read", "MiB/s", RatioAtLeast(1.0), read),
    ],
};

pub(crate) const TWO_CPUS: Group = Group {
    prepare: prepare_single_nodes,
    works: &[Work::new("two-cpus", "x one", AtLeast(1.5), gain_of_second_cpu)],
};

pub(crate) const NID: &str = "10.0.0.1@tcp";
const THREADS: usize = 8;
const FILES_EACH: usize = 150;
const FILE_MIB: usize = 128;

pub(crate) fn start_targets(cluster: &mut Cluster) -> Result<()> {
    let server = &mut cluster.hosts[SERVER];
    if cluster.stack == Stack::Lustre {
        return server.start_targets(&LustreTarget::file_system("lustre", 1, NID)?);
    }
    server.mount("/srv/mdt", &Drive::new()?)?;
    server.mount("/srv/ost", &Drive::new()?)?;
    let script = format!(
        "modprobe -a mgs mdt ost
        lctl set_param 'obdfilter.start=lustre-OST0000 /srv/ost/store' \\
            'mdt.start=lustre-MDT0000 /srv/mdt/store' \\
            'osc.start=lustre-OST0000-osc-MDT0000 lustre-OST0000 {NID}' \\
            'mdt.lustre-MDT0000.add_ost=0 lustre-OST0000-osc-MDT0000' \\
            'mgs.start=lustre lustre-MDT0000 {NID} lustre-OST0000 {NID}'"
    );
    server.run(&script).map(drop)
}

/// A script that mounts the file system on `/mnt/NAME`.
pub(crate) fn mount(name: &str) -> String {
    format!("modprobe lustre; mkdir /mnt/{name}; mount -t lustre {NID}:/lustre /mnt/{name}\n")
}

fn prepare(cluster: &mut Cluster) -> Result<()> {
    cluster.boot_pair()?;
    start_targets(cluster)?;
    cluster.run(CLIENT, &(mount("one") + &mount("two")))?;
    cluster.hosts[CLIENT].wait_for("echo >/mnt/one/shared; sync /mnt/two/shared")?;
    cluster.run(CLIENT, &format!("cd /mnt/one; mkdir $(seq 0 {})", THREADS - 1)).map(drop)
}

fn names(cluster: &mut Cluster, action: &str) -> Result<Sample> {
    cluster.measure(CLIENT, &format!("{action} /mnt/one {THREADS} {FILES_EACH}"), 1.0)
}

fn create(cluster: &mut Cluster) -> Result<Sample> {
    cluster.run(CLIENT, "find /mnt/one/[0-9]* -type f -delete")?;
    names(cluster, "create")
}

fn unlink(cluster: &mut Cluster) -> Result<Sample> {
    let sample = names(cluster, "unlink");
    // The server destroys the files' objects afterwards.
    cluster.run(CLIENT, "sleep 2").and(sample)
}

fn pass_lock(cluster: &mut Cluster) -> Result<Sample> {
    cluster.measure(CLIENT, "alternate /mnt/one/shared /mnt/two/shared", 1.0)
}

fn write(cluster: &mut Cluster) -> Result<Sample> {
    cluster.run(CLIENT, "rm -f /mnt/one/large")?;
    cluster.measure(CLIENT, &format!("write /mnt/one/large {FILE_MIB}"), MIB)
}

/// The other mount has none of it cached, and need not wait for the writer to drop its cache.
fn read(cluster: &mut Cluster) -> Result<Sample> {
    cluster.run(CLIENT, "head -c 1 /mnt/two/large")?;
    let sample = cluster.measure(CLIENT, &format!("read /mnt/two/large {FILE_MIB}"), MIB);
    cluster.run(CLIENT, "rm /mnt/two/large; sleep 1").and(sample)
}

/// Client and servers share a guest, as the host needs a core for each busy CPU.
fn prepare_single_nodes(cluster: &mut Cluster) -> Result<()> {
    cluster.boot("one-cpu", 1, &[(0, "10.0.0.1/24")])?;
    cluster.boot("two-cpus", 2, &[(1, "10.0.0.1/24")])?;
    cluster.run_on_all(&format!("lustre-lab up; cd /mnt/lustre; mkdir $(seq 0 {})", THREADS - 1))
}

fn gain_of_second_cpu(cluster: &mut Cluster) -> Result<Sample> {
    let files = format!("/mnt/lustre {THREADS} {}", 2 * FILES_EACH);
    let mut rate = |host| -> Result<f64> {
        let sample = cluster.measure(host, &format!("create {files}"), 1.0)?;
        cluster.run(host, &(work(&format!("unlink {files}"))? + "; sleep 1"))?;
        Ok(sample.value)
    };
    Ok(Sample::of(rate(1)? / rate(0)?))
}
