// SPDX-License-Identifier: GPL-2.0

//! The clients, routers and servers of a scenario, and their nets.

use super::{modprobe, source::Source, stack, RawScenario, Result, Setting};
use crate::topology::{Group, Role, Topology, MAX_NETS, MAX_RAILS};
use lnet::{Net, NetType};
use serde::Deserialize;
use toml::Spanned;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawGroup {
    count: Spanned<usize>,
    net: Option<Spanned<String>>,
    between: Option<Spanned<Vec<Spanned<String>>>>,
    rails: Option<Spanned<usize>>,
    conf: Option<Spanned<String>>,
    stack: Option<Spanned<String>>,
    store: Option<Spanned<String>>,
    bandwidth: Option<Spanned<f64>>,
    #[serde(default)]
    options: Vec<Spanned<String>>,
    #[serde(default)]
    set: Vec<Spanned<String>>,
}

pub(super) fn check_topology(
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
        None if nets[0] != nets[1] => {
            let cause = format!("clients on {} need [routers] to reach {}", nets[0], nets[1]);
            return Err(source.error(&raw.servers, cause));
        }
        _ => {}
    }
    let nets = check_path(source, raw, nets)?;
    let ipv6 = raw.ipv6.as_ref().filter(|it| *it.get_ref());
    if let Some(ipv6) = ipv6.filter(|_| nets.iter().any(|net| net.kind() != NetType::TCP)) {
        return Err(source.error(ipv6, "`ipv6` needs all nets to be tcp"));
    }
    let mut check =
        |role, group: &Spanned<RawGroup>| check_group(source, role, group.get_ref(), warnings);
    let routers =
        routers.map(|routers| check(Role::Router, routers)).transpose()?.unwrap_or_default();
    let groups = [routers, check(Role::Server, &raw.servers)?, check(Role::Client, &raw.clients)?];
    let is_durable = check_store(source, raw)?;
    Ok(Topology { groups, nets, is_ipv6: ipv6.is_some(), is_durable, has_partners: false })
}

/// The nets from the one of the two `ends` to the other.
fn check_path(source: &Source, raw: &RawScenario, ends: [Net; 2]) -> Result<Vec<Net>> {
    let mut others = [&raw.clients, &raw.servers].into_iter();
    if let Some(stray) = others.find_map(|group| group.get_ref().between.as_ref()) {
        return Err(source.error(stray, "only routers have nets `between` them"));
    }
    let Some(routers) = raw.routers.as_ref().filter(|_| ends[0] != ends[1]) else {
        return Ok(vec![ends[0]]);
    };
    let RawGroup { count, between, .. } = routers.get_ref();
    let mut nets = Vec::from(ends);
    for name in between.iter().flat_map(Spanned::get_ref) {
        let net = check_net_name(source, name)?;
        if nets.contains(&net) {
            return Err(source.error(name, format!("{net} is on the path twice")));
        }
        if nets.len() == MAX_NETS {
            return Err(source.error(name, format!("a path has at most {MAX_NETS} nets")));
        }
        nets.insert(nets.len() - 1, net);
    }
    if nets.iter().filter(|net| net.kind() == NetType::GNI).count() > 1 {
        return Err(source.error(routers, "a router can be on only one gni net, as a path can"));
    }
    let tiers = nets.len() - 1;
    if count.get_ref() % tiers != 0 {
        let cause = format!("{} routers cannot form {tiers} equal tiers", count.get_ref());
        return Err(source.error(count, cause));
    }
    Ok(nets)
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
    let name = group.get_ref().net.as_ref();
    name.map_or(Ok(Net::new(NetType::TCP, 0)), |name| check_net_name(source, name))
}

fn check_net_name(source: &Source, name: &Spanned<String>) -> Result<Net> {
    let refuse = |reason| source.error(name, format!("net {:?}: {reason}", name.get_ref()));
    let net: Net = name.get_ref().trim().parse().map_err(refuse)?;
    match net.kind() {
        NetType::LOOPBACK => Err(refuse("it reaches no other node")),
        kind if kind.module().is_none() => Err(refuse("there is no driver for it")),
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
    let check_rails = |rails: &Spanned<usize>| match *rails.get_ref() {
        count @ 1..=MAX_RAILS => Ok(count),
        _ => Err(source.error(rails, format!("`rails` is 1 to {MAX_RAILS}"))),
    };
    Ok(Group {
        count,
        rails: raw.rails.as_ref().map_or(Ok(1), check_rails)?,
        options,
        real_lustre: stack::check_name(source, raw.stack.as_ref())?,
        bandwidth: raw.bandwidth.as_ref().map(check_bandwidth).transpose()?,
        settings: raw.set.iter().map(check_setting).collect::<Result<_>>()?,
    })
}
