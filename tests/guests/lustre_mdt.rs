// SPDX-License-Identifier: GPL-2.0

//! Our client on the metadata and management targets of real Lustre.

use crate::{
    lustre_ost::{mount, start_targets, PROBE_END},
    Lab, Needs, Test,
};
use anyhow::{ensure, Result};
use lustre_lab::qemu::Host;

pub(crate) const TESTS: &[Test] =
    &[("lustre_mdt::serves_our_client", Needs::RealLustre, serves_our_client)];

const NID: &str = "10.0.0.1@tcp";
const COLLECT: &str = "cat /sys/kernel/debug/libcfs/events >>/tmp/events";

fn serves_our_client(lab: &Lab) -> Result<()> {
    let mut server = lab.rig.boot(lab.lustre(), "server", &[(0, "10.0.0.1/24")])?;
    let mut client = lab.rig.boot(&lab.ours, "client", &[(0, "10.0.0.2/24")])?;
    start_targets(&mut server, NID)?;
    mount(&mut server, NID)?;
    // The workload makes files as users that the server does not know.
    server.run("lctl set_param mdt.*.identity_upcall=NONE; chmod 777 /mnt/lustre")?;
    server.run("touch /mnt/lustre/file")?;
    client.run(&format!(
        "modprobe libcfs event_buffer_kb=4096; modprobe lustre_workload
        lctl set_param 'mdc.start=a-mdc lustre-MDT0000 {NID}' 'workload.benchmark=a-mdc 8 5' \\
            'workload.start=create a-mdc interval_ms=10'"
    ))?;
    client.wait_for(&format!(
        "{COLLECT}; grep benchmark.end /tmp/events; [ $(grep -c op.end /tmp/events) -ge 40 ]"
    ))?;
    let failures = client.run("grep -m 5 -B 4 'status=-' /tmp/events || true")?;
    ensure!(failures.is_empty(), "{failures}");
    client.run("[ $(lctl get_param -n mdc.a-mdc.max_mod_rpcs_in_flight) = 7 ]")?;
    client.run("lctl set_param workload.stop=1")?;
    read_configuration(&mut server, &mut client)?;
    contend_for_file_lock(&mut server, &mut client)
}

fn read_configuration(server: &mut Host, client: &mut Host) -> Result<()> {
    // Each setting adds three records, so the log takes several chunks and has withdrawn steps.
    server.run(
        "for count in $(seq 20); do lctl conf_param lustre-MDT0000.lov.stripecount=$count; done
        lctl conf_param lustre-OST0000.failover.node=10.0.0.9@tcp",
    )?;
    let found = client.run(&format!(
        "modprobe mgc; lctl set_param -n mgc.query={NID}:/lustre >&2; lctl get_param -n mgc.query"
    ))?;
    let targets = format!("lustre-MDT0000 0 {NID}\nlustre-OST0000 0 {NID}:10.0.0.9@tcp\n");
    ensure!(found == format!("stripe_count 20\nstripe_size 4194304\n{targets}"), "{found}");
    client.run(&format!(
        "if lctl set_param mgc.query={NID}:/other; then false; fi; dmesg | grep 'none of that name'"
    ))?;
    Ok(())
}

/// Has our client `a-mdc` and a mount of Lustre's take turns at the `flock` of `file`.
pub(crate) fn contend_for_file_lock(theirs: &mut Host, ours: &mut Host) -> Result<()> {
    let start = |ours: &mut Host, operation: &str| {
        ours.run(&format!("lctl set_param 'workload.flock=a-mdc file {operation}'"))
    };
    let expect = |ours: &mut Host, outcome: &str| {
        let end = ours.wait_for(PROBE_END)?;
        ensure!(end.contains(outcome), "expected {outcome}: {end}");
        Ok(())
    };
    let run = |ours: &mut Host, operation, outcome| {
        start(ours, operation).and_then(|_| expect(ours, outcome))
    };
    const DONE: &str = "status=0 value=0";
    const IS_BUSY: &str = "flock -E 9 -n /mnt/lustre/file true || status=$?; [ ${status-0} = 9 ]";
    const HOLD: &str = "rm -f /tmp/held /tmp/release
        flock /mnt/lustre/file sh -c 'echo $PPID >/tmp/held; until [ -e /tmp/release ]; do sleep .2; done' \
            </dev/null &>/dev/null &";

    run(ours, "read 0", DONE)?;
    theirs.run(&format!("flock -s -n /mnt/lustre/file true; {IS_BUSY}"))?;
    // A wait that is given up must leave nothing in the way of the next.
    theirs.run("flock -E 9 -w 1 /mnt/lustre/file true || status=$?; [ ${status-0} = 9 ]")?;
    theirs.run(&format!("{HOLD}\nsleep 1; [ ! -e /tmp/held ]"))?;
    run(ours, "unlock", DONE)?;
    let holder = format!("status=0 value={}", theirs.wait_for("grep . /tmp/held")?.trim());
    run(ours, "test", &holder)?;
    run(ours, "write 0", "status=-11")?;
    run(ours, "write 1", "status=-110")?;
    start(ours, "write 600")?;
    theirs.run("sleep 1; touch /tmp/release")?;
    expect(ours, DONE)?;
    theirs.run(IS_BUSY)?;
    run(ours, "unlock", DONE)?;
    theirs.run("flock -n /mnt/lustre/file true").map(drop)
}
