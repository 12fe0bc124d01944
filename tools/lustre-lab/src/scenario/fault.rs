// SPDX-License-Identifier: GPL-2.0

//! The faults of a scenario.

use super::{source::Source, Result};
use crate::topology::{NodeId, Role, Topology};
use libcfs::host::Link;
use lnet::{Net, NetType};
use ptlrpc::wire::Opcode;
use serde::Deserialize;
use std::time::Duration;
use toml::Spanned;

/// Something that goes wrong.
#[derive(Clone)]
pub struct Fault {
    /// When it begins.
    pub at: Duration,
    /// How long it lasts, unless to the end.
    pub length: Option<Duration>,
    /// What it does.
    pub effect: Effect,
}

/// What a fault does.
#[derive(Clone)]
pub enum Effect {
    /// The nodes lose power.
    Crash {
        /// Which.
        nodes: Vec<NodeId>,
        /// Whether it is put off until the node holds a lock.
        when_holding_lock: bool,
        /// Whether a gni fabric tells its other nodes.
        is_reported: bool,
        /// How long until the servers' partners start their targets, if they do.
        failover: Option<Duration>,
    },
    /// The nodes serve requests late.
    Slow {
        /// Which.
        nodes: Vec<NodeId>,
        /// By how much.
        delay: Duration,
    },
    /// The interfaces that each node has on one net stop working.
    LinkDown {
        /// Which nodes.
        nodes: Vec<NodeId>,
        /// The net.
        net: Net,
        /// Which of them, if not all.
        rail: Option<usize>,
        /// Whether its device can tell.
        link: Link,
    },
    /// The nodes stop, and then carry on with all that they held.
    Freeze(Vec<NodeId>),
    /// The routers are told to take LNet down.
    Stop(Vec<NodeId>),
    /// The gni fabric pauses.
    Quiesce,
    /// The nodes are cut off, each from all others.
    Partition(Vec<NodeId>),
    /// Requests or replies are lost.
    Drop(DropRule),
}

/// Which messages are lost.
#[derive(Clone)]
pub struct DropRule {
    /// Their operation, or any.
    pub opcode: Option<Opcode>,
    /// `request` or `reply`, or both.
    pub message: Option<&'static str>,
    /// How many, if that is limited.
    pub count: Option<u64>,
    /// Which share of them.
    pub rate: f64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RawFault {
    at: Spanned<f64>,
    kind: Spanned<String>,
    #[serde(rename = "for")]
    length: Option<Spanned<f64>>,
    node: Option<Spanned<String>>,
    when: Option<Spanned<String>>,
    reported: Option<Spanned<bool>>,
    carrier: Option<Spanned<bool>>,
    opcode: Option<Spanned<String>>,
    message: Option<Spanned<String>>,
    count: Option<Spanned<u64>>,
    rate: Option<Spanned<f64>>,
    net: Option<Spanned<String>>,
    rail: Option<Spanned<usize>>,
    delay: Option<Spanned<f64>>,
    failover: Option<Spanned<f64>>,
}

fn word(text: &Spanned<String>) -> String {
    text.get_ref().trim().to_lowercase()
}

/// For a key that is true unless it is given.
fn is_true(flag: &Option<Spanned<bool>>) -> bool {
    flag.as_ref().is_none_or(|flag| *flag.get_ref())
}

impl RawFault {
    fn refuse_keys_besides(&self, source: &Source, allowed: &[&str]) -> Result<()> {
        let spans = [
            ("node", self.node.as_ref().map(Spanned::span)),
            ("when", self.when.as_ref().map(Spanned::span)),
            ("reported", self.reported.as_ref().map(Spanned::span)),
            ("carrier", self.carrier.as_ref().map(Spanned::span)),
            ("opcode", self.opcode.as_ref().map(Spanned::span)),
            ("message", self.message.as_ref().map(Spanned::span)),
            ("count", self.count.as_ref().map(Spanned::span)),
            ("rate", self.rate.as_ref().map(Spanned::span)),
            ("net", self.net.as_ref().map(Spanned::span)),
            ("rail", self.rail.as_ref().map(Spanned::span)),
            ("delay", self.delay.as_ref().map(Spanned::span)),
            ("failover", self.failover.as_ref().map(Spanned::span)),
        ];
        let mut strays = spans.into_iter().filter(|(key, _)| !allowed.contains(key));
        match strays.find_map(|(key, span)| Some((key, span?))) {
            Some((key, span)) => {
                Err(source.at(span).error(format!("a {} takes no `{key}`", word(&self.kind))))
            }
            None => Ok(()),
        }
    }

    fn nodes(&self, source: &Source, topology: &Topology) -> Result<Vec<NodeId>> {
        let missing = || source.error(&self.kind, format!("a {} needs a `node`", word(&self.kind)));
        check_nodes(source, self.node.as_ref().ok_or_else(missing)?, topology)
    }

    fn crash(&self, source: &Source, topology: &Topology) -> Result<Effect> {
        self.refuse_keys_besides(source, &["node", "when", "reported", "failover"])?;
        let nodes = self.nodes(source, topology)?;
        let has_partner = |&node: &NodeId| {
            topology.role(node).0 == Role::Server && topology.partner(node).is_some()
        };
        let failover = self.failover.as_ref().map(|delay| match nodes.iter().all(has_partner) {
            true => source.seconds("failover", delay),
            false => Err(source
                .error(delay, "`failover` needs servers with partners: 0 with 1, 2 with 3, ...")),
        });
        match &self.when {
            Some(when) if word(when) != "holding-lock" => {
                Err(source.error(when, "`when` can only be \"holding-lock\""))
            }
            Some(when) if nodes.len() > 1 || topology.role(nodes[0]).0 != Role::Client => {
                Err(source.error(when, "`when` needs a single client as the `node`"))
            }
            when => Ok(Effect::Crash {
                nodes,
                when_holding_lock: when.is_some(),
                is_reported: is_true(&self.reported),
                failover: failover.transpose()?,
            }),
        }
    }

    fn slow(&self, source: &Source, topology: &Topology) -> Result<Effect> {
        self.refuse_keys_besides(source, &["node", "delay"])?;
        let nodes = self.nodes(source, topology)?;
        if topology.role(nodes[0]).0 == Role::Router {
            return Err(
                source.error(&self.kind, "a router serves no requests, so it cannot be slow")
            );
        }
        let delay = self
            .delay
            .as_ref()
            .ok_or_else(|| source.error(&self.kind, "a slow needs a `delay`"))?;
        match source.seconds("delay", delay)? {
            long if long.as_secs_f64() > libcfs::param::DAY.into() => {
                Err(source.error(delay, "`delay` is at most a day"))
            }
            delay => Ok(Effect::Slow { nodes, delay }),
        }
    }

    fn link_down(&self, source: &Source, topology: &Topology) -> Result<Effect> {
        self.refuse_keys_besides(source, &["node", "net", "rail", "carrier"])?;
        let nodes = self.nodes(source, topology)?;
        let name = self
            .net
            .as_ref()
            .ok_or_else(|| source.error(&self.kind, "a link-down needs a `net`"))?;
        let net = word(name).parse().ok();
        let is_on_net = |node| topology.ports(node).iter().any(|port| Some(port.net) == net);
        let stranger = nodes.iter().copied().find(|&node| !is_on_net(node));
        let Some(net) = net.filter(|_| stranger.is_none()) else {
            let node = topology.name(stranger.unwrap_or(nodes[0]));
            return Err(source.error(name, format!("{node} is not on {:?}", name.get_ref())));
        };
        let last = topology.group(topology.role(nodes[0]).0).rails - 1;
        if let Some(rail) = self.rail.as_ref().filter(|rail| *rail.get_ref() > last) {
            let node = topology.name(nodes[0]);
            return Err(source.error(rail, format!("the last `rail` of {node} is {last}")));
        }
        Ok(Effect::LinkDown {
            nodes,
            net,
            rail: self.rail.as_ref().map(|rail| *rail.get_ref()),
            link: if is_true(&self.carrier) { Link::Silent } else { Link::NoCarrier },
        })
    }

    fn stop(&self, source: &Source, topology: &Topology) -> Result<Effect> {
        self.refuse_keys_besides(source, &["node"])?;
        let nodes = self.nodes(source, topology)?;
        match topology.role(nodes[0]).0 {
            Role::Router => Ok(Effect::Stop(nodes)),
            _ => Err(source.error(&self.kind, "a stop is for routers")),
        }
    }

    fn quiesce(&self, source: &Source, topology: &Topology) -> Result<Effect> {
        self.refuse_keys_besides(source, &[])?;
        let has_fabric = topology.nets.iter().any(|net| net.kind() == NetType::GNI);
        has_fabric
            .then_some(Effect::Quiesce)
            .ok_or_else(|| source.error(&self.kind, "a quiesce needs a gni net"))
    }

    fn drop_rule(&self, source: &Source) -> Result<DropRule> {
        self.refuse_keys_besides(source, &["opcode", "message", "count", "rate"])?;
        let check_opcode = |name: &Spanned<String>| {
            Opcode::from_name(&word(name)).ok_or_else(|| {
                let known: Vec<_> = Opcode::ALL.iter().map(|known| known.1).collect();
                source.error(
                    name,
                    format!("opcode {:?} is none of {}", name.get_ref(), known.join(", ")),
                )
            })
        };
        let opcode = self
            .opcode
            .as_ref()
            .filter(|name| word(name) != "any")
            .map(check_opcode)
            .transpose()?;
        let check_message = |name: &Spanned<String>| {
            let known = ["request", "reply"].into_iter().find(|known| *known == word(name));
            known.ok_or_else(|| {
                source.error(name, "`message` is \"request\", \"reply\" or \"both\"")
            })
        };
        let message = self
            .message
            .as_ref()
            .filter(|name| word(name) != "both")
            .map(check_message)
            .transpose()?;
        let (count, rate) = match (&self.count, &self.rate) {
            (Some(count), None) => (Some(*count.get_ref()), 1.0),
            (None, Some(rate)) if (0.0..=1.0).contains(rate.get_ref()) => (None, *rate.get_ref()),
            (None, Some(rate)) => return Err(source.error(rate, "`rate` is 0 to 1")),
            _ => return Err(source.error(&self.kind, "a drop needs either `count` or `rate`")),
        };
        Ok(DropRule { opcode, message, count, rate })
    }
}

impl Fault {
    pub(super) fn check(
        source: &Source,
        raw: &Spanned<RawFault>,
        topology: &Topology,
        duration: Duration,
    ) -> Result<Self> {
        let raw = raw.get_ref();
        let effect = match &*word(&raw.kind) {
            "crash" => raw.crash(source, topology)?,
            "partition" => {
                raw.refuse_keys_besides(source, &["node"])?;
                Effect::Partition(raw.nodes(source, topology)?)
            }
            "freeze" => {
                raw.refuse_keys_besides(source, &["node"])?;
                Effect::Freeze(raw.nodes(source, topology)?)
            }
            "link-down" => raw.link_down(source, topology)?,
            "slow" => raw.slow(source, topology)?,
            "stop" => raw.stop(source, topology)?,
            "quiesce" => raw.quiesce(source, topology)?,
            "drop" => Effect::Drop(raw.drop_rule(source)?),
            other => {
                let cause = format!("fault {other:?}: this version has crash, stop, freeze, partition, link-down, quiesce, drop and slow");
                return Err(source.error(&raw.kind, cause));
            }
        };
        let at = source.seconds("at", &raw.at)?;
        if at > duration {
            return Err(source.error(&raw.at, "`at` is after the end of the scenario"));
        }
        let length = raw.length.as_ref().map(|length| source.seconds("for", length)).transpose()?;
        Ok(Self { at, length, effect })
    }

    /// Its `kind`.
    pub fn kind(&self) -> &'static str {
        match self.effect {
            Effect::Crash { .. } => "crash",
            Effect::Freeze(_) => "freeze",
            Effect::Partition(_) => "partition",
            Effect::LinkDown { .. } => "link-down",
            Effect::Stop(_) => "stop",
            Effect::Quiesce => "quiesce",
            Effect::Drop(_) => "drop",
            Effect::Slow { .. } => "slow",
        }
    }

    /// For a crash, how long until the partners take over.
    pub fn failover(&self) -> Option<Duration> {
        match self.effect {
            Effect::Crash { failover, .. } => failover,
            _ => None,
        }
    }

    /// Whether it strikes only one of several interfaces.
    pub fn spares_a_rail(&self, topology: &Topology) -> bool {
        matches!(self.effect, Effect::LinkDown { rail: Some(_), .. })
            && topology.group(topology.role(self.nodes()[0]).0).rails > 1
    }

    /// The nodes that it names.
    pub fn nodes(&self) -> &[NodeId] {
        match &self.effect {
            Effect::Crash { nodes, .. }
            | Effect::Slow { nodes, .. }
            | Effect::Freeze(nodes)
            | Effect::Stop(nodes)
            | Effect::Partition(nodes)
            | Effect::LinkDown { nodes, .. } => nodes,
            Effect::Drop(_) | Effect::Quiesce => &[],
        }
    }
}

/// The nodes that `client3` or `client[0-9,20]` names, in order and each once.
pub(super) fn check_nodes(
    source: &Source,
    name: &Spanned<String>,
    topology: &Topology,
) -> Result<Vec<NodeId>> {
    let text = word(name);
    let refuse = |cause: &str| source.error(name, format!("node {text:?}: {cause}"));
    let malformed = || refuse("expected a name such as client0, router1 or client[0-99]");
    let mut roles = Role::ALL.into_iter();
    let (role, numbers) = roles
        .find_map(|role| Some((role, text.strip_prefix(role.name())?)))
        .ok_or_else(malformed)?;
    let list =
        numbers.strip_prefix('[').and_then(|inside| inside.strip_suffix(']')).unwrap_or(numbers);
    let (group, mut nodes) = (topology.nodes(role), Vec::new());
    for item in list.split(',') {
        let (low, high) = item.split_once('-').unwrap_or((item, item));
        let [low, high] = [low, high].map(|number| number.trim().parse::<usize>().ok());
        let (low, high) = low.zip(high).filter(|(low, high)| low <= high).ok_or_else(malformed)?;
        if high >= group.len() {
            return Err(refuse(&format!("the count of {}s is {}", role.name(), group.len())));
        }
        nodes.extend(group.start + low..=group.start + high);
    }
    nodes.sort_unstable();
    nodes.dedup();
    Ok(nodes)
}
