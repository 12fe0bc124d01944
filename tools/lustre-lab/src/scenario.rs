// SPDX-License-Identifier: GPL-2.0

//! Scenario files: a cluster, a workload, faults, and what is expected of the run.

mod fault;
mod groups;
mod modprobe;
mod source;
mod stack;

pub use fault::{DropRule, Effect, Fault};
pub use modprobe::ModuleOption;
pub use source::{Location, ScenarioError};

use crate::topology::{NodeId, Role, Topology};
use groups::{check_topology, RawGroup};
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
    /// How often a node leaves a rail or a router.
    pub failovers: Option<usize>,
    /// The longest until a rail is in use again.
    pub max_rail_return: Option<Duration>,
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
    ipv6: Option<Spanned<bool>>,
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
    max_rail_return: Option<Spanned<f64>>,
    failovers: Option<usize>,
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
        failovers: raw.failovers,
        max_rail_return: raw
            .max_rail_return
            .map(|it| source.seconds("max_rail_return", &it))
            .transpose()?,
        min_returns_to_locks: raw.min_returns_to_locks,
        min_hits,
    })
}
