// SPDX-License-Identifier: GPL-2.0

//! `lnetctl set`, `routing` and `global`.

use crate::{kernel::Detail, yaml::Node, Kernel};
use anyhow::{bail, ensure, Context, Result};
use clap::Args;
use libcfs::control::flags;
use lnet::admin::wire::command::{BUFFERS, ROUTING};

pub(crate) const POOLS: [&str; 3] = ["tiny", "small", "large"];

/// Lustre's global settings. Those that have a meaning here come with their parameter.
const GLOBALS: [(&str, Option<&str>); 13] = [
    ("numa_range", None),
    ("max_interfaces", Some("lnet_interfaces_max")),
    ("discovery", Some("lnet_peer_discovery_disabled")),
    ("drop_asym_route", Some("lnet_drop_asym_route")),
    ("retry_count", Some("lnet_retry_count")),
    ("transaction_timeout", None),
    ("health_sensitivity", Some("lnet_health_sensitivity")),
    ("recovery_interval", None),
    ("router_sensitivity", Some("router_sensitivity_percentage")),
    ("lnd_timeout", None),
    ("response_tracking", None),
    ("recovery_limit", None),
    ("max_recovery_ping_interval", None),
];

#[derive(Args)]
pub(crate) struct Set {
    /// routing, tiny_buffers, small_buffers or large_buffers
    name: String,
    /// For routing 0 or 1; for buffers a count, or 0 for the default
    value: u32,
}

impl Set {
    pub(crate) fn run(self, kernel: &dyn Kernel) -> Result<()> {
        let (command, key) = match self.name.strip_suffix("_buffers") {
            Some(pool) if POOLS.contains(&pool) => (BUFFERS, pool),
            _ if self.name == "routing" => (ROUTING, "enable"),
            _ if is_global(&self.name) => return check_global(kernel, &self.name, self.value),
            _ => bail!("there is no setting {:?}; see lnetctl set --help", self.name),
        };
        kernel.change(command, flags::CREATE, &Node::map().with(key, Node::scalar(self.value)))
    }
}

pub(crate) fn is_global(name: &str) -> bool {
    GLOBALS.iter().any(|global| global.0 == name)
}

/// Succeeds if the global setting `name` is `wanted`. None can be changed.
pub(crate) fn check_global(kernel: &dyn Kernel, name: &str, wanted: u32) -> Result<()> {
    let document = global(kernel)?;
    match document.get("global").and_then(|settings| settings.text_of(name)) {
        Some(value) => {
            ensure!(value == wanted.to_string(), "{name} is always {value} in this LNet")
        }
        None => ensure!(wanted == 0, "this LNet has no {name}"),
    }
    Ok(())
}

pub(crate) fn global(kernel: &dyn Kernel) -> Result<Node> {
    let mut settings = Node::map();
    for (name, parameter) in GLOBALS {
        let Some(parameter) = parameter else { continue };
        let value: u32 = kernel.parameter(parameter)?.trim().parse()?;
        let value = if parameter.ends_with("_disabled") { u32::from(value == 0) } else { value };
        settings = settings.with(name, Node::scalar(value));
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
