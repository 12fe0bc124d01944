// SPDX-License-Identifier: GPL-2.0

//! One thing that is wrong, and how to mend it.

use crate::{
    input::Location,
    node::{Node, Role},
    parameter::Parameter,
};
use serde::Serialize;
use std::fmt;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Severity {
    /// A rule is broken.
    Error,
    /// General advice is not followed, or a file is likely to be misread.
    Warning,
}

#[derive(Serialize)]
pub(crate) struct Finding {
    pub(crate) severity: Severity,
    rule: &'static str,
    pub(crate) role: Option<Role>,
    #[serde(flatten)]
    location: Location,
    problem: String,
    mend: String,
    /// The value that mends it.
    #[serde(skip)]
    pub(crate) change: Option<(Parameter, u64)>,
}

impl Finding {
    /// `parameter` of `node` should be `wanted`, because of `reason`.
    pub(crate) fn of_value(
        (severity, rule): (Severity, &'static str),
        node: &Node,
        (parameter, wanted): (Parameter, u64),
        reason: &str,
    ) -> Self {
        let (role, value) = (node.role, node.get(parameter));
        let (location, by_default, mend) = match node.origin(parameter) {
            Some(origin) => (origin.location(), "", format!("set {}={wanted}", parameter.name)),
            None => (
                Location::file(&node.home_of(parameter).path),
                " by default",
                format!("add `options {parameter}={wanted}`"),
            ),
        };
        let problem = format!("the {role}'s {parameter} is {value}{by_default}; {reason}");
        let change = Some((parameter, wanted));
        Self { severity, rule, role: Some(role), location, problem, mend, change }
    }

    /// A warning that no other value would mend.
    pub(crate) fn warning(
        rule: &'static str,
        role: Option<Role>,
        location: Location,
        problem: impl ToString,
        mend: impl ToString,
    ) -> Self {
        let (problem, mend) = (problem.to_string(), mend.to_string());
        Self { severity: Severity::Warning, rule, role, location, problem, mend, change: None }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { severity, rule, location, problem, mend, .. } = self;
        let severity = ["error", "warning"][*severity as usize];
        write!(f, "{location}: {severity}: {problem} [{rule}]\n    mend: {mend}")
    }
}
