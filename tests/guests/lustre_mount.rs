// SPDX-License-Identifier: GPL-2.0

//! Our mount on the servers of real Lustre. These take minutes, and run only with `--ignored`.

use crate::{job, lustre_ost::mount, lustre_site::Site, mount::NID, programs, Lab, Needs, Test};
use anyhow::{ensure, Context, Result};
use std::slice;

pub(crate) const TESTS: &[Test] = &[
    ("mount::programs_on_lustre", Needs::PatienceAndLustre, programs_on_lustre),
    ("mount::beside_a_lustre_client", Needs::PatienceAndLustre, beside_a_lustre_client),
    ("mount::over_quota", Needs::PatienceAndLustre, over_quota),
    ("mount::migrated_during_writes", Needs::PatienceAndLustre, migrated_during_writes),
];

fn programs_on_lustre(lab: &Lab) -> Result<()> {
    let mut site = Site::new(lab, [&lab.ours; 2])?;
    programs::run_all(&mut site.clients, || Ok(()))?;
    site.finish()
}

fn beside_a_lustre_client(lab: &Lab) -> Result<()> {
    let mut site = Site::new(lab, [&lab.ours, lab.lustre()])?;
    programs::run_all(&mut site.clients, || Ok(()))?;
    let [ours, theirs] = &mut site.clients;
    let describe = "cd /mnt/lustre; stat -c '%i %s %a %u %Y' dated";
    ours.run("cd /mnt/lustre; echo text >dated; chown 7 dated; touch -d @1000 dated")?;
    ensure!(ours.run(describe)? == theirs.run(describe)?);
    theirs
        .run("cd /mnt/lustre; echo more >>dated; lfs setstripe -E 1M -c 1 -E -1 -c 2 composite")?;
    ensure!(ours.run(describe)? == theirs.run(describe)?);
    let refusal = ours.try_run("cat /mnt/lustre/composite")?.err().unwrap_or_default();
    ensure!(refusal.contains("not supported"), "a composite layout was not refused: {refusal}");
    site.finish()
}

/// Each kind of quota limits one of three files to 16 MiB, and only that one.
fn over_quota(lab: &Lab) -> Result<()> {
    const LIMIT_MIB: u64 = 16;
    let mut site = Site::new(lab, [&lab.ours; 2])?;
    mount(&mut site.server, NID)?;
    site.server.run("lctl conf_param lustre.quota.ost=ugp")?;
    site.server
        .wait_for("[ $(lctl get_param -n osd-*.*OST*.quota_slave.enabled | grep -c ugp) = 2 ]")?;
    // The server has to know the users: 1 to 3 are in every distribution's `passwd`.
    site.server.run(&format!(
        "cd /mnt/lustre; for id in 1 2 3; do mkdir $id; chown $id:$id $id; done
        lfs project -s -p 3 3
        lfs setquota -u 1 -B {LIMIT_MIB}M .; lfs setquota -g 2 -B {LIMIT_MIB}M .
        lfs setquota -p 3 -B {LIMIT_MIB}M ."
    ))?;
    let client = &mut site.clients[0];
    for (id, kind) in [(1, "user"), (2, "group"), (3, "project")] {
        // What a client has cached before it hears of the limit is stored all the same.
        let outcome = client.try_run(&format!(
            "setpriv --reuid {id} --regid {id} --clear-groups \\
                dd if=/dev/zero of=/mnt/lustre/{id}/file bs=1M count=256 conv=fsync"
        ))?;
        let refusal = outcome.err().with_context(|| format!("the {kind} quota has no effect"))?;
        ensure!(refusal.contains("Disk quota exceeded"), "over the {kind} quota: {refusal}");
        client.run("sync -f /mnt/lustre || true")?;
        let usage = format!(
            "lfs quota -q -{} {id} /mnt/lustre | awk 'NR == 1 {{ print $2 + 0 }}'",
            &kind[..1]
        );
        let kib: u64 = site.server.run(&usage)?.trim().parse()?;
        ensure!(kib >= LIMIT_MIB * 1024 / 2, "the {kind} is refused, but charged only {kib} KiB");
        eprintln!("{kind}: refused with {kib} KiB charged");
    }
    client.run("dd if=/dev/zero of=/mnt/lustre/unlimited bs=1M count=32 conv=fsync").map(drop)
}

/// Lustre's client moves a file to other objects, while ours writes to it through one descriptor.
fn migrated_during_writes(lab: &Lab) -> Result<()> {
    let mut site = Site::new(lab, [&lab.ours, lab.lustre()])?;
    let [ours, theirs] = &mut site.clients;
    job::start(
        ours,
        "python3 tests/programs/steady_writer.py /mnt/lustre/file /tmp/copy /tmp/stop",
    )?;
    theirs.wait_for("[ -s /mnt/lustre/file ]")?;
    for layout in ["-c 1 -i 0", "-c 2 -S 64K", "-c 1 -i 1", "-c 2 -S 1M"] {
        let objects = theirs.run("lfs getstripe -q /mnt/lustre/file")?;
        let size = theirs.run(&format!(
            "lfs migrate {layout} /mnt/lustre/file >&2; stat -c %s /mnt/lustre/file"
        ))?;
        ensure!(theirs.run("lfs getstripe -q /mnt/lustre/file")? != objects, "it has not moved");
        ensure!(!job::are_over(slice::from_mut(ours))?, "the writer has ended");
        let grows = format!("[ $(stat -c %s /mnt/lustre/file) -gt $(({} + 200000)) ]", size.trim());
        theirs.wait_for(&grows).context("the writes do not reach the new objects")?;
    }
    ours.run("touch /tmp/stop")?;
    job::finish(slice::from_mut(ours), job::LIMIT)?;
    let written = ours.run("cmp /tmp/copy /mnt/lustre/file; md5sum </tmp/copy")?;
    ensure!(
        theirs.run("md5sum </mnt/lustre/file")? == written,
        "Lustre's client reads other bytes"
    );
    site.finish()
}
