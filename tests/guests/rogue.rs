// SPDX-License-Identifier: GPL-2.0

//! A server beside a peer that is silent, stalls and floods.

use crate::{lustre_ost::probe, Lab, Needs, Test};
use anyhow::{ensure, Result};
use lustre_lab::qemu::Host;

pub(crate) const TESTS: &[Test] =
    &[("rogue::takes_little_memory_log_or_service", Needs::OnlyOurs, takes_little)];

/// The stalled messages announce 249 MiB.
const MOST_KIB: i64 = 32 << 10;
/// Of 5,000 malformed requests and 200 silent connections, on a guest that may be slow.
const MOST_LINES: i64 = 200;

fn number(host: &mut Host, script: &str) -> Result<i64> {
    Ok(host.run(script)?.trim().parse()?)
}

fn takes_little(lab: &Lab) -> Result<()> {
    let mut server = lab.rig.boot(&lab.ours, "server", &[(0, "10.0.0.1/24")])?;
    let mut other = lab.rig.boot(&lab.ours, "other", &[(0, "10.0.0.2/24")])?;
    // The stalled connections are to last until they have been looked at.
    server.run(
        "modprobe ksocklnd sock_timeout=600; modprobe ost; lctl set_param obdfilter.start=fs-OST0000",
    )?;
    let available = "awk '/^MemAvailable:/ { print $2 }' /proc/meminfo";
    let before = number(&mut server, available)?;
    other.run(
        "ip address add 10.0.0.3/24 dev eth0
        (python3 tests/programs/rogue_peer.py 10.0.0.3 10.0.0.1 || echo failed) &>/tmp/rogue &",
    )?;
    let outcome = other.wait_for("grep -qE 'ready|failed' /tmp/rogue; cat /tmp/rogue")?;
    ensure!(outcome == "ready\n", "{outcome}");
    // The nonsense is behind a message that had to be read past exactly.
    server.wait_for("dmesg | grep '10.0.0.3@tcp sent a malformed request'")?;

    other.run(
        "modprobe libcfs event_buffer_kb=4096; modprobe lustre_workload
        lctl set_param 'osc.start=a-osc fs-OST0000 10.0.0.1'",
    )?;
    probe(&mut other, "a-osc/1 write 0 256 1")?;
    probe(&mut other, "a-osc/1 sync")?;
    let taken = before - number(&mut server, available)?;
    ensure!(taken < MOST_KIB, "the server has lost {taken} KiB");

    server.wait_for("dmesg | grep 'it did not introduce itself in time'")?;
    let lines = number(&mut server, "dmesg | grep -cE 'LNet|Lustre'")?;
    ensure!(lines < MOST_LINES, "the server has logged {lines} lines");
    Ok(())
}
