// SPDX-License-Identifier: GPL-2.0

//! Nets and NIDs as administrators write them: with host names, lists and ranges.

use crate::Kernel;
use anyhow::{anyhow, ensure, Context, Error, Result};
use lnet::{config::Mistake, Net, NetType, Nid};
use std::{collections::BTreeSet, net::IpAddr, str::FromStr};

/// A NID whose address may still have to be looked up.
#[derive(Clone)]
pub enum NidName {
    /// It is written with its address.
    Numeric(Nid),
    /// A host's name, and the net.
    Host(String, Net),
}

impl FromStr for NidName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let reason = match text.trim().parse() {
            Ok(nid) => return Ok(Self::Numeric(nid)),
            Err(reason) => reason,
        };
        let (host, net) = text.trim().split_once('@').unwrap_or((text.trim(), "tcp"));
        let is_name = host.starts_with(|it: char| it.is_ascii_alphabetic())
            && host.chars().all(|it| it.is_ascii_alphanumeric() || ".-_".contains(it));
        match net.parse::<Net>() {
            Ok(net) if is_name && net.kind().has_ip_addresses() => Ok(Self::Host(host.into(), net)),
            _ => Err(anyhow!("{text:?} is not a NID: {reason}")),
        }
    }
}

impl NidName {
    /// The NID. Of a host's addresses, one of IPv4 is preferred.
    pub fn resolve(&self, kernel: &dyn Kernel) -> Result<Nid> {
        let (host, net) = match self {
            Self::Numeric(nid) => return Ok(*nid),
            Self::Host(host, net) => (host, *net),
        };
        let addresses =
            kernel.addresses_of(host).with_context(|| format!("cannot look up the host {host}"))?;
        let fitting = addresses.into_iter().filter(|it| it.is_ipv4() || net.kind() == NetType::TCP);
        let address = fitting.min_by_key(IpAddr::is_ipv6);
        Ok(Nid::with_ip(net, address.with_context(|| format!("{host} has no address for {net}"))?))
    }
}

pub(crate) fn resolve_some(kernel: &dyn Kernel, name: Option<&NidName>) -> Result<Option<Nid>> {
    name.map(|name| name.resolve(kernel)).transpose()
}

pub(crate) fn parse_net(text: &str) -> Result<Net> {
    text.trim().parse().map_err(|reason| anyhow!("{text:?} is not a net: {reason}"))
}

fn explain(mistake: Mistake) -> Error {
    match mistake {
        Mistake::In(text, reason) => anyhow!("{text:?} is refused: {reason}"),
        Mistake::Failed(error) => error.into(),
    }
}

/// The NIDs of a list such as `10.0.0.[1-3]@tcp,oss[1-2]@tcp`.
pub(crate) fn parse_nids(kernel: &dyn Kernel, list: &str) -> Result<Vec<Nid>> {
    let words = lnet::config::expand(list).map_err(explain)?;
    let (mut nids, mut seen_words, mut seen) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    for word in words.iter().flat_map(|word| word.split([',', ' '])) {
        if !word.is_empty() && seen_words.insert(word) {
            let nid = word.parse::<NidName>()?.resolve(kernel)?;
            nids.extend(seen.insert(nid).then_some(nid));
        }
    }
    ensure!(!nids.is_empty(), "{list:?} names no NID");
    Ok(nids)
}

/// The names in a list of interfaces, without the CPU partitions that may follow each.
pub(crate) fn parse_interfaces(list: &str) -> Vec<String> {
    let outside = list.split(']').map(|part| part.split('[').next().unwrap_or(part));
    let names = outside.flat_map(|part| part.split([',', ' ']));
    names.filter(|name| !name.is_empty()).map(String::from).collect()
}
