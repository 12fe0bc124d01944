// SPDX-License-Identifier: GPL-2.0

//! Ordinary programs on a mount. These take many minutes, and run only with `--ignored`.

use crate::{lustre_ost, Lab, Needs, Test};
use anyhow::{ensure, Context, Result};
use lustre_lab::qemu::{Drive, Host, Image};
use std::{
    thread::sleep,
    time::{Duration, Instant},
};

pub(crate) const TESTS: &[Test] = &[
    ("mount::semantics", Needs::Patience, semantics),
    ("mount::programs", Needs::Patience, programs),
    ("mount::programs_through_faults", Needs::Patience, programs_through_faults),
    ("mount::programs_on_lustre", Needs::PatienceAndLustre, programs_on_lustre),
    ("mount::beside_a_lustre_client", Needs::PatienceAndLustre, beside_a_lustre_client),
    ("mount::file_larger_than_memory", Needs::Patience, file_larger_than_memory),
    ("mount::large_directory", Needs::Patience, large_directory),
];

/// Those of `tests/programs/run`.
const PROGRAMS: [&str; 7] =
    ["fio-buffered", "fio-direct", "fio-mmap", "appends", "git-clone", "random-mix", "tree"];
/// For one job, on a host that may be very busy.
const LIMIT: Duration = Duration::from_secs(1800);
const NID: &str = "10.0.0.1@tcp";
const SERVER: (usize, &str) = (0, "10.0.0.1/24");

/// Runs `script` in the background, so that the guest can be watched meanwhile.
fn start_job(host: &mut Host, script: &str) -> Result<()> {
    host.run(&format!(
        "rm -f /tmp/job.*; cat >/tmp/job.sh <<'END'\n{script}\nEND
        (set +e; bash -e -o pipefail /tmp/job.sh; echo $? >/tmp/job.status) </dev/null &>/tmp/job.log &"
    ))
    .map(drop)
}

/// Waits until the jobs of all `hosts` have succeeded, or one has failed.
fn finish_jobs(hosts: &mut [Host]) -> Result<()> {
    let started = Instant::now();
    loop {
        let mut is_over = true;
        for host in &mut *hosts {
            let status = host.run("[ ! -e /tmp/job.status ] || cat /tmp/job.status")?;
            is_over &= !status.is_empty();
            let is_late = status.is_empty() && started.elapsed() > LIMIT;
            if is_late || !matches!(status.trim(), "" | "0") {
                let outcome = host.run("cat /tmp/job.sh; tail -n 60 /tmp/job.log; false");
                outcome.context(if is_late { "it is still running" } else { "it has failed" })?;
            }
        }
        if is_over {
            return Ok(());
        }
        sleep(Duration::from_secs(2));
    }
}

fn run_job(host: &mut Host, script: &str) -> Result<()> {
    start_job(host, script)?;
    finish_jobs(std::slice::from_mut(host))
}

fn start_servers(server: &mut Host, drive: &Drive, nid: &str) -> Result<()> {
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

fn boot_clients(lab: &Lab, images: [&Image; 2]) -> Result<[Host; 2]> {
    let first = lab.rig.boot(images[0], "first", &[(0, "10.0.0.2/24")])?;
    Ok([first, lab.rig.boot(images[1], "second", &[(0, "10.0.0.3/24")])?])
}

/// Runs each of `programs` on both `clients`, and `meanwhile` once it has written something.
fn run_programs(
    clients: &mut [Host; 2],
    programs: &[&str],
    mut meanwhile: impl FnMut() -> Result<()>,
) -> Result<()> {
    let wanted = std::env::var("LUSTRE_TEST_PROGRAMS").unwrap_or_else(|_| programs.join(" "));
    let unknown = wanted.split(' ').find(|name| !PROGRAMS.contains(name));
    ensure!(unknown.is_none(), "LUSTRE_TEST_PROGRAMS takes only these: {}", PROGRAMS.join(" "));
    for program in programs.iter().filter(|it| wanted.split(' ').any(|name| name == **it)) {
        let started = Instant::now();
        let directory = clients[0].run("mktemp -d -p /mnt/lustre")?;
        let directory = directory.trim();
        for (client, role) in clients.iter_mut().zip(["first", "second"]) {
            start_job(client, &format!("tests/programs/run {program} {role} {directory}"))?;
        }
        clients[0].wait_for(&format!(
            "[ -e /tmp/job.status ] || [ -n \"$(find {directory} -type f -size +0 -print -quit)\" ]"
        ))?;
        meanwhile()?;
        finish_jobs(clients).with_context(|| program.to_string())?;
        eprintln!("{program}: {} s", started.elapsed().as_secs());
    }
    for client in clients {
        client.run("if dmesg | grep -E 'evicted by|page discard'; then false; fi")?;
    }
    Ok(())
}

fn semantics(lab: &Lab) -> Result<()> {
    let mut node = lab.rig.boot(&lab.ours, "node", &[SERVER])?;
    run_job(&mut node, "python3 tests/programs/semantics.py")
}

fn programs(lab: &Lab) -> Result<()> {
    let mut server = lab.rig.boot(&lab.ours, "server", &[SERVER])?;
    let mut clients = boot_clients(lab, [&lab.ours; 2])?;
    start_servers(&mut server, &Drive::new()?, NID)?;
    clients.iter_mut().try_for_each(|client| lustre_ost::mount(client, NID))?;
    run_programs(&mut clients, &PROGRAMS, || Ok(()))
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
    run_programs(&mut clients, &PROGRAMS, || {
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

fn on_lustre(lab: &Lab, images: [&Image; 2]) -> Result<(Host, [Host; 2])> {
    let mut server = lab.rig.boot(lab.lustre(), "server", &[SERVER])?;
    let mut clients = boot_clients(lab, images)?;
    lustre_ost::start_targets(&mut server, NID)?;
    server.run(&format!(
        "mkdir /mnt/ost1; OSD_WBC_FSNAME=lustre OSD_WBC_INDEX=1 OSD_WBC_MGS_NID={NID} \\
            OSD_WBC_TGT_TYPE=OST mount -t lustre lustre-wbcfs /mnt/ost1"
    ))?;
    clients.iter_mut().try_for_each(|client| lustre_ost::mount(client, NID))?;
    clients[0].wait_for(
        "cd /mnt/lustre; rm -f probe; lfs setstripe -c 2 probe; [ $(lfs getstripe -c probe) = 2 ]",
    )?;
    clients[0].run("lfs setstripe -c 2 -S 128K /mnt/lustre")?;
    // The in-memory targets of Lustre 2.17 answer a truncate, but do not carry it out.
    if std::env::var_os("LUSTRE_PEER_TRUNCATES").is_none() {
        clients.iter_mut().try_for_each(|it| it.run("touch /tmp/no-truncate").map(drop))?;
    }
    Ok((server, clients))
}

fn programs_on_lustre(lab: &Lab) -> Result<()> {
    let (_server, mut clients) = on_lustre(lab, [&lab.ours; 2])?;
    run_programs(&mut clients, &PROGRAMS, || Ok(()))
}

fn beside_a_lustre_client(lab: &Lab) -> Result<()> {
    let (_server, mut clients) = on_lustre(lab, [&lab.ours, lab.lustre()])?;
    run_programs(&mut clients, &["appends", "random-mix"], || Ok(()))?;
    let [ours, theirs] = &mut clients;
    let describe = "cd /mnt/lustre; stat -c '%i %s %a %u %Y' dated";
    ours.run("cd /mnt/lustre; echo text >dated; chown 7 dated; touch -d @1000 dated")?;
    ensure!(ours.run(describe)? == theirs.run(describe)?);
    theirs
        .run("cd /mnt/lustre; echo more >>dated; lfs setstripe -E 1M -c 1 -E -1 -c 2 composite")?;
    ensure!(ours.run(describe)? == theirs.run(describe)?);
    let refusal = ours.try_run("cat /mnt/lustre/composite")?.err().unwrap_or_default();
    ensure!(refusal.contains("not supported"), "a composite layout was not refused: {refusal}");
    Ok(())
}

fn with_one_client(lab: &Lab, script: &str) -> Result<()> {
    let mut server = lab.rig.boot(&lab.ours, "server", &[SERVER])?;
    let mut client = lab.rig.boot(&lab.ours, "client", &[(0, "10.0.0.2/24")])?;
    start_servers(&mut server, &Drive::with_size(8 << 30)?, NID)?;
    lustre_ost::mount(&mut client, NID)?;
    run_job(&mut client, &format!("cd /mnt/lustre\n{script}"))?;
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
