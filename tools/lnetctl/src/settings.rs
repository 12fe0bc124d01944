// SPDX-License-Identifier: GPL-2.0

//! `lnetctl set`, `routing` and `global`.

use crate::{kernel::Detail, yaml::Node, Kernel};
use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use libcfs::control::flags;
use lnet::admin::wire::command::{BUFFERS, ROUTING};

pub(crate) const POOLS: [&str; 3] = ["tiny", "small", "large"];

/// What stands behind one of Lustre's global settings.
#[derive(Clone, Copy)]
enum Global {
    /// A parameter, and the most that it may be set to.
    Parameter(&'static str, u32),
    /// A parameter that is 0 when the setting is on.
    Opposite(&'static str),
    /// A parameter that has only one value.
    Fixed(&'static str),
    Absent,
}

const GLOBALS: [(&str, Global); 13] = [
    ("numa_range", Global::Absent),
    ("max_interfaces", Global::Fixed("lnet_interfaces_max")),
    ("discovery", Global::Opposite("lnet_peer_discovery_disabled")),
    ("drop_asym_route", Global::Fixed("lnet_drop_asym_route")),
    ("retry_count", Global::Parameter("lnet_retry_count", u32::MAX)),
    ("transaction_timeout", Global::Parameter("lnet_transaction_timeout", u32::MAX)),
    ("health_sensitivity", Global::Parameter("lnet_health_sensitivity", 1000)),
    ("recovery_interval", Global::Parameter("lnet_recovery_interval", u32::MAX)),
    ("router_sensitivity", Global::Fixed("router_sensitivity_percentage")),
    ("lnd_timeout", Global::Absent),
    ("response_tracking", Global::Fixed("lnet_response_tracking")),
    ("recovery_limit", Global::Parameter("lnet_recovery_limit", u32::MAX)),
    ("max_recovery_ping_interval", Global::Parameter("lnet_max_recovery_ping_interval", u32::MAX)),
];

/// What it takes to give a global setting a value.
pub(crate) enum Change {
    /// Writing that to this parameter.
    Write(&'static str, u32),
    Nothing,
    /// It cannot be done, for this reason.
    Impossible(String),
}

#[derive(Args)]
pub(crate) struct Set {
    /// routing, tiny_buffers, small_buffers, large_buffers, or a name from `global show`
    name: String,
    /// For routing 0 or 1; for buffers a count, or 0 for the default
    value: u32,
}

impl Set {
    pub(crate) fn run(self, kernel: &dyn Kernel) -> Result<()> {
        let (command, key) = match self.name.strip_suffix("_buffers") {
            Some(pool) if POOLS.contains(&pool) => (BUFFERS, pool),
            _ if self.name == "routing" => (ROUTING, "enable"),
            _ if is_global(&self.name) => {
                return match plan_global(kernel, &self.name, self.value)? {
                    Change::Write(name, value) => kernel.set_parameter(name, &value.to_string()),
                    Change::Nothing => Ok(()),
                    Change::Impossible(reason) => bail!(reason),
                };
            }
            _ => bail!("there is no setting {:?}; see lnetctl set --help", self.name),
        };
        kernel.change(command, flags::CREATE, &Node::map().with(key, Node::scalar(self.value)))
    }
}

pub(crate) fn is_global(name: &str) -> bool {
    GLOBALS.iter().any(|global| global.0 == name)
}

impl Global {
    fn value(self, kernel: &dyn Kernel) -> Result<Option<u32>> {
        let read = |name| Ok::<u32, anyhow::Error>(kernel.parameter(name)?.trim().parse()?);
        Ok(match self {
            Self::Parameter(name, _) | Self::Fixed(name) => Some(read(name)?),
            Self::Opposite(name) => Some((read(name)? == 0).into()),
            Self::Absent => None,
        })
    }
}

pub(crate) fn plan_global(kernel: &dyn Kernel, name: &str, wanted: u32) -> Result<Change> {
    let global = GLOBALS.iter().find(|it| it.0 == name).map_or(Global::Absent, |it| it.1);
    let value = global.value(kernel)?;
    Ok(match (global, value) {
        _ if value.unwrap_or(0) == wanted => Change::Nothing,
        (Global::Parameter(parameter, most), _) => {
            ensure!(wanted <= most, "{name} {wanted} is refused; expected 0 to {most}");
            Change::Write(parameter, wanted)
        }
        (Global::Opposite(parameter), _) => {
            ensure!(wanted <= 1, "{name} {wanted} is refused; expected 0 or 1");
            Change::Write(parameter, 1 - wanted)
        }
        (_, Some(value)) => Change::Impossible(format!("{name} is always {value} in this LNet")),
        (_, None) => Change::Impossible(format!("this LNet has no {name}")),
    })
}

pub(crate) fn global(kernel: &dyn Kernel) -> Result<Node> {
    let mut settings = Node::map();
    for (name, global) in GLOBALS {
        settings = settings.with_some(name, global.value(kernel)?);
    }
    Ok(Node::map().with("global", settings))
}

/// The sections `routing` and `buffers`.
pub(crate) fn routing(kernel: &dyn Kernel, is_backup: bool) -> Result<Node> {
    let answer = kernel.dump(ROUTING, Detail::Level(0), &Node::map())?;
    let state = answer.get("routing").context("the kernel did not say whether it routes")?;
    let (mut pools, mut counts) = (Node::map(), Node::map());
    for (name, pool) in state.pairs().iter().filter(|pair| POOLS.contains(&pair.0.as_str())) {
        pools = pools.with(name, pool.clone());
        counts = counts.with_some(name, pool.text_of("nbuffers"));
    }
    let switch = Node::map().with_some("enable", state.text_of("enable"));
    let routing =
        if is_backup { switch } else { Node::list([Node::map().with("cpt[0]", pools), switch]) };
    Ok(Node::map().with("routing", routing).with("buffers", counts))
}
