// SPDX-License-Identifier: GPL-2.0

//! A file system whose servers and two clients are all on this machine.

use crate::topology::METADATA_TARGET;
use anyhow::{bail, ensure, Context, Result};
use lctl::NamePattern;
use std::{fs, io::Write, path::Path, process::Command};

const MOUNTS: [&str; 2] = ["/mnt/lustre", "/mnt/lustre2"];
const OBJECT_TARGETS: [&str; 2] = ["lustre-OST0000", "lustre-OST0001"];

/// Something that runs on the servers' side.
struct Device {
    /// Its kind, which has the files `start` and `stop`.
    kind: &'static str,
    /// What those call it.
    name: String,
    /// Its directory.
    directory: String,
    /// What `start` takes behind the name.
    arguments: String,
}

impl Device {
    fn new(kind: &'static str, name: &str, arguments: String) -> Self {
        let directory = if kind == "mgs" { format!("{name}-MGS") } else { name.into() };
        Self { kind, name: name.into(), directory, arguments }
    }

    fn is_running(&self) -> bool {
        Path::new("/sys/fs/lustre").join(self.kind).join(&self.directory).exists()
    }
}

/// In the order in which they start.
fn devices(nid: &str) -> Vec<Device> {
    let targets = [METADATA_TARGET].into_iter().chain(OBJECT_TARGETS);
    let listed: Vec<_> = targets.map(|target| format!("{target} {nid}")).collect();
    let servers = OBJECT_TARGETS.map(|it| Device::new("obdfilter", it, String::new()));
    let clients =
        OBJECT_TARGETS.map(|it| Device::new("osc", &client_of(it), format!("{it} {nid}")));
    let rest = [
        Device::new("mdt", METADATA_TARGET, String::new()),
        Device::new("mgs", "lustre", listed.join(" ")),
    ];
    servers.into_iter().chain(clients).chain(rest).collect()
}

/// The metadata target's client of `target`.
fn client_of(target: &str) -> String {
    format!("{target}-osc-MDT0000")
}

fn set(name: &str, value: &str) -> Result<()> {
    NamePattern::new(name)?.find()?.iter().try_for_each(|file| file.set(value.trim()))
}

fn run(program: &str, arguments: &[&str]) -> Result<String> {
    let output = Command::new(program).args(arguments).output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "`{program} {}` failed: {}",
        arguments.join(" "),
        complaint.trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// What is mounted on `directory`, and can be seen there.
fn source_of(directory: &str) -> Result<Option<String>> {
    let mounts = fs::read_to_string("/proc/mounts")?;
    let mut entries = mounts.lines().rev().filter_map(|line| line.split_once(' '));
    let entry = entries.find(|(_, rest)| rest.split(' ').next() == Some(directory));
    Ok(entry.map(|(source, _)| source.into()))
}

fn own_nid() -> Result<String> {
    Ok(run("lctl", &["list_nids"])?.lines().next().unwrap_or("0@lo").into())
}

/// Starts the file system and mounts it twice. If that fails, nothing of it is left running.
pub fn up(out: &mut impl Write) -> Result<()> {
    if let Some(device) = devices("").iter().find(|device| device.is_running()) {
        bail!("{} is running already; `lustre-lab down` removes it", device.directory);
    }
    for directory in MOUNTS {
        if let Some(source) = source_of(directory)? {
            bail!("{source} is mounted on {directory}; unmount it first");
        }
    }
    run("modprobe", &["-a", "ost", "mdt", "mgs", "lustre"])
        .context("the modules have to be installed, as they are in `scripts/vm`")?;
    let nid = own_nid()?;
    start(&nid).inspect_err(|_| drop(down()))?;
    Ok(writeln!(out, "{nid}:/lustre is mounted on {}", MOUNTS.join(" and "))?)
}

fn start(nid: &str) -> Result<()> {
    for Device { kind, name, arguments, .. } in devices(nid) {
        set(&format!("{kind}.start"), &format!("{name} {arguments}"))?;
    }
    for (index, target) in OBJECT_TARGETS.into_iter().enumerate() {
        set(&format!("mdt.{METADATA_TARGET}.add_ost"), &format!("{index} {}", client_of(target)))?;
    }
    MOUNTS.into_iter().try_for_each(|directory| {
        fs::create_dir_all(directory).with_context(|| format!("cannot make {directory}"))?;
        run("mount", &["-t", "lustre", &format!("{nid}:/lustre"), directory]).map(drop)
    })
}

/// Removes what there is of the file system, with its data. The modules stay.
pub fn down() -> Result<()> {
    for directory in MOUNTS {
        let source = source_of(directory)?.unwrap_or_default();
        let Some(nid) = source.strip_suffix(":/lustre") else { continue };
        // A site's own file system may have the same name and place.
        if nid == own_nid()? {
            run("umount", &[directory])?;
        }
    }
    let mut running = devices("").into_iter().rev().filter(Device::is_running);
    running.try_for_each(|it| set(&format!("{}.stop", it.kind), &it.name))
}
