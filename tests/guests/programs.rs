// SPDX-License-Identifier: GPL-2.0

//! Running `tests/programs/run` on two clients that have mounted a file system.

use crate::{job, number_from};
use anyhow::{ensure, Context, Result};
use lustre_lab::qemu::Host;
use std::{
    env,
    time::{Duration, Instant},
};

const ALL: [&str; 7] =
    ["fio-buffered", "fio-direct", "fio-mmap", "appends", "git-clone", "random-mix", "tree"];

/// Those that `LUSTRE_TEST_PROGRAMS` names, or else all.
pub(crate) fn wanted() -> Result<Vec<&'static str>> {
    let Ok(names) = env::var("LUSTRE_TEST_PROGRAMS") else { return Ok(ALL.into()) };
    let find = |name| ALL.into_iter().find(|known| *known == name);
    let programs = names.split(' ').map(find).collect::<Option<_>>();
    programs.with_context(|| format!("LUSTRE_TEST_PROGRAMS takes only these: {}", ALL.join(" ")))
}

/// Runs `program` on both `clients`, and `meanwhile` once it has written something.
pub(crate) fn run(
    clients: &mut [Host; 2],
    program: &str,
    meanwhile: impl FnOnce(&mut [Host; 2]) -> Result<()>,
) -> Result<()> {
    let started = Instant::now();
    let directory = clients[0].run("mktemp -d -p /mnt/lustre")?;
    let directory = directory.trim();
    let files = number_from("LUSTRE_TEST_FILES", 5000)?;
    for (client, role) in clients.iter_mut().zip(["first", "second"]) {
        job::start(
            client,
            &format!("FILES={files} tests/programs/run {program} {role} {directory}"),
        )?;
    }
    clients[0].wait_for(&format!(
        "[ -e /tmp/job.status ] || [ -n \"$(find {directory} -type f -size +0 -print -quit)\" ]"
    ))?;
    // Each file takes some 25 requests, and the emulator up to 10 ms for one.
    let for_files = Duration::from_secs(if program == "tree" { files as u64 } else { 0 });
    let outcome = meanwhile(clients).and_then(|()| job::finish(clients, job::LIMIT + for_files));
    outcome.with_context(|| program.to_string())?;
    eprintln!("{program}: {} s", started.elapsed().as_secs());
    for client in clients {
        let losses = client.run("dmesg | sed -nE '/evicted by lustre-|page discard/p'")?;
        ensure!(losses.is_empty(), "{program}: {losses}");
    }
    Ok(())
}

/// Runs each that is wanted, and `meanwhile` during each.
pub(crate) fn run_all(
    clients: &mut [Host; 2],
    mut meanwhile: impl FnMut() -> Result<()>,
) -> Result<()> {
    wanted()?.into_iter().try_for_each(|program| run(clients, program, |_| meanwhile()))
}
