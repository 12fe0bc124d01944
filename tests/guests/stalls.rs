// SPDX-License-Identifier: GPL-2.0

//! What the failure of a rail or a router costs on kernels, with real Lustre beside us.

use crate::{
    number_from,
    timings::{load, on_kernels},
    Needs, Test,
};
use anyhow::{ensure, Result};
use lustre_lab::{report::Report, scenario::Scenario};
use std::path::Path;

pub(crate) const TESTS: &[Test] = &[
    ("stalls::rail_over_tcp", Needs::IdleHost, |_| silent_rail("tcp")),
    ("stalls::rail_over_o2ib", Needs::IdleHost, |_| silent_rail("o2ib")),
    ("stalls::rail_of_lustre", Needs::PatienceAndLustre, |_| silent_rail_of_lustre()),
    ("stalls::two_rails_carry_more", Needs::IdleHost, |_| two_rails_carry_more()),
    ("stalls::routers_all_ours", Needs::IdleHost, |_| routers([OURS; 3], 20)),
    ("stalls::routers_our_client", Needs::PatienceAndLustre, |_| {
        routers([OURS, LUSTRE, LUSTRE], 150)
    }),
    ("stalls::routers_our_routers", Needs::PatienceAndLustre, |_| {
        routers([LUSTRE, OURS, LUSTRE], 150)
    }),
    ("stalls::routers_all_lustre", Needs::PatienceAndLustre, |_| routers([LUSTRE; 3], 180)),
];

const OURS: &str = "lustre-rs";
const LUSTRE: &str = "lustre";

/// A round of this is one write and its sync, so the longest round is the stall.
const WRITER: &str = "program = { node = 'client0', run = 'dd if=/dev/urandom of=file bs=64K count=1 conv=notrunc,fsync' }";

fn measure(text: &str) -> Result<Report> {
    let report = on_kernels(&Scenario::parse(Path::new("stalls.toml"), text)?)?;
    ensure!(report.app_errors == 0 && report.evictions.is_empty(), "{text}\n{report}");
    Ok(report)
}

/// One run in ten may take longer than 2 s, as the host can starve a guest.
fn silent_rail(net: &str) -> Result<()> {
    println!();
    let runs = number_from("LUSTRE_RUNS", 10)?;
    for end in ["client", "server"] {
        let scenario = load(&format!("rails/{end}-silent-{net}"))?;
        let reports = (0..runs).map(|_| on_kernels(&scenario)).collect::<Result<Vec<_>>>()?;
        let stalls = Vec::from_iter(reports.iter().map(|it| it.longest_stall));
        let returns = Vec::from_iter(reports.iter().filter_map(|it| it.longest_rail_return));
        println!("{end}: longest stalls {stalls:.2?}, in use again after {returns:.1?}");
        for report in &reports {
            ensure!(report.passed, "{report}");
        }
        ensure!(stalls.iter().filter(|&&stall| stall > 2.0).count() <= runs / 10, "it is too slow");
    }
    Ok(())
}

fn silent_rail_of_lustre() -> Result<()> {
    println!();
    for (net, end) in ["tcp", "o2ib"].into_iter().flat_map(|net| [(net, "client"), (net, "server")])
    {
        let report = measure(&format!(
            "duration = 150\n{WRITER}
            clients = {{ count = 1, net = '{net}', rails = 2, stack = 'lustre' }}
            servers = {{ count = 1, net = '{net}', rails = 2, stack = 'lustre' }}
            fault = [{{ at = 8, kind = 'link-down', node = '{end}0', net = '{net}', rail = 0 }}]"
        ))?;
        println!("{net} {end}: longest stall {:.1}", report.longest_round);
    }
    Ok(())
}

fn two_rails_carry_more() -> Result<()> {
    let operations = |rails: u8| {
        let report = measure(&format!(
            "duration = 40
            clients = {{ count = 4 }}
            servers = {{ count = 1, rails = {rails}, bandwidth = 1 }}
            workload = {{ kind = 'private-write', kib = 128, interval = 0 }}"
        ));
        report.map(|report| report.operations as f64)
    };
    let (one, two) = (operations(1)?, operations(2)?);
    println!("\n{one} operations on one rail and {two} on two: {:.2} times", two / one);
    ensure!(two >= one * 1.8);
    Ok(())
}

/// The stacks are those of the client, the two routers and the server.
fn routers([client, routers, server]: [&str; 3], duration: u32) -> Result<()> {
    println!();
    for (name, fault) in [
        ("the router goes silent", "kind = 'partition'"),
        ("its far interface loses carrier", "kind = 'link-down', net = 'tcp', carrier = false"),
        ("its far link goes silent", "kind = 'link-down', net = 'tcp'"),
        ("it is stopped", "kind = 'stop'"),
    ] {
        let report = measure(&format!(
            "duration = {duration}\n{WRITER}
            clients = {{ count = 1, net = 'tcp1', stack = '{client}' }}
            routers = {{ count = 2, stack = '{routers}', options = ['lnet large_router_buffers=256 small_router_buffers=4096'] }}
            servers = {{ count = 1, stack = '{server}' }}
            fault = [{{ at = 8, node = 'router0', {fault} }}]"
        ))?;
        println!("{name:32}{:6.1} s", report.longest_round);
    }
    Ok(())
}
