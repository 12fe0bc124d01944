// SPDX-License-Identifier: GPL-2.0

//! Data that the network damages, unnoticed by TCP, on its way to a target and on its way back.

use crate::{
    lustre_ost::{mount, start_targets},
    mount::{start_servers, NID, SERVER},
    Lab, Needs, Test,
};
use anyhow::{ensure, Result};
use lustre_lab::qemu::{Drive, Host, Image};

pub(crate) const TESTS: &[Test] = &[
    ("checksums::between_ours", Needs::OnlyOurs, |lab| on_our_server(lab, &lab.ours)),
    ("checksums::with_a_lustre_client", Needs::RealLustre, |lab| on_our_server(lab, lab.lustre())),
    ("checksums::with_a_lustre_server", Needs::RealLustre, on_a_lustre_server),
];

const CLIENT: (usize, &str) = (0, "10.0.0.2/24");

fn on_our_server(lab: &Lab, client: &Image) -> Result<()> {
    let mut server = lab.rig.boot(&lab.ours, "server", &[SERVER])?;
    let mut client = lab.rig.boot(client, "client", &[CLIENT])?;
    start_servers(&mut server, &Drive::new()?, NID)?;
    survive_damage(lab, &mut client, &mut server)
}

fn on_a_lustre_server(lab: &Lab) -> Result<()> {
    let mut server = lab.rig.boot(lab.lustre(), "server", &[SERVER])?;
    let mut client = lab.rig.boot(&lab.ours, "client", &[CLIENT])?;
    start_targets(&mut server, NID)?;
    survive_damage(lab, &mut client, &mut server)
}

fn survive_damage(lab: &Lab, client: &mut Host, server: &mut Host) -> Result<()> {
    mount(client, NID)?;
    for host in [&mut *client, &mut *server] {
        // Lustre would skip a message like the one before.
        host.run("it=/sys/module/libcfs/parameters/libcfs_console_ratelimit; [ ! -e $it ] || echo 0 >$it")?;
    }
    client.run("head -c 200000 /dev/zero | tr '\\0' Z >/tmp/data")?;
    for kind in ["crc32c", "crc32", "adler"] {
        let file = format!("/mnt/lustre/{kind}");
        client.run(&format!("lctl set_param osc.*.checksum_type={kind}"))?;
        lab.rig.damage_next(client, b'Z');
        server.run("dmesg -C")?;
        client.run(&format!("dd if=/tmp/data of={file} bs=1M conv=fsync"))?;
        expect_mismatch(server, "WRITE")?;
        client.run("lctl set_param ldlm.namespaces.*.lru_size=clear")?;
        lab.rig.damage_next(server, b'Z');
        client.run(&format!("dmesg -C; cmp /tmp/data {file}"))?;
        expect_mismatch(client, "READ")?;
    }
    Ok(())
}

/// `receiver` has to have logged one mismatch in `direction`.
fn expect_mismatch(receiver: &mut Host, direction: &str) -> Result<()> {
    let log = receiver.run("dmesg")?;
    let mismatches = log.matches(&format!("BAD {direction} CHECKSUM")).count();
    ensure!(mismatches == 1, "there are {mismatches} mismatches in a {direction}:\n{log}");
    Ok(())
}
