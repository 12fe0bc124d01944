// SPDX-License-Identifier: GPL-2.0

//! The programs through many outages of their servers, with real Lustre on one side and default timers.

use crate::{
    job,
    lustre_log::Complaints,
    lustre_ost::mount,
    lustre_site::{unmount, Site},
    mount::{boot_clients, start_servers, NID, SERVER},
    number_from, programs, timings, Lab, Needs, Test,
};
use anyhow::{bail, ensure, Context, Result};
use lustre_lab::qemu::{Drive, Host, LustreTarget};
use std::{
    slice,
    thread::sleep,
    time::{Duration, Instant},
};

pub(crate) const TESTS: &[Test] = &[
    ("outages::power_cuts_of_lustre", Needs::PatienceAndLustre, power_cuts_of_lustre),
    ("outages::failovers_of_lustre", Needs::PatienceAndLustre, failovers_of_lustre),
    ("outages::power_cuts_under_lustre", Needs::PatienceAndLustre, power_cuts_under_lustre),
    ("outages::scenario_with_lustre", Needs::PatienceAndLustre, |_| {
        let report = timings::on_kernels(&timings::load("real-lustre/server-failover")?)?;
        ensure!(report.passed && report.program_rounds > 0, "{report}");
        Ok(())
    }),
];

/// Between a recovery and the next outage, for the programs to get going again.
const RESPITE: Duration = Duration::from_secs(2);
/// Beyond a target's hard limit on a recovery, by default.
const RECOVERY_LIMIT: Duration = Duration::from_secs(960);

/// Servers that can be made to go away and come back.
trait Servers {
    /// Returns when the targets have recovered, with the writes that they have had replayed.
    fn suffer_outage(&mut self, clients: &mut [Host; 2]) -> Result<u64>;

    /// Checks what there is to check while no program runs.
    fn check(&mut self, clients: &mut [Host; 2]) -> Result<()>;
}

/// Shares the outages out among the programs. One that ends before it has had its share runs again.
/// Returns the number of requests that object targets have had replayed.
fn run_programs(servers: &mut impl Servers, clients: &mut [Host; 2]) -> Result<u64> {
    let total = number_from("LUSTRE_TEST_OUTAGES", 20)?;
    let programs = programs::wanted()?;
    let mut outages = 0;
    let mut replayed = 0;
    for (index, program) in programs.iter().enumerate() {
        let due = (total * (index + 1)).div_ceil(programs.len());
        loop {
            programs::run(clients, program, |clients| {
                while outages < due && !job::are_over(clients)? {
                    let started = Instant::now();
                    outages += 1;
                    let count =
                        servers.suffer_outage(clients).context(format!("outage {outages}"))?;
                    let seconds = started.elapsed().as_secs();
                    eprintln!("outage {outages}: {seconds} s, {count} replays on object targets");
                    replayed += count;
                    sleep(RESPITE);
                }
                Ok(())
            })?;
            servers.check(clients).with_context(|| format!("after {program}"))?;
            if outages == due {
                break;
            }
        }
    }
    Ok(replayed)
}

/// Waits until `targets` on `server` have recovered with all their clients, and returns the number
/// of requests that were replayed on the object targets among them. `gone` says how many clients
/// of such a target have no reason to come back.
fn await_recovery(
    server: &mut Host,
    targets: &[&str],
    mut gone: impl FnMut(&str) -> Result<usize>,
) -> Result<u64> {
    let started = Instant::now();
    let mut replayed = 0;
    for target in targets {
        let status = loop {
            let status = server.run(&format!("lctl get_param -n *.{target}.recovery_status"))?;
            // A target that had no client has nothing to recover.
            if status.contains("status: COMPLETE") || status.contains("status: INACTIVE") {
                break status;
            }
            ensure!(started.elapsed() < RECOVERY_LIMIT, "{target} does not recover:\n{status}");
            sleep(Duration::from_secs(3));
        };
        let field = |key: &str| status.lines().find_map(|line| line.strip_prefix(key));
        let has_objects = target.contains("OST");
        if let Some((back, all)) = field("completed_clients: ").and_then(|it| it.split_once('/')) {
            let missing = all.parse::<usize>()? - back.parse::<usize>()?;
            if missing > if has_objects { gone(target)? } else { 0 } {
                let log = server.run("dmesg | grep -v Denying | tail -n 20")?;
                bail!("{target} lost a client:\n{status}{log}");
            }
        }
        if has_objects {
            replayed += field("replayed_requests: ").map_or(Ok(0), str::parse)?;
        }
    }
    Ok(replayed)
}

const TARGETS: [&str; 3] = ["lustre-MDT0000", "lustre-OST0000", "lustre-OST0001"];

/// Unmounts and mounts again. An export that stayed behind would hold up the next recovery.
fn check_lustre(
    servers: &mut [Host],
    clients: &mut [Host; 2],
    nids: &str,
    complaints: &mut Complaints,
) -> Result<()> {
    unmount(clients, servers)?;
    servers.iter_mut().try_for_each(|server| complaints.collect(server))?;
    clients.iter_mut().try_for_each(|client| mount(client, nids))
}

struct LustreServer<'a> {
    lab: &'a Lab,
    /// `None` only while the power is off.
    host: Option<Host>,
    targets: Vec<LustreTarget>,
    complaints: Complaints,
}

impl Servers for LustreServer<'_> {
    fn suffer_outage(&mut self, _: &mut [Host; 2]) -> Result<u64> {
        // Its log goes with its power.
        self.host.take().iter_mut().try_for_each(|host| self.complaints.collect(host))?;
        let host = self.host.insert(self.lab.rig.boot(self.lab.lustre(), "server", &[SERVER])?);
        host.start_targets(&self.targets)?;
        await_recovery(host, &TARGETS, |_| Ok(0))
    }

    fn check(&mut self, clients: &mut [Host; 2]) -> Result<()> {
        check_lustre(self.host.as_mut_slice(), clients, NID, &mut self.complaints)
    }
}

fn power_cuts_of_lustre(lab: &Lab) -> Result<()> {
    let Site { server, targets, mut clients } = Site::new(lab, [&lab.ours; 2])?;
    let complaints = Complaints::default();
    let mut server = LustreServer { lab, host: Some(server), targets, complaints };
    ensure!(run_programs(&mut server, &mut clients)? > 0, "no write was replayed");
    server.complaints.expect_none()
}

const PAIR: &str = "10.0.0.1@tcp:10.0.0.4@tcp";

/// Two servers that share their disks. Each outage moves the next target to the other.
struct LustrePair {
    hosts: [Host; 2],
    targets: Vec<LustreTarget>,
    complaints: Complaints,
    moves: usize,
}

impl Servers for LustrePair {
    fn suffer_outage(&mut self, _: &mut [Host; 2]) -> Result<u64> {
        let target = &self.targets[self.moves % self.targets.len()];
        let from = self.moves / self.targets.len() % 2;
        self.moves += 1;
        self.hosts[from].run(&format!("umount {}", target.mount_point()))?;
        let partner = &mut self.hosts[1 - from];
        partner.start_targets(slice::from_ref(target))?;
        await_recovery(partner, &[&target.name], |_| Ok(0))
    }

    fn check(&mut self, clients: &mut [Host; 2]) -> Result<()> {
        check_lustre(&mut self.hosts, clients, PAIR, &mut self.complaints)
    }
}

fn failovers_of_lustre(lab: &Lab) -> Result<()> {
    let mut partner = lab.rig.boot(lab.lustre(), "partner", &[(0, "10.0.0.4/24")])?;
    let Site { server, targets, mut clients } = Site::served_by(lab, [&lab.ours; 2], PAIR)?;
    partner.run("modprobe lustre")?;
    let complaints = Complaints::default();
    let mut pair = LustrePair { hosts: [server, partner], targets, complaints, moves: 0 };
    run_programs(&mut pair, &mut clients)?;
    pair.complaints.expect_none()
}

/// How many of Lustre's `clients` have lately left `target` for want of work. They do so even if it
/// is down and cannot hear of that.
fn count_idle(clients: &mut [Host; 2], target: &str) -> Result<usize> {
    let script = format!("lctl get_param -n osc.{target}-osc-*.state");
    clients.iter_mut().map(|client| Ok(usize::from(client.run(&script)?.contains("IDLE")))).sum()
}

struct OurServer<'a> {
    lab: &'a Lab,
    /// `None` only while the power is off.
    host: Option<Host>,
    drive: Drive,
}

impl OurServer<'_> {
    fn boot(&mut self) -> Result<&mut Host> {
        self.host = None;
        let host = self.host.insert(self.lab.rig.boot(&self.lab.ours, "server", &[SERVER])?);
        start_servers(host, &self.drive, NID).map(|()| host)
    }

    fn check_log(&mut self) -> Result<()> {
        let host = self.host.as_mut().context("the server is off")?;
        // A client may ask for a target before that has started.
        let complaints =
            host.run("dmesg | sed -nE '/MGS|not available for connect/d; /evict|LustreError/p'")?;
        ensure!(complaints.is_empty(), "our server complains:\n{complaints}");
        Ok(())
    }
}

impl Servers for OurServer<'_> {
    fn suffer_outage(&mut self, clients: &mut [Host; 2]) -> Result<u64> {
        self.check_log()?;
        // Our metadata target has restarted too, and connects as a new client.
        await_recovery(self.boot()?, &TARGETS, |target| Ok(1 + count_idle(clients, target)?))
    }

    fn check(&mut self, clients: &mut [Host; 2]) -> Result<()> {
        self.check_log()?;
        clients.iter_mut().try_for_each(|client| client.run("umount /mnt/lustre").map(drop))?;
        let host = self.host.as_mut().context("the server is off")?;
        // Each object target still has the metadata target as its client.
        let exports =
            host.run("sleep 3; lctl get_param -n {mdt,obdfilter}.*.num_exports | xargs")?;
        ensure!(exports == "0 1 1\n", "exports are left after an unmount: {exports}");
        clients.iter_mut().try_for_each(|client| mount(client, NID))
    }
}

fn power_cuts_under_lustre(lab: &Lab) -> Result<()> {
    let mut clients = boot_clients(lab, [lab.lustre(); 2])?;
    let mut server = OurServer { lab, host: None, drive: Drive::new()? };
    server.boot()?;
    for client in &mut clients {
        // A recovery that waits for an idle client takes 300 s, which Lustre's write-back spends
        // asleep. The kernel would take that for a hang, and stop.
        client.run("echo 0 >/proc/sys/kernel/hung_task_timeout_secs")?;
        mount(client, NID)?;
    }
    ensure!(run_programs(&mut server, &mut clients)? > 0, "no write was replayed");
    Ok(())
}
