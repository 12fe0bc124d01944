// SPDX-License-Identifier: GPL-2.0

//! Our client on a metadata target of real Lustre.

use crate::{
    lustre_ost::{mount, start_targets},
    Lab, Needs, Test,
};
use anyhow::{ensure, Result};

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
    Ok(())
}
