// SPDX-License-Identifier: GPL-2.0

//! The benchmark of parallel modify RPCs: what 7 in flight gain over 1, between two guests.

use crate::{Lab, Needs, Test};
use anyhow::{ensure, Context, Result};
use lustre_lab::qemu::{Drive, Host, Image};

pub(crate) const TESTS: &[Test] = &[("benchmark::modify_rpcs", Needs::IdleHost, seven_against_one)];

const THREADS: usize = 8;
const ROUND_TRIP_MS: u32 = 10;
/// Files for each thread and each RPC in flight, so that every phase takes about two seconds.
const FILES: usize = 25;
const LEAST_GAIN: f64 = 5.0;
/// It takes two RPCs, and the close has a spare tag. So the gain cannot be above (7 + 1) / (1 + 1).
const NOT_JUDGED: &str = "file-open-close";

/// Each phase, with its operations per second.
fn rates(client: &mut Host, in_flight: usize) -> Result<Vec<(String, f64)>> {
    client.run(&format!(
        ": >/tmp/events
        lctl set_param mdc.a-mdc.max_mod_rpcs_in_flight={in_flight} 'workload.benchmark=a-mdc {THREADS} {}'",
        FILES * in_flight
    ))?;
    let events = client.run(
        "until grep -q benchmark.end /tmp/events; do
            sleep 2; cat /sys/kernel/debug/libcfs/events >>/tmp/events
        done
        grep benchmark /tmp/events",
    )?;
    ensure!(events.contains("benchmark.end status=0"), "the benchmark failed:\n{events}");
    let rate = |line: &str| {
        let field = |key| line.split(' ').find_map(|field| field.strip_prefix(key)).context(key);
        let [operations, micros] =
            [field("operations=")?, field("microseconds=")?].map(str::parse::<f64>);
        Ok((field("name=")?.to_string(), operations? * 1e6 / micros?))
    };
    events.lines().filter(|line| line.contains("benchmark.phase")).map(rate).collect()
}

fn seven_against_one(lab: &Lab) -> Result<()> {
    let image = Image::find()?.without_slab_checks();
    let mut server = lab.rig.boot(&image, "server", &[(0, "10.0.0.1/24")])?;
    let mut client = lab.rig.boot(&image, "client", &[(0, "10.0.0.2/24")])?;
    let drive = Drive::new()?;
    server.mount("/srv/mdt", &drive)?;
    server.run(&format!(
        "tc qdisc add dev eth0 root netem delay {ROUND_TRIP_MS}ms
        modprobe mdt
        lctl set_param 'mdt.start=lustre-MDT0000 /srv/mdt/store'"
    ))?;
    client.run(
        "modprobe libcfs event_buffer_kb=1024; modprobe lustre_workload
        lctl set_param 'mdc.start=a-mdc lustre-MDT0000 10.0.0.1@tcp'",
    )?;
    client.wait_for("lctl get_param mdc.a-mdc.mds_server_uuid | grep FULL")?;

    let (serial, parallel) = (rates(&mut client, 1)?, rates(&mut client, 7)?);
    println!("\n{:20}{:>14}{:>14}{:>8}", "operations/s", "1 in flight", "7 in flight", "gain");
    let mut too_low = Vec::new();
    for ((phase, slow), (_, fast)) in serial.iter().zip(&parallel) {
        println!("{phase:20}{slow:14.0}{fast:14.0}{:8.1}", fast / slow);
        too_low.extend((phase != NOT_JUDGED && fast / slow < LEAST_GAIN).then_some(phase));
    }
    ensure!(
        !serial.is_empty() && too_low.is_empty(),
        "the gain is below {LEAST_GAIN}: {too_low:?}"
    );
    Ok(())
}
