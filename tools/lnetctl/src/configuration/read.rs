// SPDX-License-Identifier: GPL-2.0

//! Reading the files of any of Lustre's releases.
//!
//! Lustre passes over a key that it does not know, so that is no mistake here. It gets a note.

use super::{Configuration, LocalNet, Peer, Route};
use crate::{
    names::{parse_interfaces, parse_net, parse_nids, NidName},
    settings::{is_global, POOLS},
    yaml::{Node, Value},
    Kernel,
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use lnet::{NetType, Nid};
use std::collections::BTreeMap;

const SECTIONS: [&str; 9] =
    ["net", "ip2nets", "route", "routing", "buffers", "peer", "global", "udsp", "numa"];
const TUNABLES: [&str; 4] = ["peer_timeout", "peer_credits", "peer_buffer_credits", "credits"];
/// What an export says about an interface beyond its configuration.
const INTERFACE_STATE: [&str; 9] = [
    "status",
    "statistics",
    "udsp info",
    "sent_stats",
    "received_stats",
    "dropped_stats",
    "health stats",
    "dev cpt",
    "cpt",
];

fn is_blank(node: &Node) -> bool {
    node.text() == Some("")
}

fn mapping<'a>(node: &'a Node, what: &str) -> Result<&'a [(String, Node)]> {
    let is_mapping = matches!(node.value, Value::Mapping(_)) || is_blank(node);
    ensure!(is_mapping, "line {}: expected KEY: VALUE lines for {what}", node.line);
    for (index, (key, value)) in node.pairs().iter().enumerate() {
        let is_repeated = node.pairs()[..index].iter().any(|earlier| earlier.0 == *key);
        ensure!(!is_repeated, "line {}: {key} is given twice; is a `-` missing?", value.line);
    }
    Ok(node.pairs())
}

/// A single item may be written without its dash.
fn sequence(node: &Node) -> &[Node] {
    match &node.value {
        Value::Sequence(items) => items,
        _ if is_blank(node) => &[],
        _ => std::slice::from_ref(node),
    }
}

fn scalar<T>(key: &str, node: &Node, parse: impl FnOnce(&str) -> Result<T>) -> Result<T> {
    let text = node.text().filter(|text| !text.is_empty()).context("expected one value");
    text.and_then(parse).with_context(|| format!("line {}: {key}", node.line))
}

fn number<T: std::str::FromStr>(key: &str, node: &Node) -> Result<T> {
    scalar(key, node, |text| text.parse().map_err(|_| anyhow!("{text:?} is not a valid number")))
}

fn switch(text: &str) -> Result<bool> {
    match text.to_lowercase().as_str() {
        "1" | "true" | "yes" | "on" => Ok(true),
        "0" | "false" | "no" | "off" => Ok(false),
        _ => bail!("{text:?} is neither 0 nor 1"),
    }
}

/// The values of a mapping whose keys are 0, 1 and so on.
fn numbered(key: &str, node: &Node) -> Result<Vec<String>> {
    let values = match &node.value {
        Value::Mapping(pairs) => pairs.iter().map(|pair| &pair.1).collect(),
        _ => sequence(node).iter().collect::<Vec<_>>(),
    };
    values.into_iter().map(|value| scalar(key, value, |text| Ok(text.into()))).collect()
}

struct Reader<'a> {
    kernel: &'a dyn Kernel,
    found: Configuration,
}

impl Configuration {
    pub(crate) fn read(kernel: &dyn Kernel, documents: &[Node]) -> Result<Self> {
        let mut reader = Reader { kernel, found: Self::default() };
        for document in documents.iter().filter(|document| !is_blank(document)) {
            ensure!(
                document.pairs().iter().any(|pair| SECTIONS.contains(&pair.0.as_str())),
                "line {}: expected a section such as `net:`, `route:` or `peer:`",
                document.line
            );
            document.pairs().iter().try_for_each(|(title, body)| reader.section(title, body))?;
        }
        Ok(reader.found)
    }
}

impl Reader<'_> {
    fn unknown(&mut self, key: &str, node: &Node, what: &str) {
        self.found.ignored.push((node.line, format!("{key:?} means nothing here in {what}")));
    }

    fn lacking(&mut self, node: &Node, what: &str) {
        if !is_blank(node) {
            self.found.ignored.push((node.line, format!("this LNet does without {what}")));
        }
    }

    fn nid(&self, key: &str, value: &Node) -> Result<Nid> {
        scalar(key, value, |text| text.parse::<NidName>()?.resolve(self.kernel))
    }

    fn section(&mut self, title: &str, body: &Node) -> Result<()> {
        let mut items = sequence(body).iter();
        match title {
            "net" | "ip2nets" => items.try_for_each(|item| self.net(item))?,
            "route" => items.try_for_each(|item| self.route(item))?,
            "peer" => items.try_for_each(|item| self.peer(item))?,
            "routing" | "buffers" | "global" => {
                for item in items {
                    let mut pairs = mapping(item, title)?.iter();
                    pairs.try_for_each(|(key, value)| self.setting(title, key, value))?;
                }
            }
            "udsp" => self.lacking(body, "selection policies"),
            "numa" => self.lacking(body, "a NUMA range"),
            _ => self.unknown(title, body, "a file"),
        }
        Ok(())
    }

    fn setting(&mut self, title: &str, key: &str, value: &Node) -> Result<()> {
        let name = if key == "max_intf" { "max_interfaces" } else { key };
        match title {
            "routing" if key == "enable" => self.found.routing = Some(scalar(key, value, switch)?),
            "routing" if key.starts_with("cpt[") => {}
            "buffers" if POOLS.contains(&key) => {
                self.found.buffers.insert(key.into(), number(key, value)?);
            }
            "global" if is_global(name) => {
                self.found.globals.push((value.line, name.into(), number(key, value)?));
            }
            _ => self.unknown(key, value, title),
        }
        Ok(())
    }

    fn net(&mut self, item: &Node) -> Result<()> {
        let (line, pairs) = (item.line, mapping(item, "a net")?);
        // Releases before 2.10 say `net`, and have no `local NI(s)`.
        let is_name = |pair: &&(String, Node)| matches!(&*pair.0, "net type" | "net-spec" | "net");
        let (key, name) = match (pairs.iter().find(is_name), item.get("ip2net")) {
            (Some(pair), _) => pair,
            (None, Some(rules)) => return self.rules(item, rules),
            (None, None) => bail!("line {line}: `net type` is missing"),
        };
        let net = scalar(key, name, parse_net)?;
        if net.kind() == NetType::LOOPBACK {
            return Ok(());
        }
        let mut common = LocalNet::new(line, net);
        let details = pairs.iter().filter(|pair| !is_name(pair) && pair.0 != "local ni(s)");
        self.details(&mut common, details)?;
        let interfaces = item.get("local ni(s)").map_or(&[][..], sequence);
        if interfaces.is_empty() {
            self.add(common.clone());
        }
        for interface in interfaces {
            let mut net = common.clone();
            self.details(&mut net, mapping(interface, "an interface")?.iter())?;
            self.add(net);
        }
        Ok(())
    }

    /// Reads a net that is given as the parameter `ip2nets` would have it.
    fn rules(&mut self, item: &Node, rules: &Node) -> Result<()> {
        let text = scalar("ip2net", rules, |text| Ok(text.to_owned()))?;
        for rule in text.split([';', '\n']).map(str::trim).filter(|rule| !rule.is_empty()) {
            let place = || format!("line {}: ip2net", rules.line);
            let (spec, ranges) =
                rule.split_once(' ').context("expected NET PATTERN").with_context(place)?;
            let (name, devices) = spec.split_once('(').unwrap_or((spec, ""));
            let mut net = LocalNet::new(item.line, parse_net(name).with_context(place)?);
            net.devices = parse_interfaces(&devices.replace(')', ""));
            net.ranges = vec![ranges.into()];
            self.details(&mut net, item.pairs().iter().filter(|pair| pair.0 != "ip2net"))?;
            self.add(net);
        }
        Ok(())
    }

    /// Each interface is a step by itself, as some may be there already. A rule stays whole.
    fn add(&mut self, net: LocalNet) {
        if net.devices.len() < 2 || !net.ranges.is_empty() {
            return self.found.nets.push(net);
        }
        let one =
            |name: &String| LocalNet { devices: vec![name.clone()], nid: None, ..net.clone() };
        self.found.nets.extend(net.devices.iter().map(one));
    }

    fn details<'n>(
        &mut self,
        net: &mut LocalNet,
        pairs: impl Iterator<Item = &'n (String, Node)>,
    ) -> Result<()> {
        let mut nid = None;
        for (key, value) in pairs {
            match key.as_str() {
                "nid" => nid = Some(value),
                "ip-range" => net.ranges = numbered(key, value)?,
                "interfaces" => net.devices = parse_interfaces(&numbered(key, value)?.join(",")),
                "tunables" => self.tunables(&mut net.tunables, value)?,
                "lnd tunables" => self.lacking(value, "lnd tunables for one net"),
                _ if INTERFACE_STATE.contains(&key.as_str()) => {}
                _ => self.unknown(key, value, "a net"),
            }
        }
        net.nid = match nid {
            Some(nid) if net.devices.is_empty() => Some(self.nid("nid", nid)?),
            // Sites copy one export to many nodes, so beside a device a NID only asks for IPv6.
            Some(nid) => {
                nid.text().and_then(|it| it.parse::<Nid>().ok()).filter(|it| it.is_large())
            }
            None => net.nid,
        };
        Ok(())
    }

    fn tunables(&mut self, tunables: &mut BTreeMap<String, i64>, node: &Node) -> Result<()> {
        for (key, value) in mapping(node, "tunables")? {
            match TUNABLES.contains(&key.as_str()) {
                true => drop(tunables.insert(key.clone(), number(key, value)?)),
                false => self.unknown(key, value, "tunables"),
            }
        }
        Ok(())
    }

    fn route(&mut self, item: &Node) -> Result<()> {
        let (line, mut net, mut gateways, mut hop, mut priority) =
            (item.line, None, None, None, None);
        for (key, value) in mapping(item, "a route")? {
            match key.as_str() {
                "net" => net = Some(scalar(key, value, parse_net)?),
                "gateway" => gateways = Some(scalar(key, value, |it| parse_nids(self.kernel, it))?),
                "hop" => hop = Some(number(key, value)?),
                "priority" => priority = Some(number(key, value)?),
                "state" | "type" | "health_sensitivity" => {}
                _ => self.unknown(key, value, "a route"),
            }
        }
        let Some((net, gateways)) = net.zip(gateways) else {
            bail!("line {line}: a route needs a net and a gateway");
        };
        let route = |gateway| Route { line, net, gateway, hop, priority };
        self.found.routes.extend(gateways.into_iter().map(route));
        Ok(())
    }

    fn peer(&mut self, item: &Node) -> Result<()> {
        let (mut primary, mut nids, mut is_multi_rail) = (None, Vec::new(), true);
        let mut has_state = false;
        for (key, value) in mapping(item, "a peer")? {
            match key.as_str() {
                "primary nid" => primary = Some(self.nid(key, value)?),
                "multi-rail" => is_multi_rail = scalar(key, value, switch)?,
                "peer ni" | "peer_ni" => {
                    for interface in sequence(value) {
                        let nid =
                            mapping(interface, "a peer's NID")?.iter().find(|it| it.0 == "nid");
                        let (key, nid) = nid.with_context(|| {
                            format!("line {}: `nid` is missing", interface.line)
                        })?;
                        nids.extend(scalar(key, nid, |it| parse_nids(self.kernel, it))?);
                        has_state |= interface.get("state").is_some();
                    }
                }
                "peer state" => {}
                _ => self.unknown(key, value, "a peer"),
            }
        }
        let line = item.line;
        let primary = primary.or(nids.first().copied());
        let primary = primary.with_context(|| format!("line {line}: `primary nid` is missing"))?;
        // A full export lists every neighbour, and configuring those would end their discovery.
        if !(has_state && nids == [primary]) {
            self.found.peers.push(Peer { line, primary, nids, is_multi_rail });
        }
        Ok(())
    }
}
