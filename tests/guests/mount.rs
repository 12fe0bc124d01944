// SPDX-License-Identifier: GPL-2.0

//! Ordinary programs on a mount. These take many minutes, and run only with `--ignored`.

use crate::{job, lustre_ost, programs, Lab, Needs, Test};
use anyhow::Result;
use lustre_lab::qemu::{Drive, Host, Image};
use std::{thread::sleep, time::Duration};

pub(crate) const TESTS: &[Test] = &[
    ("mount::semantics", Needs::Patience, semantics),
    ("mount::programs", Needs::Patience, programs),
    ("mount::programs_through_faults", Needs::Patience, programs_through_faults),
    ("mount::file_larger_than_memory", Needs::Patience, file_larger_than_memory),
    ("mount::large_directory", Needs::Patience, large_directory),
];

pub(crate) const NID: &str = "10.0.0.1@tcp";
pub(crate) const SERVER: (usize, &str) = (0, "10.0.0.1/24");

/// Starts our targets on `drive`, with files of two stripes.
pub(crate) fn start_servers(server: &mut Host, drive: &Drive, nid: &str) -> Result<()> {
    server.mount("/srv/shared", drive)?;
    let mut script = String::from(
        "modprobe -a mgs mdt ost; lctl set_param 'mdt.start=lustre-MDT0000 /srv/shared/mdt'
        lctl set_param mdt.*.stripe_count=2 mdt.*.stripe_size_kb=128\n",
    );
    let mut targets = format!("lustre-MDT0000 {nid}");
    for index in 0..2 {
        let target = format!("lustre-OST000{index}");
        script += &format!(
            "lctl set_param 'obdfilter.start={target} /srv/shared/ost{index}' \\
                'osc.start={target}-osc-MDT0000 {target} {nid}' \\
                'mdt.lustre-MDT0000.add_ost={index} {target}-osc-MDT0000'\n"
        );
        targets += &format!(" {target} {nid}");
    }
    server.run(&format!("{script} lctl set_param 'mgs.start=lustre {targets}'")).map(drop)
}

pub(crate) fn boot_clients(lab: &Lab, images: [&Image; 2]) -> Result<[Host; 2]> {
    let first = lab.rig.boot(images[0], "first", &[(0, "10.0.0.2/24")])?;
    Ok([first, lab.rig.boot(images[1], "second", &[(0, "10.0.0.3/24")])?])
}

fn semantics(lab: &Lab) -> Result<()> {
    let mut node = lab.rig.boot(&lab.ours, "node", &[SERVER])?;
    job::run(&mut node, "python3 tests/programs/semantics.py")
}

fn programs(lab: &Lab) -> Result<()> {
    let mut server = lab.rig.boot(&lab.ours, "server", &[SERVER])?;
    let mut clients = boot_clients(lab, [&lab.ours; 2])?;
    start_servers(&mut server, &Drive::new()?, NID)?;
    clients.iter_mut().try_for_each(|client| lustre_ost::mount(client, NID))?;
    programs::run_all(&mut clients, || Ok(()))
}

fn configure(host: &mut Host, lnet_options: &str) -> Result<()> {
    host.run(&format!(
        "cp tests/scenarios/short-timers.conf /etc/modprobe.d/
        echo 'options lnet {lnet_options}' >/etc/modprobe.d/lnet.conf
        echo 'options ptlrpc ldlm_enqueue_min=100' >/etc/modprobe.d/z.conf"
    ))
    .map(drop)
}

/// In the middle of each program one of two routers dies, and then the server, which boots again.
fn programs_through_faults(lab: &Lab) -> Result<()> {
    const NID: &str = "10.0.1.1@tcp1";
    let drive = Drive::new()?;
    let boot_router = |number: usize| {
        let [near, far] = [0, 1].map(|wire| format!("10.0.{wire}.1{}/24", number + 1));
        let mut router = lab.rig.boot(&lab.ours, "router", &[(0, &near), (1, &far)])?;
        configure(&mut router, "networks=\"tcp(eth0),tcp1(eth1)\" forwarding=enabled")?;
        router.run("modprobe lnet; lctl network up").map(|_| Some(router))
    };
    let boot_server = || {
        let mut server = lab.rig.boot(&lab.ours, "server", &[(1, "10.0.1.1/24")])?;
        configure(&mut server, "networks=tcp1(eth0) routes=\"tcp 10.0.1.[11-12]@tcp1\"")?;
        start_servers(&mut server, &drive, NID).map(|()| Some(server))
    };
    let mut clients = boot_clients(lab, [&lab.ours; 2])?;
    let (mut routers, mut server) = ([boot_router(0)?, boot_router(1)?], boot_server()?);
    for client in &mut clients {
        configure(client, "networks=tcp(eth0) routes=\"tcp1 10.0.0.[11-12]@tcp\"")?;
        lustre_ost::mount(client, NID)?;
    }
    let mut victim = 0;
    programs::run_all(&mut clients, || {
        routers[victim] = None;
        sleep(Duration::from_secs(2));
        server = None;
        server = boot_server()?;
        let recovered =
            "[ $(lctl get_param -n *.*.recovery_status | grep -c 'status: COMPLETE') = 3 ]";
        server.iter_mut().try_for_each(|server| server.wait_for(recovered).map(drop))?;
        routers[victim] = boot_router(victim)?;
        victim = 1 - victim;
        Ok(())
    })
}

fn with_one_client(lab: &Lab, script: &str) -> Result<()> {
    let mut server = lab.rig.boot(&lab.ours, "server", &[SERVER])?;
    let mut client = lab.rig.boot(&lab.ours, "client", &[(0, "10.0.0.2/24")])?;
    start_servers(&mut server, &Drive::with_size(8 << 30)?, NID)?;
    lustre_ost::mount(&mut client, NID)?;
    job::run(&mut client, &format!("cd /mnt/lustre\n{script}"))?;
    client.run("if dmesg | grep -iE 'out of memory|allocation failure'; then false; fi").map(drop)
}

/// A guest has 512 MiB. The text's period is no multiple of a page, so a misplaced one shows.
fn file_larger_than_memory(lab: &Lab) -> Result<()> {
    with_one_client(
        lab,
        "[ $(awk '/MemTotal/ { print $2 }' /proc/meminfo) -le $((512 << 10)) ]
        text() { head -c 1G < <(yes $(seq 1000)); }
        lfs setstripe -c 2 -S 1M large
        text | dd of=large bs=1M iflag=fullblock conv=fsync
        text | cmp - large",
    )
}

fn large_directory(lab: &Lab) -> Result<()> {
    with_one_client(
        lab,
        r#"mkdir large; cd large
        seq 100000 | xargs -P 4 -n 5000 python3 -c 'import os, sys; [os.mknod(it) for it in sys.argv[1:]]'
        ls -f | grep -v '^\.' | sort -n | cmp - <(seq 100000)"#,
    )
}
