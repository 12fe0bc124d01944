// SPDX-License-Identifier: GPL-2.0

//! A target moves to another guest, and a client to another of its NIDs.

use crate::{lustre_ost::probe, Lab, Needs, Test};
use anyhow::{ensure, Result};
use lustre_lab::qemu::Drive;

pub(crate) const TESTS: &[Test] =
    &[("failover::to_a_second_guest_on_the_same_disk", Needs::OnlyOurs, to_a_second_guest)];

const START: &str = "lctl set_param 'obdfilter.start=fs-OST0000 /srv/shared/ost'";

fn to_a_second_guest(lab: &Lab) -> Result<()> {
    let mut first = lab.rig.boot(&lab.ours, "first", &[(0, "10.0.0.1/24")])?;
    let mut second = lab.rig.boot(&lab.ours, "second", &[(0, "10.0.0.2/24")])?;
    let mut client = lab.rig.boot(&lab.ours, "client", &[(0, "10.0.0.3/24")])?;
    let drive = Drive::new()?;
    first.mount("/srv/shared", &drive)?;
    first.run(&format!("modprobe osd commit_interval_ms=3600000; modprobe ost; {START}"))?;
    second.run("modprobe ost")?;
    client.run(
        "modprobe libcfs event_buffer_kb=4096; modprobe osc writeback_delay=0; modprobe lustre_workload
        lctl set_param 'osc.start=a-osc fs-OST0000 10.0.0.2:10.0.0.1'",
    )?;
    probe(&mut client, "a-osc/1 write 0 1 1")?;
    client.run("dmesg | grep 'Cannot connect to fs-OST0000 at 10.0.0.2@tcp: ENODEV'")?;
    probe(&mut client, "a-osc/1 sync")?;
    probe(&mut client, "a-osc/1 write 1 1 2")?;
    client.wait_for("[ $(lctl get_param -n osc.a-osc.cur_dirty_bytes) = 0 ]")?;

    drop(first);
    second.mount("/srv/shared", &drive)?;
    second.run(START)?;
    probe(&mut client, "a-osc/1 sync")?;
    let status = second.run("lctl get_param -n obdfilter.*.recovery_status")?;
    ensure!(status.contains("completed_clients: 1/1\nreplayed_requests: 1\n"), "{status}");
    client.run("lctl get_param osc.*.import | grep 'current_connection: \"10.0.0.2@tcp\"'")?;
    client.run("lctl set_param 'osc.start=b-osc fs-OST0000 10.0.0.2'")?;
    ensure!(probe(&mut client, "b-osc/1 read 0 3")? == 3 * 4096);
    Ok(())
}
