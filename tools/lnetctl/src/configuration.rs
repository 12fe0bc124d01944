// SPDX-License-Identifier: GPL-2.0

//! What a file for `import` asks for.

use crate::{
    parse_net, parse_nid, parse_nids,
    settings::{is_global, POOLS},
    yaml::{Node, Value},
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use lnet::{Net, NetType, Nid};
use std::collections::BTreeMap;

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

#[derive(Clone)]
pub(crate) struct LocalNet {
    pub(crate) line: usize,
    pub(crate) net: Net,
    pub(crate) device: Option<String>,
    /// Chooses the device if that is not given.
    pub(crate) nid: Option<Nid>,
    /// Patterns of addresses. If there are any, the net is only for a node that matches one.
    pub(crate) ranges: Vec<String>,
    pub(crate) tunables: BTreeMap<String, i64>,
}

#[derive(Clone, Copy)]
pub(crate) struct Route {
    pub(crate) line: usize,
    pub(crate) net: Net,
    pub(crate) gateway: Nid,
    pub(crate) hop: Option<i64>,
    pub(crate) priority: Option<i64>,
}

#[derive(Default)]
pub(crate) struct Configuration {
    pub(crate) nets: Vec<LocalNet>,
    pub(crate) routes: Vec<Route>,
    pub(crate) routing: Option<bool>,
    pub(crate) buffers: BTreeMap<String, i64>,
    /// Lines, names and values.
    pub(crate) globals: Vec<(usize, String, u32)>,
    /// Lines that ask for something that this LNet does without, and what that is.
    pub(crate) ignored: Vec<(usize, &'static str)>,
}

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

fn unknown(key: &str, node: &Node, what: &str) -> anyhow::Error {
    anyhow!("line {}: {key:?} is not a key of {what}", node.line)
}

impl Configuration {
    pub(crate) fn read(documents: &[Node]) -> Result<Self> {
        let mut this = Self::default();
        for document in documents.iter().filter(|document| !is_blank(document)) {
            let line = document.line;
            ensure!(!document.pairs().is_empty(), "line {line}: expected a section such as `net:`");
            document.pairs().iter().try_for_each(|(title, body)| this.read_section(title, body))?;
        }
        Ok(this)
    }

    fn read_section(&mut self, title: &str, body: &Node) -> Result<()> {
        let mut items = sequence(body).iter();
        match title {
            "net" | "ip2nets" => items.try_for_each(|item| self.read_net(item))?,
            "route" => items.try_for_each(|item| self.read_route(item))?,
            "routing" | "buffers" | "global" => {
                for item in items {
                    let mut pairs = mapping(item, title)?.iter();
                    pairs.try_for_each(|(key, value)| self.read_setting(title, key, value))?;
                }
            }
            "peer" if items.any(|peer| peer.items_of("peer ni").len() > 1) => {
                self.ignored.push((body.line, "peers with several NIDs"));
            }
            "udsp" if !is_blank(body) => self.ignored.push((body.line, "selection policies")),
            "numa" if !is_blank(body) => self.ignored.push((body.line, "a NUMA range")),
            "peer" | "udsp" | "numa" => {}
            _ => bail!(
                "line {}: {title:?} is not a section; expected net, ip2nets, route, routing, \
                 buffers, peer or global",
                body.line
            ),
        }
        Ok(())
    }

    fn read_setting(&mut self, title: &str, key: &str, value: &Node) -> Result<()> {
        match title {
            "routing" if key == "enable" => self.routing = Some(scalar(key, value, switch)?),
            "routing" if key.starts_with("cpt[") => {}
            "buffers" if POOLS.contains(&key) => {
                self.buffers.insert(key.into(), number(key, value)?);
            }
            "global" if is_global(key) => {
                self.globals.push((value.line, key.into(), number(key, value)?));
            }
            _ => return Err(unknown(key, value, title)),
        }
        Ok(())
    }

    fn read_net(&mut self, item: &Node) -> Result<()> {
        let (line, pairs) = (item.line, mapping(item, "a net")?);
        let is_name = |pair: &&(String, Node)| matches!(&*pair.0, "net type" | "net-spec");
        let name = pairs.iter().find(is_name);
        let (key, name) = name.with_context(|| format!("line {line}: `net type` is missing"))?;
        let (net, ranges, tunables) = (scalar(key, name, parse_net)?, Vec::new(), BTreeMap::new());
        let mut net = LocalNet { line, net, device: None, nid: None, ranges, tunables };
        if net.net.kind() == NetType::LOOPBACK {
            return Ok(());
        }
        for (key, value) in pairs.iter().filter(|pair| !is_name(pair)) {
            match (key.as_str(), sequence(value)) {
                ("local ni(s)", []) => {}
                ("local ni(s)", [interface]) => {
                    let mut pairs = mapping(interface, "an interface")?.iter();
                    pairs.try_for_each(|(key, value)| self.read_detail(&mut net, key, value))?;
                }
                ("local ni(s)", [_, second, ..]) => {
                    bail!("line {}: a net can have only one interface", second.line)
                }
                _ => self.read_detail(&mut net, key, value)?,
            }
        }
        self.nets.push(net);
        Ok(())
    }

    fn read_detail(&mut self, net: &mut LocalNet, key: &str, value: &Node) -> Result<()> {
        match key {
            "nid" => net.nid = Some(scalar(key, value, parse_nid)?),
            "ip-range" => net.ranges = numbered(key, value)?,
            "interfaces" => {
                let mut devices = numbered(key, value)?;
                ensure!(
                    devices.len() <= 1,
                    "line {}: a net can have only one interface",
                    value.line
                );
                net.device = devices.pop();
            }
            "tunables" => {
                for (key, value) in mapping(value, key)? {
                    ensure!(TUNABLES.contains(&key.as_str()), unknown(key, value, "tunables"));
                    net.tunables.insert(key.clone(), number(key, value)?);
                }
            }
            "lnd tunables" if is_blank(value) => {}
            "lnd tunables" => self.ignored.push((value.line, "lnd tunables for one net")),
            _ => ensure!(INTERFACE_STATE.contains(&key), unknown(key, value, "a net")),
        }
        Ok(())
    }

    fn read_route(&mut self, item: &Node) -> Result<()> {
        let (line, mut net, mut gateways, mut hop, mut priority) =
            (item.line, None, None, None, None);
        for (key, value) in mapping(item, "a route")? {
            match key.as_str() {
                "net" => net = Some(scalar(key, value, parse_net)?),
                "gateway" => gateways = Some(scalar(key, value, parse_nids)?),
                "hop" => hop = Some(number(key, value)?),
                "priority" => priority = Some(number(key, value)?),
                "state" | "type" | "health_sensitivity" => {}
                _ => return Err(unknown(key, value, "a route")),
            }
        }
        let Some((net, gateways)) = net.zip(gateways) else {
            bail!("line {line}: a route needs a net and a gateway");
        };
        let route = |gateway| Route { line, net, gateway, hop, priority };
        self.routes.extend(gateways.into_iter().map(route));
        Ok(())
    }
}

pub(crate) fn numbers(values: &BTreeMap<String, i64>) -> Node {
    values.iter().fold(Node::map(), |node, (key, value)| node.with(key, Node::scalar(value)))
}

impl LocalNet {
    pub(crate) fn request(&self) -> Node {
        let node = match &self.ranges[..] {
            [] => Node::map().with("net type", Node::scalar(self.net)),
            ranges => Node::map()
                .with("ip2net", Node::scalar(format!("{} {}", self.spec(), ranges.join(" ")))),
        };
        let node = node.with_some("nid", self.nid.filter(|_| self.device.is_none()));
        let node = node.with("interfaces", Node::map().with_some("0", self.device.as_ref()));
        Node::list([node.with("tunables", numbers(&self.tunables))])
    }

    /// The net as `networks=` spells it.
    fn spec(&self) -> String {
        let device = self.device.as_ref().map(|name| format!("({name})"));
        format!("{}{}", self.net, device.unwrap_or_default())
    }
}

impl Route {
    pub(crate) fn request(&self) -> Node {
        let node = Node::map().with("net", Node::scalar(self.net));
        let node = node.with("gateway", Node::scalar(self.gateway)).with_some("hop", self.hop);
        Node::list([node.with_some("priority", self.priority)])
    }
}
