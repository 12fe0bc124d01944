// SPDX-License-Identifier: GPL-2.0

//! The result of checking a site.

use crate::{
    finding::{Finding, Severity},
    node::Role,
    pitfalls, rules,
    site::Site,
    worst_case::WorstCase,
};
use serde::Serialize;
use std::{collections::BTreeMap, fmt};

/// The time from the start of a quiesce until every client has reconnected.
#[derive(Serialize)]
pub(crate) struct Quiescent {
    pub(crate) seconds: u64,
    pub(crate) source: String,
}

/// What follows from a site's files, and what is wrong with them.
#[derive(Serialize)]
pub struct Advice {
    /// Whether no rule is broken.
    pub passed: bool,
    nets: BTreeMap<Role, Vec<&'static str>>,
    quiescent: Quiescent,
    net_latency: u64,
    service_time: u64,
    least_ldlm_enqueue_min: u64,
    worst_case: WorstCase,
    pub(crate) findings: Vec<Finding>,
    pub(crate) written: Vec<String>,
}

impl Advice {
    pub(crate) fn new(site: &Site, quiescent: Quiescent, about_log: Vec<Finding>) -> Self {
        let mut findings = rules::check(site, quiescent.seconds);
        findings.extend(pitfalls::check(site).into_iter().chain(about_log));
        findings.sort_by_key(|finding| (finding.severity, finding.role));
        let nets = site.nodes().map(|it| (it.role, it.drivers.iter().map(|it| it.net()).collect()));
        let (net_latency, service_time) = site.floors();
        Self {
            passed: findings.iter().all(|finding| finding.severity != Severity::Error),
            nets: nets.collect(),
            net_latency,
            service_time,
            least_ldlm_enqueue_min: site.least_enqueue_min(quiescent.seconds),
            quiescent,
            worst_case: WorstCase::of(site),
            findings,
            written: Vec::new(),
        }
    }
}

impl fmt::Display for Advice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nets = self.nets.iter().map(|(role, nets)| match nets.is_empty() {
            true => format!("{role}s on a net that the files do not tell"),
            false => format!("{role}s on {}", nets.join(" and ")),
        });
        writeln!(f, "Nets: {}", nets.collect::<Vec<_>>().join(", "))?;
        let Quiescent { seconds, source } = &self.quiescent;
        writeln!(f, "Quiescent time: {seconds} s ({source})")?;
        let Self { net_latency: latency, service_time: service, .. } = self;
        writeln!(
            f,
            "Least ldlm_enqueue_min: max(2 * {latency}, {latency} + {seconds}) + 2 * {service} = {}",
            self.least_ldlm_enqueue_min
        )?;
        writeln!(f, "\nWorst cases, calculated from the timers:\n{}", self.worst_case)?;
        self.findings.iter().try_for_each(|finding| writeln!(f, "{finding}\n"))?;
        if !self.written.is_empty() {
            writeln!(f, "Corrected files are in {}", self.written.join(", "))?;
        }
        let count = |severity, noun| {
            let count = self.findings.iter().filter(|finding| finding.severity == severity).count();
            format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
        };
        let verdict = if self.passed { "PASSED" } else { "FAILED" };
        let (errors, warnings) =
            (count(Severity::Error, "error"), count(Severity::Warning, "warning"));
        write!(f, "{verdict}: {errors}, {warnings}")
    }
}
