// SPDX-License-Identifier: GPL-2.0

//! Scenario files: a cluster, a workload, faults, and what is expected of the run.

mod fault;
mod modprobe;
mod source;
mod stack;

pub use fault::{DropRule, Effect, Fault};
pub use modprobe::ModuleOption;
pub use source::{Location, ScenarioError};

use crate::topology::{Group, NodeId, Role, Topology};
use lnet::{Net, NetType};
use lustre_workload::{is_write_size, Kind, USUAL_KIB};
use serde::Deserialize;
use source::Source;
use std::{path::Path, time::Duration};
use toml::Spanned;

type Result<T> = std::result::Result<T, ScenarioError>;

/// A scenario that has been checked.
#[derive(Clone)]
pub struct Scenario {
    /// What it is about, for the reader of the timeline.
    pub title: Option<String>,
    /// How long the workload runs.
    pub duration: Duration,
    /// The cluster.
    pub topology: Topology,
    /// What the clients do.
    pub workload: Workload,
    /// What a client does on a mount besides.
    pub program: Option<Program>,
    /// The faults, in the file's order.
    pub faults: Vec<Fault>,
    /// What must come of it.
    pub expect: Expect,
    /// What is odd about the file, but no reason to refuse it.
    pub warnings: Vec<String>,
}

/// What the clients do.
#[derive(Clone)]
pub struct Workload {
    /// Its kind.
    pub kind: Kind,
    /// The pause between one client's operations.
    pub interval: Duration,
    /// How many clients have each shared extent.
    pub sharers: u32,
    /// The size of each write, in KiB.
    pub kib: u32,
    /// Whether each operation first asks for its object's size.
    pub glimpses: bool,
    /// Whether each operation of `create` is nothing but one create.
    pub is_bare: bool,
}

impl Workload {
    /// Whether it needs a metadata target.
    pub fn has_metadata(&self) -> bool {
        matches!(self.kind, Kind::Create | Kind::FileMix)
    }

    /// Whether each client uses every target.
    pub fn is_striped(&self) -> bool {
        self.kind == Kind::FileMix
    }

    /// The number of the object that client number `client` uses.
    pub fn object(&self, client: usize) -> Option<u64> {
        self.kind.object(client as u32, self.sharers)
    }
}

/// A script that one client runs again and again, on a file system of its own.
#[derive(Clone)]
pub struct Program {
    /// The client.
    pub client: NodeId,
    /// The script, for `bash -e`.
    pub script: String,
}

/// An argument for `lctl set_param`. Only a running node can tell whether it is right.
#[derive(Clone)]
pub struct Setting {
    /// `NAME=VALUE`.
    pub text: String,
    /// Where it stands.
    pub location: Location,
}

/// What must come of a run, besides there being no violation.
#[derive(Clone, Default)]
pub struct Expect {
    /// The number of evictions.
    pub evictions: Option<usize>,
    /// The clients that are evicted.
    pub evicted: Option<Vec<NodeId>>,
    /// The number of operations that fail.
    pub app_errors: Option<usize>,
    /// The number of attempts at an RPC that time out.
    pub timeouts: Option<usize>,
    /// The fewest operations.
    pub min_operations: Option<usize>,
    /// The longest stall.
    pub max_stall: Option<Duration>,
    /// The longest round of the program.
    pub max_round: Option<Duration>,
    /// The fewest returns to locks after contention.
    pub min_returns_to_locks: Option<usize>,
    /// The fewest hits of each fault.
    pub min_hits: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawScenario {
    title: Option<String>,
    duration: Spanned<f64>,
    clients: Spanned<RawGroup>,
    routers: Option<Spanned<RawGroup>>,
    servers: Spanned<RawGroup>,
    workload: Option<RawWorkload>,
    program: Option<RawProgram>,
    #[serde(default)]
    fault: Vec<Spanned<fault::RawFault>>,
    #[serde(default)]
    expect: RawExpect,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawGroup {
    count: Spanned<usize>,
    net: Option<Spanned<String>>,
    conf: Option<Spanned<String>>,
    stack: Option<Spanned<String>>,
    store: Option<Spanned<String>>,
    bandwidth: Option<Spanned<f64>>,
    #[serde(default)]
    options: Vec<Spanned<String>>,
    #[serde(default)]
    set: Vec<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawWorkload {
    kind: Spanned<String>,
    interval: Option<Spanned<f64>>,
    sharers: Option<Spanned<u32>>,
    kib: Option<Spanned<u32>>,
    #[serde(default)]
    glimpse: bool,
    bare: Option<Spanned<bool>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RawProgram {
    node: Spanned<String>,
    run: String,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct RawExpect {
    evictions: Option<usize>,
    evicted: Option<Vec<Spanned<String>>>,
    app_errors: Option<usize>,
    timeouts: Option<usize>,
    min_operations: Option<usize>,
    max_stall: Option<Spanned<f64>>,
    max_round: Option<Spanned<f64>>,
    min_returns_to_locks: Option<usize>,
    min_hits: Option<usize>,
}

impl Scenario {
    /// Reads and checks the file at `path`.
    pub fn load(path: &Path) -> Result<Self> {
        Self::check(&Source::read(path)?)
    }

    /// Checks `text`, as if it were the file at `path`.
    pub fn parse(path: &Path, text: &str) -> Result<Self> {
        Self::check(&Source::new(path, text))
    }

    fn check(source: &Source) -> Result<Self> {
        let raw: RawScenario = toml::from_str(&source.text).map_err(|error| {
            source
                .at(error.span().unwrap_or_default())
                .error(error.message().trim().replace('\n', "; "))
        })?;
        let duration = source.seconds("duration", &raw.duration)?;
        if duration.is_zero() {
            return Err(source.error(&raw.duration, "duration must be above 0"));
        }
        let mut warnings = Vec::new();
        let mut topology = check_topology(source, &raw, &mut warnings)?;
        let check_fault = |fault| Fault::check(source, fault, &topology, duration);
        let faults: Vec<_> = raw.fault.iter().map(check_fault).collect::<Result<_>>()?;
        topology.has_partners = faults.iter().any(|fault| fault.failover().is_some());
        let workload = check_workload(source, raw.workload)?;
        let program =
            raw.program.map(|it| check_program(source, it, &topology, &faults)).transpose()?;
        let expect = check_expect(source, raw.expect, &topology)?;
        let scenario = Self {
            title: raw.title,
            duration,
            topology,
            workload,
            program,
            faults,
            expect,
            warnings,
        };
        stack::check_mix(&scenario).map(|()| scenario)
    }
}

fn check_topology(
    source: &Source,
    raw: &RawScenario,
    warnings: &mut Vec<String>,
) -> Result<Topology> {
    let nets = [check_net(source, &raw.clients)?, check_net(source, &raw.servers)?];
    let routers = raw.routers.as_ref().filter(|routers| *routers.get_ref().count.get_ref() > 0);
    match routers {
        Some(routers) if nets[0] == nets[1] => {
            let cause =
                format!("there are routers, but clients and servers are both on {}", nets[0]);
            return Err(source.error(routers, cause));
        }
        Some(routers) if routers.get_ref().net.is_some() => {
            return Err(source.error(routers, "routers take no `net`: they are on both"));
        }
        Some(routers) if nets.iter().all(|net| net.kind() == NetType::GNI) => {
            return Err(source.error(routers, "a router can be on only one gni net"));
        }
        None if nets[0] != nets[1] => {
            let cause = format!("clients on {} need [routers] to reach {}", nets[0], nets[1]);
            return Err(source.error(&raw.servers, cause));
        }
        _ => {}
    }
    let mut check =
        |role, group: &Spanned<RawGroup>| check_group(source, role, group.get_ref(), warnings);
    let routers =
        routers.map(|routers| check(Role::Router, routers)).transpose()?.unwrap_or_default();
    let groups = [routers, check(Role::Server, &raw.servers)?, check(Role::Client, &raw.clients)?];
    Ok(Topology { groups, nets, is_durable: check_store(source, raw)?, has_partners: false })
}

/// Whether the servers' stores are on disk.
fn check_store(source: &Source, raw: &RawScenario) -> Result<bool> {
    let mut others = [&raw.clients].into_iter().chain(&raw.routers);
    if let Some(stray) = others.find_map(|group| group.get_ref().store.as_ref()) {
        return Err(source.error(stray, "only servers have a `store`"));
    }
    let Some(store) = &raw.servers.get_ref().store else { return Ok(true) };
    match &*store.get_ref().trim().to_lowercase() {
        "disk" => Ok(true),
        "memory" => Ok(false),
        _ => Err(source.error(store, "`store` is \"disk\" or \"memory\"")),
    }
}

fn check_net(source: &Source, group: &Spanned<RawGroup>) -> Result<Net> {
    let Some(name) = &group.get_ref().net else { return Ok(Net::new(NetType::TCP, 0)) };
    let refuse = |reason| source.error(name, format!("net {:?}: {reason}", name.get_ref()));
    let net: Net = name.get_ref().trim().parse().map_err(refuse)?;
    match net.kind() {
        NetType::LOOPBACK => Err(refuse("it reaches no other node")),
        _ => Ok(net),
    }
}

fn check_group(
    source: &Source,
    role: Role,
    raw: &RawGroup,
    warnings: &mut Vec<String>,
) -> Result<Group> {
    let (count, limit) = (*raw.count.get_ref(), role.limit());
    if !(1..=limit).contains(&count) {
        return Err(
            source.error(&raw.count, format!("the count of {}s is 1 to {limit}", role.name()))
        );
    }
    let mut options = Vec::new();
    if let Some(conf) = &raw.conf {
        let path = source.path.with_file_name("").join(conf.get_ref().trim());
        for file in modprobe::read(path).map_err(|error| source.error(conf, error))? {
            options.extend(modprobe::check_file(&file, warnings)?);
        }
    }
    for line in &raw.options {
        options.extend(modprobe::parse_inline(line.get_ref(), &source.at(line.span()))?);
    }
    let check_setting = |text: &Spanned<String>| {
        lctl::parse_setting(text.get_ref()).map_err(|error| source.error(text, error))?;
        Ok(Setting { text: text.get_ref().clone(), location: source.at(text.span()) })
    };
    let check_bandwidth = |megabytes: &Spanned<f64>| match *megabytes.get_ref() {
        megabytes @ 0.001..=1e6 => Ok((megabytes * 1e6) as u64),
        _ => Err(source.error(megabytes, "`bandwidth` is 0.001 to 1000000 MB/s")),
    };
    Ok(Group {
        count,
        options,
        real_lustre: stack::check_name(source, raw.stack.as_ref())?,
        bandwidth: raw.bandwidth.as_ref().map(check_bandwidth).transpose()?,
        settings: raw.set.iter().map(check_setting).collect::<Result<_>>()?,
    })
}

fn check_workload(source: &Source, raw: Option<RawWorkload>) -> Result<Workload> {
    let Some(RawWorkload { kind, interval, sharers, kib, glimpse, bare }) = raw else {
        return Ok(Workload {
            kind: Kind::Idle,
            interval: Duration::ZERO,
            sharers: 1,
            kib: 0,
            glimpses: false,
            is_bare: false,
        });
    };
    let known = Kind::from_name(kind.get_ref().trim()).ok_or_else(|| {
        let names = Kind::ALL.map(|known| known.1).join(", ");
        source.error(&kind, format!("workload {:?}: this version has {names}", kind.get_ref()))
    })?;
    let interval = interval.map(|interval| source.seconds("interval", &interval)).transpose()?;
    let sharers = match sharers {
        Some(sharers)
            if !matches!(known, Kind::SharedWrite | Kind::FileMix) || *sharers.get_ref() == 0 =>
        {
            return Err(source
                .error(&sharers, "`sharers` is for shared-write and file-mix, and at least 1"));
        }
        sharers => sharers.map_or(2, Spanned::into_inner),
    };
    let kib = match kib {
        Some(kib) if known.object(0, 1).is_none() || !is_write_size(*kib.get_ref()) => {
            let cause = "`kib` is for the write workloads, and a multiple of 4 from 4 to 1024";
            return Err(source.error(&kib, cause));
        }
        kib => kib.map_or(USUAL_KIB, Spanned::into_inner),
    };
    let is_bare = match bare {
        Some(bare) if known != Kind::Create => {
            return Err(source.error(&bare, "`bare` is for create"))
        }
        bare => bare.is_some_and(Spanned::into_inner),
    };
    let interval = interval.unwrap_or(Duration::from_secs(1));
    Ok(Workload { kind: known, interval, sharers, kib, glimpses: glimpse, is_bare })
}

fn check_program(
    source: &Source,
    raw: RawProgram,
    topology: &Topology,
    faults: &[Fault],
) -> Result<Program> {
    let crashes = |node| faults.iter().any(|it| it.kind() == "crash" && it.nodes().contains(&node));
    match fault::check_nodes(source, &raw.node, topology)?[..] {
        [client] if topology.role(client).0 == Role::Client && !crashes(client) => {
            Ok(Program { client, script: raw.run })
        }
        _ => Err(source.error(&raw.node, "a program runs on one client, which does not crash")),
    }
}

fn check_expect(source: &Source, raw: RawExpect, topology: &Topology) -> Result<Expect> {
    let RawExpect { evictions, app_errors, timeouts, min_operations, min_hits, .. } = raw;
    let check_nodes = |names: Vec<Spanned<String>>| {
        let nodes = names.iter().map(|name| fault::check_nodes(source, name, topology));
        Ok(nodes.collect::<Result<Vec<_>>>()?.concat())
    };
    let evicted = raw.evicted.map(check_nodes).transpose()?;
    let max_stall = raw.max_stall.map(|stall| source.seconds("max_stall", &stall)).transpose()?;
    let max_round = raw.max_round.map(|round| source.seconds("max_round", &round)).transpose()?;
    Ok(Expect {
        evictions,
        evicted,
        app_errors,
        timeouts,
        min_operations,
        max_stall,
        max_round,
        min_returns_to_locks: raw.min_returns_to_locks,
        min_hits,
    })
}
