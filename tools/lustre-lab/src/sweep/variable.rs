// SPDX-License-Identifier: GPL-2.0

//! What a sweep varies: a module's parameter, or the length of a fault.

use crate::{
    scenario::{ModuleOption, Scenario, ScenarioError},
    topology::Role,
    MODULES,
};
use clap::ArgGroup;
use libcfs::{host::Declaration, param::Kind};
use std::time::Duration;
use tune::modprobe::canonical;

type Result<T> = std::result::Result<T, ScenarioError>;

#[derive(clap::Args)]
#[command(group(ArgGroup::new("variable").required(true).args(["parameter", "fault"])))]
pub(super) struct Choice {
    /// Vary a module parameter: NAME, or MODULE.NAME if several modules have that name
    #[arg(long, value_name = "NAME")]
    parameter: Option<String>,
    /// Set it only on these: clients, routers or servers [default: all]
    #[arg(long, value_name = "ROLES", value_delimiter = ',', value_parser = parse_role)]
    on: Vec<Role>,
    /// Vary the length of a fault, in seconds; the first in the file is 1
    #[arg(long, value_name = "N", conflicts_with = "on")]
    fault: Option<usize>,
}

fn parse_role(text: &str) -> std::result::Result<Role, &'static str> {
    let name = text.trim().trim_end_matches('s');
    let role = Role::ALL.into_iter().find(|role| role.name() == name);
    role.ok_or("expected clients, routers or servers")
}

pub(super) struct Variable {
    pub(super) name: String,
    target: Target,
}

enum Target {
    Parameter { parameter: &'static Declaration, roles: Vec<Role> },
    FaultLength(usize),
}

/// Every module and name by which a parameter can be set, aliases included.
fn spellings() -> impl Iterator<Item = (&'static str, &'static str, &'static Declaration)> {
    MODULES.iter().flat_map(|module| module.declarations().map(|it| (module.name, it.name, it)))
}

fn is_same(first: &Declaration, second: &Declaration) -> bool {
    (first.owner, first.spec.name) == (second.owner, second.spec.name)
}

impl Variable {
    pub(super) fn new(choice: &Choice, scenario: &Scenario) -> Result<Self> {
        let Some(number) = choice.fault else {
            return Self::parameter(
                choice.parameter.as_deref().unwrap_or_default(),
                &choice.on,
                scenario,
            );
        };
        let index = number.wrapping_sub(1);
        let fault = scenario.faults.get(index).ok_or_else(|| {
            let cause = format!("faults count from 1, and there are {}", scenario.faults.len());
            ScenarioError::new(format!("--fault {number}"), cause)
        })?;
        let name = format!("the length of fault {number}, {}", fault.kind());
        Ok(Self { name, target: Target::FaultLength(index) })
    }

    fn parameter(text: &str, roles: &[Role], scenario: &Scenario) -> Result<Self> {
        let refuse = |cause: &str| ScenarioError::new(format!("--parameter {text}"), cause);
        let wanted = canonical(text.trim()).replace(' ', ".");
        let found = spellings().map(|(module, name, it)| (format!("{module}.{name}"), name, it));
        let found: Vec<_> = found.filter(|it| it.0 == wanted || it.1 == wanted).collect();
        let (mut name, _, parameter) =
            found.first().ok_or_else(|| refuse("no module has it"))?.clone();
        if found.iter().any(|other| !is_same(other.2, parameter)) {
            let names: Vec<_> = found.into_iter().map(|it| it.0).collect();
            return Err(refuse(&format!("say which of {}", names.join(", "))));
        }
        if !matches!(parameter.spec.kind, Kind::Number { .. }) {
            return Err(refuse("it is not a number"));
        }
        for (index, &role) in roles.iter().enumerate() {
            if scenario.topology.group(role).count == 0 {
                return Err(refuse(&format!("the scenario has no {}s", role.name())));
            }
            name += &format!("{} {}s", if index == 0 { " on" } else { " and" }, role.name());
        }
        let roles = if roles.is_empty() { Role::ALL.into() } else { roles.into() };
        Ok(Self { name, target: Target::Parameter { parameter, roles } })
    }

    pub(super) fn check(&self, value: u32) -> Result<()> {
        let Target::Parameter { parameter, .. } = self.target else { return Ok(()) };
        let spec = parameter.spec;
        match spec.kind {
            Kind::Number { min, max, .. } if (min..=max).contains(&value) => Ok(()),
            _ => {
                let cause = format!("{}={value} is refused: expected {}", spec.name, spec.range());
                Err(ScenarioError::new("--values", cause))
            }
        }
    }

    pub(super) fn apply(&self, scenario: &mut Scenario, value: u32) {
        match &self.target {
            Target::Parameter { parameter, roles } => {
                roles.iter().for_each(|&role| set_parameter(scenario, role, parameter, value))
            }
            Target::FaultLength(index) => {
                let (fault, length) =
                    (&mut scenario.faults[*index], Duration::from_secs(value.into()));
                // Evictions follow a fault, so the time after it must not shrink.
                let former = fault.length.replace(length).unwrap_or_default();
                let aftermath = scenario.duration.saturating_sub(fault.at + former);
                scenario.duration = scenario.duration.max(fault.at + length + aftermath);
            }
        }
    }
}

/// Overrides the scenario's own value, under whichever name and by whichever means it gave that.
fn set_parameter(scenario: &mut Scenario, role: Role, parameter: &Declaration, value: u32) {
    let group = &mut scenario.topology.groups[role as usize];
    for (module, name, _) in spellings().filter(|it| is_same(it.2, parameter)) {
        let option =
            ModuleOption { module: module.into(), name: name.into(), value: value.to_string() };
        group.options.push(option);
        if ["obdclass", "ptlrpc"].contains(&module) {
            let file = format!("/sys/fs/lustre/{name}");
            group.settings.retain(|setting| {
                !lctl::parse_setting(&setting.text).is_ok_and(|(names, _)| names.matches(&file))
            });
        }
    }
}
