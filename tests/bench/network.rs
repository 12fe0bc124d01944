// SPDX-License-Identifier: GPL-2.0

//! LNet under load: from `lnet_load` on our guests, and from `lst` on Lustre's.

use crate::{
    cluster::{work, Cluster, Sample, Stack, CLIENT, MIB, SERVER},
    Goal::{Control, RatioAtLeast},
    Group, Work,
};
use anyhow::{ensure, Context, Result};

pub(crate) const TCP: Group = Group {
    prepare: prepare_tcp,
    works: &[
        Work::new("tcp-control-round-trips", "op/s", Control, |it| {
            it.measure(CLIENT, "round-trips 10.0.0.1", 1.0)
        }),
        Work::new("tcp-control-iperf3", "MiB/s", Control, iperf3),
        Work::new("tcp-ping-1", "op/s", RatioAtLeast(1.25), |it| load(it, "ping", 1)),
        Work::new("tcp-ping-8", "op/s", RatioAtLeast(1.25), |it| load(it, "ping", 8)),
        Work::new("tcp-write", "MiB/s", RatioAtLeast(1.0), |it| load(it, "write", 8))
            .beside("tcp-control-iperf3", Some(0.9)),
        Work::new("tcp-read", "MiB/s", RatioAtLeast(1.0), |it| load(it, "read", 8))
            .beside("tcp-control-iperf3", Some(0.9)),
    ],
};

pub(crate) const O2IB: Group = Group {
    prepare: prepare_o2ib,
    works: &[
        Work::new("o2ib-control-ib_write_bw", "MiB/s", Control, ib_write_bw),
        Work::new("o2ib-write", "MiB/s", RatioAtLeast(1.0), |it| load(it, "write", 8))
            .beside("o2ib-control-ib_write_bw", None),
        Work::new("o2ib-read", "MiB/s", RatioAtLeast(1.0), |it| load(it, "read", 8))
            .beside("o2ib-control-ib_write_bw", None),
    ],
};

pub(crate) const ROUTED: Group = Group {
    prepare: prepare_routed,
    works: &[
        Work::new("routed-ping-8", "op/s", RatioAtLeast(1.25), |it| load(it, "ping", 8)),
        Work::new("routed-write", "MiB/s", RatioAtLeast(1.0), |it| load(it, "write", 8)),
    ],
};

/// Columns of `/sys/kernel/debug/lnet/stats`.
const MESSAGES_RECEIVED: usize = 4;
const BYTES_RECEIVED: usize = 8;

fn configure(cluster: &mut Cluster, host: usize, options: &str) -> Result<()> {
    let start = match cluster.stack {
        Stack::Ours => "modprobe lnet_load",
        Stack::Lustre => "modprobe lnet; lnetctl lnet configure --all; modprobe lnet_selftest",
    };
    let script = format!(
        "mkdir -p /etc/modprobe.d; echo 'options lnet {options}' >/etc/modprobe.d/lnet.conf; {start}"
    );
    cluster.run(host, &script).map(drop)
}

fn prepare_tcp(cluster: &mut Cluster) -> Result<()> {
    cluster.boot_pair()?;
    cluster.run(SERVER, &format!("iperf3 -s -D; {} &>/dev/null &", work("echo")?))?;
    [SERVER, CLIENT].into_iter().try_for_each(|it| configure(cluster, it, "networks=tcp(eth0)"))
}

fn prepare_o2ib(cluster: &mut Cluster) -> Result<()> {
    cluster.boot_pair()?;
    cluster.run_on_all("modprobe -a rdma_rxe rdma_ucm; rdma link add rxe0 type rxe netdev eth0")?;
    [SERVER, CLIENT].into_iter().try_for_each(|it| configure(cluster, it, "networks=o2ib(eth0)"))
}

fn prepare_routed(cluster: &mut Cluster) -> Result<()> {
    cluster.boot("server", 1, &[(1, "10.0.1.1/24")])?;
    cluster.boot("client", 1, &[(0, "10.0.0.2/24")])?;
    cluster.boot("router", 1, &[(0, "10.0.0.11/24"), (1, "10.0.1.11/24")])?;
    let buffers = "large_router_buffers=256 small_router_buffers=4096";
    let router = format!("networks=\"tcp(eth0),tcp1(eth1)\" forwarding=enabled {buffers}");
    configure(cluster, 2, &router)?;
    configure(cluster, SERVER, "networks=tcp1(eth0) routes=\"tcp 10.0.1.11@tcp1\"")?;
    configure(cluster, CLIENT, "networks=tcp(eth0) routes=\"tcp1 10.0.0.11@tcp\"")?;
    cluster.hosts[CLIENT].wait_for("lctl ping 10.0.1.1@tcp1").map(drop)
}

fn iperf3(cluster: &mut Cluster) -> Result<Sample> {
    cluster.measure_with(CLIENT, "iperf3 -c 10.0.0.1 -t 2 --json", |output| {
        let report: serde_json::Value = serde_json::from_str(output)?;
        let bits = report["end"]["sum_received"]["bits_per_second"].as_f64();
        Ok(bits.context("there is no rate")? / 8.0 / MIB)
    })
}

fn ib_write_bw(cluster: &mut Cluster) -> Result<Sample> {
    let command = "ib_write_bw -F -d rxe0 -x 1 -s 1048576 -t 8 -n 40 --output=bandwidth";
    cluster.run(SERVER, &format!("{command} &>/dev/null &"))?;
    cluster.hosts[SERVER].wait_for("ss -ltn | grep :18515")?;
    cluster.measure_with(CLIENT, &format!("{command} 10.0.0.1"), |it| Ok(it.trim().parse()?))
}

fn load(cluster: &mut Cluster, kind: &str, in_flight: u32) -> Result<Sample> {
    let server = cluster.run(SERVER, "lctl list_nids")?;
    let server = server.trim();
    let test = if kind == "ping" { kind.into() } else { format!("brw {kind} size=1M") };
    let (start, stop) = match cluster.stack {
        Stack::Ours => (
            format!("echo {server} {kind} {in_flight} >/sys/kernel/debug/lnet_load/start"),
            "cd /sys/kernel/debug/lnet_load; grep failed=0 counts; echo >stop",
        ),
        // The session stays, as its end can deadlock on one CPU.
        Stack::Lustre => (
            format!(
                "export LST_SESSION=1
                if [ ! -e /tmp/batch ]; then
                    lst new_session --timeout 10000 bench
                    lst add_group client $(lctl list_nids); lst add_group server {server}
                fi
                echo $$ >/tmp/batch; lst add_batch $$
                lst add_test --batch $$ --concurrency {in_flight} --from client --to server {test}
                lst run $$"
            ),
            "LST_SESSION=1 lst stop $(cat /tmp/batch)",
        ),
    };
    cluster.run(CLIENT, &format!("{start}\nsleep 0.3"))?;
    // Both stacks are measured by what LNet has received.
    let sample = match kind {
        "ping" => cluster.measure(CLIENT, &format!("watch {MESSAGES_RECEIVED}"), 1.0),
        "read" => cluster.measure(CLIENT, &format!("watch {BYTES_RECEIVED}"), MIB),
        _ => cluster.measure(SERVER, &format!("watch {BYTES_RECEIVED}"), MIB),
    };
    // What is still in flight must not fall into the next measurement.
    let quiet = "until [ \"$(cut -d ' ' -f 4- /sys/kernel/debug/lnet/stats)\" = \"$seen\" ]; do
        seen=$(cut -d ' ' -f 4- /sys/kernel/debug/lnet/stats); sleep 0.2
    done";
    let outcome = cluster.hosts[CLIENT].try_run(&format!("{stop}\n{quiet}"))?;
    ensure!(outcome.is_ok(), "requests have failed: {outcome:?}");
    sample
}
