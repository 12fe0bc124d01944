// SPDX-License-Identifier: GPL-2.0

//! Our client on an object target of real Lustre.

use crate::{Lab, Needs, Test};
use anyhow::{ensure, Context, Result};
use lustre_lab::qemu::{Host, LustreTarget};

pub(crate) const TESTS: &[Test] =
    &[("lustre_ost::serves_our_client", Needs::RealLustre, serves_our_client)];

const NID: &str = "10.0.0.1@tcp";
pub(crate) const PROBE_END: &str =
    "tee -a /tmp/events </sys/kernel/debug/libcfs/events | grep probe.end";

/// Starts a file system of real Lustre with one object target.
pub(crate) fn start_targets(server: &mut Host, nid: &str) -> Result<()> {
    server.start_targets(&LustreTarget::file_system("lustre", 1, nid)?)
}

/// Mounts the file system `lustre` on `/mnt/lustre`.
pub(crate) fn mount(client: &mut Host, nid: &str) -> Result<()> {
    client
        .run(&format!(
            "modprobe lustre; mkdir -p /mnt/lustre; mount -t lustre {nid}:/lustre /mnt/lustre"
        ))
        .map(drop)
}

/// Runs one operation on our client, and returns its value. The events collect in `/tmp/events`.
pub(crate) fn probe(client: &mut Host, operation: &str) -> Result<u64> {
    client.run(&format!("lctl set_param 'workload.probe={operation}'"))?;
    let end = client.wait_for(PROBE_END)?;
    let (_, value) =
        end.split_once("status=0 value=").with_context(|| format!("{operation}: {end}"))?;
    Ok(value.trim().parse()?)
}

/// The object of `/mnt/lustre/file`, as `workload.probe` names it.
fn object_of_file(server: &mut Host) -> Result<String> {
    let row = server.run("lfs getstripe /mnt/lustre/file | grep -A 1 obdidx | tail -n 1")?;
    let [_, number, _, sequence] = row.split_whitespace().collect::<Vec<_>>()[..] else {
        anyhow::bail!("lfs getstripe has printed {row}");
    };
    Ok(match u64::from_str_radix(sequence.trim_start_matches("0x"), 16)? {
        0 => format!("a-osc/{number}"),
        sequence => format!("a-osc/{sequence}:{number}"),
    })
}

fn serves_our_client(lab: &Lab) -> Result<()> {
    let mut server = lab.rig.boot(lab.lustre(), "server", &[(0, "10.0.0.1/24")])?;
    let mut client = lab.rig.boot(&lab.ours, "client", &[(0, "10.0.0.2/24")])?;
    start_targets(&mut server, NID)?;
    mount(&mut server, NID)?;
    server.run("head -c 8192 /dev/zero | tr '\\0' '\\1' >/mnt/lustre/file")?;
    let object = object_of_file(&mut server)?;
    client.run(&format!(
        "modprobe libcfs event_buffer_kb=4096; modprobe osc writeback_delay=3600; modprobe lustre_workload
        lctl set_param timeout=20 'osc.start=a-osc lustre-OST0000 {NID}'"
    ))?;
    ensure!(probe(&mut client, &format!("{object} size"))? == 8192);
    ensure!(probe(&mut client, &format!("{object} read 0 2"))? == 8192);

    // Lustre's client learns the size by a glimpse, and then gets the data by a blocking AST.
    // The pages stay dirty until then, as they are too few to fill a request.
    probe(&mut client, &format!("{object} write 1 200 2"))?;
    ensure!(server.run("stat -c %s /mnt/lustre/file")?.trim() == (201 * 4096).to_string());
    client.run("[ $(lctl get_param -n osc.a-osc.cur_dirty_bytes) = 819200 ]")?;
    ensure!(server.run("tr -cd '\\2' </mnt/lustre/file | wc -c")?.trim() == "819200");
    client.wait_for("[ $(lctl get_param -n ldlm.namespaces.a-osc.lock_count) = 0 ]")?;
    probe(&mut client, &format!("{object} truncate 8192"))?;
    probe(&mut client, &format!("{object} sync"))?;
    ensure!(server.run("stat -c %s /mnt/lustre/file")?.trim() == "8192");

    // Longer than our timeout of 16 s.
    let service = "ost.OSS.ost_io";
    server.run(&format!("lctl set_param {service}.nrs_policies=delay {service}.nrs_delay_min=25 {service}.nrs_delay_max=25"))?;
    ensure!(probe(&mut client, &format!("{object} read 0 3"))? == 4096 + 4096 * 2);
    client.run("grep 'rpc.extended opcode=OST_READ' /tmp/events")?;

    // Idle for longer than Lustre's ping evictor allows, while its own client keeps that awake.
    server
        .run(&format!("lctl set_param {service}.nrs_policies=fifo; lctl set_param timeout=20"))?;
    client.wait_for("[ $(lctl get_param -n pings_sent) -ge 40 ]")?;
    let import = client.run("lctl get_param -n osc.a-osc.import")?;
    let is_steady = ["state: FULL", "connection_attempts: 1\n", "timeouts: 0"]
        .iter()
        .all(|it| import.contains(it));
    ensure!(is_steady, "{import}");
    Ok(())
}
