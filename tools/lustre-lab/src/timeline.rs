// SPDX-License-Identifier: GPL-2.0

//! Tells the notable events of a run in plain words.

use crate::{
    event::{Event, What},
    scenario::{ModuleOption, Scenario},
    topology::{Group, NodeId, Role, PROGRAM_FILE_SYSTEM},
};
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// A large cluster would bury the result under its events.
const MAX_LINES: usize = 200;
/// Seconds after which an operation has been held up by something.
const SLOW: f64 = 2.0;
/// The least seconds between two lines about a program that is doing well.
const PROGRAM_PAUSE: f64 = 8.0;

/// Seconds within which one more resend to the same client is no news.
const SAME_STORY: f64 = 20.0;

/// Turns events into lines.
pub struct Timeline<'a> {
    scenario: &'a Scenario,
    lines: usize,
    is_quiesced: bool,
    /// How often the program has run, and when that may be told again.
    program: (usize, f64),
    owners: HashMap<String, NodeId>,
    operations: HashMap<NodeId, f64>,
    /// When an AST was last resent to each client.
    resends: HashMap<String, f64>,
    /// Clients that something has happened to since their last operation.
    troubled: BTreeSet<NodeId>,
    /// Each node with a router that it does not use.
    avoided: BTreeSet<(NodeId, NodeId)>,
}

fn request_name(opcode: &str) -> &str {
    match opcode {
        "LDLM_BL_CALLBACK" => "blocking AST",
        "LDLM_CP_CALLBACK" => "completion AST",
        "LDLM_GL_CALLBACK" => "glimpse AST",
        "LDLM_ENQUEUE" => "lock request",
        "LDLM_CANCEL" => "lock cancel",
        "OST_READ" => "read",
        "OST_WRITE" => "write",
        "OST_SYNC" => "sync",
        "OST_CONNECT" => "connect",
        "OBD_PING" => "ping",
        other => other,
    }
}

impl<'a> Timeline<'a> {
    /// A timeline of `scenario` before any event.
    pub fn new(scenario: &'a Scenario) -> Self {
        let (owners, operations, resends) = Default::default();
        Self {
            scenario,
            lines: 0,
            is_quiesced: false,
            program: (0, 0.0),
            owners,
            operations,
            resends,
            troubled: BTreeSet::new(),
            avoided: BTreeSet::new(),
        }
    }

    /// What is about to be run, and with which settings.
    pub fn introduction(&self, source: &str) -> String {
        let title = self.scenario.title.as_ref();
        let mut text = title.map_or(String::new(), |title| format!("{}\n\n", title.trim()));
        text += &format!("{}\n", self.outline(source));
        for (setting, roles) in self.settings() {
            text += &format!("  {setting:<36} on each {roles}\n");
        }
        text + "\n seconds  node      event"
    }

    fn roles(&self) -> impl Iterator<Item = Role> + '_ {
        let all = [Role::Client, Role::Router, Role::Server].into_iter();
        all.filter(|&role| self.scenario.topology.group(role).count > 0)
    }

    /// The nodes and the workload, in one line.
    pub(crate) fn outline(&self, source: &str) -> String {
        let Scenario { topology, workload, duration, .. } = self.scenario;
        let count = |role: Role| {
            let Group { count, real_lustre, .. } = topology.group(role);
            let stack = if real_lustre.is_some() { " of real Lustre" } else { "" };
            format!("{count} {}{}{stack}", role.name(), if *count == 1 { "" } else { "s" })
        };
        let nodes = self.roles().map(count).collect::<Vec<_>>().join(", ");
        format!("{nodes}; {} for {} s ({source})", workload.kind.name(), duration.as_secs_f64())
    }

    /// Each setting that is in force, and the roles that have it.
    pub(crate) fn settings(&self) -> Vec<(String, String)> {
        let mut settings: BTreeMap<String, Vec<&str>> = BTreeMap::new();
        for role in self.roles() {
            let group = self.scenario.topology.group(role);
            let wiring = self.scenario.topology.wiring(self.scenario.topology.nodes(role).start);
            let is_overridden = |option: &ModuleOption| {
                wiring.iter().any(|it| (&it.module, &it.name) == (&option.module, &option.name))
            };
            let options = group.options.iter().filter(|it| !is_overridden(it)).map(|option| {
                (format!("{} {}", option.module, option.name), option.value.as_str())
            });
            let set = group.settings.iter().filter_map(|setting| setting.text.split_once('='));
            // Of several values for one name, the last holds.
            let in_force: BTreeMap<_, _> =
                options.chain(set.map(|(name, value)| (name.into(), value))).collect();
            for (name, value) in in_force {
                settings.entry(format!("{name}={value}")).or_default().push(role.name());
            }
        }
        settings.into_iter().map(|(setting, roles)| (setting, roles.join(", "))).collect()
    }

    /// The line for `event`, if it is worth one.
    pub fn narrate(&mut self, event: &Event) -> Option<String> {
        if self.lines >= MAX_LINES {
            return None;
        }
        let (words, at) = (self.words(event)?, event.at);
        if !(0.0..=self.scenario.duration.as_secs_f64()).contains(&at.time) {
            return None;
        }
        self.lines += 1;
        let place = match event.what {
            _ if self.lines == MAX_LINES => {
                return Some("          (further events are left out)".into())
            }
            What::Quiesced(_) | What::Resumed => "fabric".into(),
            _ => self.scenario.topology.name(at.node),
        };
        Some(format!("{:8.1}  {place:<8}  {words}", at.time))
    }

    fn name_of_nid(&self, nid: &str) -> String {
        let topology = &self.scenario.topology;
        nid.parse()
            .ok()
            .and_then(|nid| topology.node_with(nid))
            .map_or(nid.into(), |node| topology.name(node))
    }

    fn name_of_uuid(&self, uuid: &str) -> String {
        self.owners.get(uuid).map_or(uuid.into(), |&node| self.scenario.topology.name(node))
    }

    fn words(&mut self, &Event { at, ref what }: &Event) -> Option<String> {
        let waited = self.operations.get(&at.node).map_or(0.0, |since| at.time - since);
        Some(match what {
            What::Crashed(_) => "FAULT: loses power".into(),
            What::Isolated(_) => "FAULT: is cut off from the network".into(),
            What::Frozen(_) => "FAULT: freezes".into(),
            What::Thawed => "carries on".into(),
            What::Suspicion { gateway, is_suspect: true } => {
                format!("suspects {}, and prefers other routers", self.name_of_nid(gateway))
            }
            What::Suspicion { gateway, .. } => {
                format!("trusts {} again", self.name_of_nid(gateway))
            }
            What::LinkDown(_) => "FAULT: loses a link".into(),
            What::Stopped(_) => "FAULT: is told to stop".into(),
            What::Rail { local, remote, is_up } => {
                let verb = if *is_up { "returns to" } else { "leaves" };
                format!("{verb} the rail from {local} to {remote} of {}", self.name_of_nid(remote))
            }
            What::Slowed(_) => "FAULT: serves its requests late".into(),
            What::TargetStarted { target, .. } => format!("starts {target}"),
            What::RecoveryOver { target, replayed } => {
                format!("{target} has recovered, with {replayed} requests replayed")
            }
            What::ExportAbsent { client, .. } => {
                format!("goes on without {}", self.name_of_uuid(client))
            }
            What::ExportRejoined { client, .. } => {
                format!("takes {} back, with nothing lost", self.name_of_uuid(client))
            }
            What::Rejoined => "is back on the network".into(),
            What::Quiesced(_) | What::Resumed => {
                let is_quiesced = matches!(what, What::Quiesced(_));
                let is_news = std::mem::replace(&mut self.is_quiesced, is_quiesced) != is_quiesced;
                let words = if is_quiesced {
                    "FAULT: the gni fabric is quiesced: nothing moves on it"
                } else {
                    "the quiesce is over"
                };
                is_news.then_some(words)?.into()
            }
            What::Interface { nid, is_up } => {
                format!("marks its interface {nid} {}", if *is_up { "up" } else { "down" })
            }
            What::Rebooted => "has booted again".into(),
            What::Dropped { opcode, message, peer, .. } => {
                let reply = if message == "reply" { "the reply to " } else { "" };
                format!(
                    "FAULT: {reply}a {} with {} is dropped",
                    request_name(opcode),
                    self.name_of_nid(peer)
                )
            }
            What::AstResent { client, opcode } => {
                let previous = self.resends.insert(client.clone(), at.time);
                previous.is_none_or(|time| at.time - time > SAME_STORY).then_some(())?;
                format!(
                    "got no answer, and resends the {} to {}",
                    request_name(opcode),
                    self.name_of_uuid(client)
                )
            }
            What::RpcTimeout { opcode, waited } if !opcode.ends_with("CALLBACK") => {
                format!("got no reply to a {} in {waited} s", request_name(opcode))
            }
            What::Route { gateway, is_up } => self.route_words(&at, gateway, *is_up)?,
            What::ImportLost { .. } => {
                self.troubled.insert(at.node);
                return None;
            }
            What::ImportConnected { target, client } => {
                match self.owners.insert(client.clone(), at.node) {
                    Some(_) => format!("has reconnected to {target}"),
                    None => format!("has connected to {target}"),
                }
            }
            What::ExportEvicted { client, reason, .. } => {
                let why = match &**reason {
                    "ping-timeout" => "it has been silent for too long",
                    "lock-callback-timeout" => "it did not give its lock back in time",
                    "node-down" => "its node is known to have died",
                    "recovery-timeout" => "it did not come back after the restart",
                    "replay-failed" => "what it had cannot be restored",
                    other => other,
                };
                format!("EVICTS {}: {why}", self.name_of_uuid(client))
            }
            What::ImportEvicted { target } => {
                format!("learns that {target} has evicted it, and drops its locks")
            }
            What::DataDiscarded { pages } => format!("discards {pages} unwritten pages"),
            What::LockGranted(_, lock)
                if waited >= SLOW && !lock.target.starts_with(PROGRAM_FILE_SYSTEM) =>
            {
                self.troubled.insert(at.node);
                self.operations.insert(at.node, at.time);
                format!("gets the lock after waiting {waited:.1} s")
            }
            What::OperationBegin => {
                self.operations.insert(at.node, at.time);
                return None;
            }
            What::OperationEnd { status } => self.operation_words(at.node, *status, waited)?,
            What::ProgramRound { status: 0, output, .. } => {
                self.program.0 += 1;
                (at.time >= self.program.1).then(|| self.program.1 = at.time + PROGRAM_PAUSE)?;
                format!("its program, round {}: {output}", self.program.0)
            }
            What::ProgramRound { output, .. } => format!("its program FAILS: {output}"),
            What::ReadEnd { is_intact: false, .. } => "reads DAMAGED data".into(),
            _ => return None,
        })
    }

    fn route_words(
        &mut self,
        at: &crate::event::Moment,
        gateway: &str,
        is_up: bool,
    ) -> Option<String> {
        let topology = &self.scenario.topology;
        let router = topology.node_with(gateway.parse().ok()?)?;
        if is_up {
            self.avoided.remove(&(at.node, router));
            return Some(format!("uses {} again", topology.name(router)));
        }
        self.avoided.insert((at.node, router));
        if at.time >= 0.0 {
            self.troubled.insert(at.node);
        }
        let tier = topology.tiers().find(|tier| tier.contains(&router))?;
        let others = tier.filter(|&other| !self.avoided.contains(&(at.node, other)));
        let rest = match others.collect::<Vec<_>>()[..] {
            [] => "has no route left".into(),
            [only] => format!("sends everything through {}", topology.name(only)),
            ref several => format!("has {} routers left", several.len()),
        };
        Some(format!("gives up on {}, and {rest}", topology.name(router)))
    }

    fn operation_words(&mut self, client: NodeId, status: i32, took: f64) -> Option<String> {
        self.operations.remove(&client);
        if status != 0 {
            self.troubled.insert(client);
            return Some(format!(
                "its application gets an error: {}",
                std::io::Error::from_raw_os_error(-status)
            ));
        }
        let is_notable = self.troubled.remove(&client) || took >= SLOW;
        let done = match self.scenario.workload.has_metadata() {
            _ if self.scenario.workload.is_striped() => "has made its calls on the shared file",
            true => "has made its change to the namespace",
            false => "has written, synced and read its data back",
        };
        is_notable.then(|| done.into())
    }
}
