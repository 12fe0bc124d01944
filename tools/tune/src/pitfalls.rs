// SPDX-License-Identifier: GPL-2.0

//! Warnings about lines that do not do what they seem to.

use crate::{
    finding::Finding,
    input::Location,
    modprobe::File,
    node::{settings_in, Node, Origin},
    parameter::{parse_number, Parameter, ALL, MODULES},
    site::Site,
};

pub(crate) fn check(site: &Site) -> Vec<Finding> {
    let mut findings = Vec::new();
    for node in site.nodes() {
        findings.extend(misread_lines(node).chain(skipped_files(node)));
        for origin in node.settings() {
            findings.extend(octal(node, origin).or_else(|| misspelt(node, origin)));
        }
        if let (Some(routes), None) = (node.lnet_text("routes"), &site.router) {
            let problem = "there are routes, but the rules for routing were not checked";
            let (role, mend) = (Some(node.role), "give the routers' files with --router");
            findings.push(Finding::warning("no-router", role, routes.location(), problem, mend));
        }
    }
    findings
}

fn misread_lines(node: &Node) -> impl Iterator<Item = Finding> + '_ {
    node.files.iter().flat_map(move |file| {
        let flaws = file.flaws.iter();
        let ours = flaws.filter(|it| it.module.as_deref().is_none_or(|it| MODULES.contains(&it)));
        ours.map(move |flaw| {
            let location = file.line(flaw.line);
            Finding::warning("misread", Some(node.role), location, &flaw.kind, flaw.kind.mend())
        })
    })
}

/// Only those that have something to say about Lustre.
fn skipped_files(node: &Node) -> impl Iterator<Item = Finding> + '_ {
    node.skipped.iter().filter_map(|(path, why)| {
        let file = path.is_file().then(|| File::read(path).ok())??;
        settings_in(&file).next()?;
        let problem = format!("modprobe does not read this file, as {why}");
        let (location, mend) = (Location::file(path), "rename it if it is meant to count");
        Some(Finding::warning("skipped-file", Some(node.role), location, problem, mend))
    })
}

fn octal(node: &Node, origin: Origin<'_>) -> Option<Finding> {
    origin.parameters().first()?;
    let text = origin.text();
    let value =
        parse_number(text).filter(|&value| text.parse().is_ok_and(|it: u64| it != value))?;
    let problem = format!("the kernel reads {text} as octal, which makes {value}");
    let mend = "remove the leading 0";
    Some(Finding::warning("misread", Some(node.role), origin.location(), problem, mend))
}

/// Other versions of Lustre have other parameters, so only a near miss is worth a word.
fn misspelt(node: &Node, origin: Origin<'_>) -> Option<Finding> {
    let (module, name) = (origin.module, &origin.setting.name);
    let is_meant = |known: &&Parameter| match known.module == module {
        true => strsim::osa_distance(known.name, name) == 1,
        // The drivers have names in common.
        false => known.name == name && ["lnet", "ptlrpc"].contains(&known.module),
    };
    let meant = ALL.iter().find(is_meant).filter(|_| origin.parameters().is_empty())?;
    let problem = format!("{module} has no parameter {name:?}, so the kernel ignores it");
    let mend = format!("write `options {meant}={}`", origin.text());
    Some(Finding::warning("misspelt", Some(node.role), origin.location(), problem, mend))
}
