// SPDX-License-Identifier: GPL-2.0

//! Scenarios that are made up from a seed.

use crate::{parallel, report::Report, run, scenario::Scenario, sim::Simulation};
use anyhow::Result;
use fastrand::Rng;
use lustre_workload::Kind;
use ptlrpc::wire::Opcode;
use std::{io::Write, ops::Range, panic, path::Path};

const DURATION: u32 = 300;

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// The text of the scenario for `seed`.
pub fn scenario(seed: u64) -> String {
    let random = &mut Rng::with_seed(seed);
    let mut shape = Shape::new(seed);
    let counts = [
        ("client", random.usize(1..=6)),
        ("router", random.usize(0..=3) * shape.tiers),
        ("server", random.usize(1..=2)),
    ];
    let interval = pick(random, &[2, 10, 60]);
    let lnet = format!(
        "\"lnet live_router_check_interval={interval} dead_router_check_interval={interval} router_ping_timeout={} fast_failover={}\"",
        pick(random, &[3, 10, 50]),
        pick(random, &[1, 1, 1, 0]),
    );
    let ptlrpc = format!(
        "\"ptlrpc at_min={} at_max={} ldlm_enqueue_min={} ldlm_resend={} outage_grace={}\"",
        pick(random, &[0, 1, 5, 40]),
        pick(random, &[0, 30, 400, 600]),
        pick(random, &[5, 20, 100]),
        pick(random, &[1, 1, 1, 0]),
        pick(random, &[0, 30, 900]),
    );
    let pings =
        format!("\"ptlrpc ping_service={} suppress_pings={}\"", random.u8(..2), random.u8(..2));
    let both = format!(
        "options = [{lnet}, {ptlrpc}, {pings}, \"osc callbacks={} max_dirty_mb={} max_cached_mb={} writeback_delay={}\", \"osd commit_interval_ms={}000\"]\n\
         set = [\"timeout={}\"",
        pick(random, &[1, 1, 1, 1, 0]),
        pick(random, &[32, 32, 32, 32, 32, 0]),
        pick(random, &[128, 128, 128, 128, 128, 0]),
        pick(random, &[5, 5, 0, 60]),
        pick(random, &[1, 5, 60]),
        pick(random, &[8, 20, 100])
    );
    let [clients, routers, servers] = counts.map(|(_, count)| count);
    let mut text =
        format!("# Run with: lustre-lab sim FILE --seed {seed}\nduration = {DURATION}\n");
    let client_net = pick(random, &["tcp1", "gni", "o2ib1"]);
    let server_net = if routers > 0 { pick(random, &["tcp", "o2ib"]) } else { client_net };
    let [client_rails, router_rails, server_rails] = shape.rails;
    let nets = [client_net, "tcp9", server_net];
    let nets = if shape.tiers == 2 { &nets[..] } else { &[client_net, server_net] };
    if nets.iter().all(|net| net.starts_with("tcp")) && shape.random.u8(..4) == 0 {
        text += "ipv6 = true\n";
    }
    text += &format!(
        "\n[clients]\ncount = {clients}\nnet = \"{client_net}\"\nrails = {client_rails}\n{both}]\n"
    );
    if routers > 0 {
        let health = format!("\"kgnilnd peer_health={}\"", random.u8(..2));
        text += &format!("\n[routers]\ncount = {routers}\nrails = {router_rails}\noptions = [{lnet}, {health}]\n");
        text += &format!("between = {:?}\n", &nets[1..nets.len() - 1]);
    }
    let contention = [
        ("contended_locks", pick(random, &[1, 2, 16])),
        ("contention_hold_seconds", pick(random, &[2, 30])),
    ]
    .map(|(name, value)| format!(", \"ldlm.namespaces.*.{name}={value}\""))
    .concat();
    text +=
        &format!("\n[servers]\ncount = {servers}\nnet = \"{server_net}\"\nrails = {server_rails}\n{both}{contention}]\n");
    let kind = pick(
        random,
        &[
            Kind::Idle,
            Kind::PrivateWrite,
            Kind::SharedWrite,
            Kind::SharedWrite,
            Kind::SharedWrite,
            Kind::Create,
            Kind::Create,
            Kind::Create,
            Kind::FileMix,
            Kind::FileMix,
            Kind::FileMix,
        ],
    );
    text += &format!(
        "\n[workload]\nkind = \"{}\"\ninterval = {}\n",
        kind.name(),
        // Each operation of `file-mix` is several calls.
        pick(random, &[if kind == Kind::FileMix { 1.5 } else { 0.5 }, 3.0, 30.0])
    );
    if kind == Kind::SharedWrite {
        text += &format!("sharers = {}\nglimpse = {}\n", pick(random, &[2, 2, 6]), random.bool());
    }
    if kind == Kind::FileMix {
        text += &format!("sharers = {}\n", pick(random, &[1, 2, 6]));
    }
    (0..random.usize(1..=6)).for_each(|_| text += &fault(random, &counts, nets));
    text + &shape.faults(&counts, nets)
}

/// Rails and tiers. They have random numbers of their own, and half of the seeds go without.
struct Shape {
    random: Rng,
    /// For clients, routers and servers.
    rails: [usize; 3],
    tiers: usize,
}

impl Shape {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(!seed);
        if random.bool() {
            return Self { random, rails: [1; 3], tiers: 1 };
        }
        let rails = [(); 3].map(|()| pick(&mut random, &[1, 1, 2, 2, 2, 3]));
        Self { rails, tiers: pick(&mut random, &[1, 1, 2]), random }
    }

    /// Failures of single interfaces, and planned stops.
    fn faults(&mut self, counts: &[(&str, usize)], nets: &[&str]) -> String {
        let (random, mut text) = (&mut self.random, String::new());
        for (&(role, count), rails) in counts.iter().zip(self.rails).filter(|it| it.0 .1 > 0) {
            for _ in 0..random.usize(..=(rails - 1) * 2) {
                text += &(timing(random) + &link_down(random, role, count, nets));
                text += &format!("rail = {}\n", random.usize(..rails));
            }
            if role == "router" && random.u8(..4) == 0 {
                text += &timing(random);
                text += &format!("kind = \"stop\"\nnode = \"router{}\"\n", random.usize(..count));
            }
        }
        text
    }
}

fn timing(random: &mut Rng) -> String {
    let mut text =
        format!("\n[[fault]]\nat = {}\n", f64::from(random.u32(..DURATION * 1000)) / 1000.0);
    if random.u8(..4) > 0 {
        text += &format!("for = {}\n", pick(random, &[1, 5, 20, 70, 200]));
    }
    text
}

fn link_down(random: &mut Rng, role: &str, count: usize, nets: &[&str]) -> String {
    let side = (role == "router").then(|| random.usize(..2));
    let (number, carrier) = (random.usize(..count), random.bool());
    let tiers = nets.len() - 1;
    let end = if role == "server" { tiers } else { 0 };
    let net = nets[side.map_or(end, |side| number * tiers / count + side)];
    format!(
        "kind = \"link-down\"\nnode = \"{role}{number}\"\nnet = \"{net}\"\ncarrier = {carrier}\n"
    )
}

fn fault(random: &mut Rng, counts: &[(&str, usize)], nets: &[&str]) -> String {
    let mut text = timing(random);
    let (role, count) = pick(random, counts);
    match random.u8(..8) {
        6 if count > 0 => {
            text + &format!("kind = \"freeze\"\nnode = \"{role}{}\"\n", random.usize(..count))
        }
        4 if role != "router" => {
            let (number, delay) = (random.usize(..count), pick(random, &[0.2, 3.0, 20.0, 120.0]));
            text + &format!("kind = \"slow\"\nnode = \"{role}{number}\"\ndelay = {delay}\n")
        }
        5 => {
            let servers = counts[2].1;
            text += &format!("kind = \"crash\"\nnode = \"server{}\"\n", random.usize(..servers));
            if servers == 2 && random.bool() {
                text += &format!("failover = {}\n", pick(random, &[0, 3, 30]));
            }
            text
        }
        2 if count > 0 => text + &link_down(random, role, count, nets),
        3 if nets[0] == "gni" => text + "kind = \"quiesce\"\n",
        0 if count > 0 => {
            text + &format!(
                "kind = \"crash\"\nnode = \"{role}{}\"\nreported = {}\n",
                random.usize(..count),
                random.bool()
            )
        }
        1 if count > 0 => {
            text + &format!("kind = \"partition\"\nnode = \"{role}{}\"\n", random.usize(..count))
        }
        _ => {
            let opcode = if random.bool() { "any" } else { pick(random, Opcode::ALL).1 };
            let message = pick(random, &["request", "reply", "both"]);
            let amount =
                pick(random, &["count = 1", "count = 5", "rate = 0.02", "rate = 0.3", "rate = 1"]);
            text + &format!(
                "kind = \"drop\"\nopcode = \"{opcode}\"\nmessage = \"{message}\"\n{amount}\n"
            )
        }
    }
}

/// Runs the scenario for `seed`, and returns what went wrong, if anything.
pub fn failure(seed: u64) -> Option<String> {
    let simulate = move || -> Result<Report> {
        let scenario = Scenario::parse(Path::new("random.toml"), &scenario(seed))?;
        let history =
            run::run(&scenario, &mut Simulation::new(&scenario.topology, seed), &mut |_| {})?;
        Ok(Report::new(&scenario, &history, format!("simulated, seed {seed}")))
    };
    match panic::catch_unwind(simulate) {
        Ok(Ok(report)) => (!report.passed).then(|| report.to_string()),
        Ok(Err(error)) => Some(format!("{error:#}")),
        Err(_) => Some("the modules panicked".into()),
    }
}

/// Runs `seeds` on all CPUs, prints the scenarios that fail, and returns whether none did.
pub fn run_all(seeds: Range<u64>, out: &mut impl Write) -> Result<bool> {
    let run = |seed| Ok(failure(seed).map(|failure| (seed, failure)));
    let mut failures = parallel::filter_map(seeds.clone(), None, run)?;
    failures.sort();
    for (seed, failure) in &failures {
        failure.lines().try_for_each(|line| writeln!(out, "# {line}"))?;
        writeln!(out, "{}", scenario(*seed))?;
    }
    let (count, failed) = (seeds.end - seeds.start, failures.len() as u64);
    writeln!(out, "# {} seeds passed, {failed} failed (simulated)", count - failed)?;
    Ok(failures.is_empty())
}
