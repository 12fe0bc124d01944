// SPDX-License-Identifier: GPL-2.0

//! A mount against a model or against ext4: the two `fsx`, and sizes and times.

use crate::{
    job,
    lustre_site::start_striped,
    mount::{start_servers, NID, SERVER},
    number_from, Lab, Needs, Test,
};
use anyhow::{ensure, Context, Result};
use lustre_lab::qemu::{Drive, Host, Image};
use std::{env, path::Path, slice, time::Duration};

pub(crate) const TESTS: &[Test] = &[
    ("fsx::xfstests_on_ours", Needs::Patience, |lab| fsx(lab, on_ours, &XFSTESTS)),
    ("fsx::xfstests_on_lustre", Needs::PatienceAndLustre, |lab| fsx(lab, on_lustre, &XFSTESTS)),
    ("fsx::two_mounts_on_ours", Needs::Patience, |lab| fsx(lab, on_ours, &TWO_MOUNTS)),
    ("fsx::two_mounts_on_lustre", Needs::PatienceAndLustre, |lab| fsx(lab, on_lustre, &TWO_MOUNTS)),
    ("like_ext4::on_ours", Needs::Patience, |lab| like_ext4(lab, on_ours)),
    ("like_ext4::on_lustre", Needs::PatienceAndLustre, |lab| like_ext4(lab, on_lustre)),
];

/// A program in the directory that `LUSTRE_TEST_FSX` names.
struct Fsx {
    name: &'static str,
    arguments: &'static str,
}

const XFSTESTS: Fsx = Fsx { name: "xfstests-fsx", arguments: "-e 1 /mnt/one/file" };
const TWO_MOUNTS: Fsx = Fsx { name: "lustre-fsx", arguments: "/mnt/one/file /mnt/two/file" };

/// Boots a client from an image, and returns it with the guest of its server, if that is another.
type Boot = fn(&Lab, &Image) -> Result<(Host, Option<Host>)>;

/// One guest has all, which spares each of very many RPCs the emulated network.
fn on_ours(lab: &Lab, image: &Image) -> Result<(Host, Option<Host>)> {
    let mut node = lab.rig.boot(image, "node", &[SERVER])?;
    start_servers(&mut node, &Drive::new()?, NID)?;
    Ok((node, None))
}

fn on_lustre(lab: &Lab, image: &Image) -> Result<(Host, Option<Host>)> {
    let mut server = lab.rig.boot(lab.lustre(), "server", &[SERVER])?;
    let client = lab.rig.boot(image, "client", &[(0, "10.0.0.2/24")])?;
    start_striped(&mut server, NID)?;
    Ok((client, Some(server)))
}

fn mount_twice(client: &mut Host) -> Result<()> {
    let script = format!(
        "modprobe lustre
        for it in /mnt/one /mnt/two; do mkdir $it; mount -t lustre -o noatime {NID}:/lustre $it; done"
    );
    client.run(&script).map(drop)
}

fn fsx(lab: &Lab, boot: Boot, Fsx { name, arguments }: &Fsx) -> Result<()> {
    let operations = number_from("LUSTRE_TEST_OPERATIONS", 100_000)?;
    let seed = number_from("LUSTRE_TEST_SEED", 1)?;
    let directory = env::var_os("LUSTRE_TEST_FSX").filter(|it| Path::new(it).join(name).is_file());
    let directory =
        directory.with_context(|| format!("LUSTRE_TEST_FSX names no directory with {name}"))?;
    let (mut client, _server) =
        boot(lab, &Image::find()?.with_fast_clock().without_slab_checks().sharing(directory))?;
    mount_twice(&mut client)?;
    // By default the file has up to 256 KiB, which makes two stripes on each object.
    client.run(
        "mkdir /mnt/fsx; busybox mount -t 9p -o ro,trans=virtio,cache=loose shared /mnt/fsx
        lfs setstripe -c 2 -S 64K /mnt/one/file; [ $(lfs getstripe -c /mnt/two/file) = 2 ]",
    )?;
    let options = format!("-N {operations} -S {seed} -p 1000 -P /tmp");
    job::start(&mut client, &format!("/mnt/fsx/{name} {options} {arguments}"))?;
    let limit = job::LIMIT + Duration::from_millis(200) * operations.try_into()?;
    let outcome = job::finish(slice::from_mut(&mut client), limit);
    // The cause comes before a long list of the operations.
    let start = client.run("grep -m 1 -B 25 'LOG DUMP' /tmp/job.log || tail -n 3 /tmp/job.log")?;
    outcome.context(start.clone())?;
    ensure!(start.contains("completed A-OK"), "{start}");
    Ok(())
}

fn like_ext4(lab: &Lab, boot: Boot) -> Result<()> {
    let (mut client, _server) = boot(lab, &lab.ours)?;
    mount_twice(&mut client)?;
    client.mount("/mnt/ext4", &Drive::new()?)?;
    job::run(&mut client, "python3 tests/programs/sizes_and_times.py /mnt/ext4 /mnt/one /mnt/two")
}
