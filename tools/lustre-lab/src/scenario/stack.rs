// SPDX-License-Identifier: GPL-2.0

//! Nodes that run real Lustre, and what a scenario cannot ask of them.

use super::{source::Source, Effect, Location, Result, Scenario};
use crate::topology::Role;
use lustre_workload::Kind;
use toml::Spanned;

/// Where a group's `stack` names real Lustre, if it does.
pub(super) fn check_name(
    source: &Source,
    name: Option<&Spanned<String>>,
) -> Result<Option<Location>> {
    let Some(name) = name else { return Ok(None) };
    match &*name.get_ref().trim().to_lowercase() {
        "lustre-rs" => Ok(None),
        "lustre" => Ok(Some(source.at(name.span()))),
        _ => Err(source.error(name, "`stack` is \"lustre-rs\" or \"lustre\"")),
    }
}

pub(super) fn check_mix(scenario: &Scenario) -> Result<()> {
    for role in Role::ALL {
        if let Some(place) = &scenario.topology.group(role).real_lustre {
            obstacle(scenario, role).map_or(Ok(()), |cause| Err(place.error(cause)))?;
        }
    }
    Ok(())
}

/// Why the nodes of `role` cannot run real Lustre.
fn obstacle(scenario: &Scenario, role: Role) -> Option<&'static str> {
    let Scenario { topology, workload, program, faults, .. } = scenario;
    if topology.nodes(role).any(|node| !topology.gni_numbers(node).is_empty()) {
        return Some("real Lustre cannot join the lab's gni fabric; use tcp or o2ib");
    }
    if role == Role::Router {
        return None;
    }
    if workload.kind != Kind::Idle {
        return Some("a [workload] needs our modules on clients and servers; use a [program]");
    }
    if program.is_none() {
        return Some("clients or servers of real Lustre need a [program] to run");
    }
    if role == Role::Server && !topology.is_durable {
        return Some("the servers of real Lustre have their `store` on disk");
    }
    faults.iter().find_map(|fault| {
        let is_named = fault.nodes().first().is_some_and(|&node| topology.role(node).0 == role);
        match fault.effect {
            Effect::Drop(_) if role == Role::Server => {
                Some("a drop needs our modules on the servers")
            }
            Effect::Slow { .. } if is_named => Some("a slow needs our modules on its `node`"),
            Effect::Crash { when_holding_lock: true, .. } if is_named => {
                Some("`when` needs our modules on the clients")
            }
            _ => None,
        }
    })
}
