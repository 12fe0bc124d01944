// SPDX-License-Identifier: GPL-2.0

//! Rules that lose requests and replies on purpose, as this node sends or receives them.

use crate::wire::{Kind, Opcode};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use libcfs::{collections::Map, prelude::*, random_u64};
use lnet::Nid;

const MAX_RULES: usize = 256;
const MILLION: u32 = 1_000_000;
const USAGE: &str = "expected `add ID [opcode=NAME] [message=request|reply] [count=N] [ppm=N]` \
                     or `del ID`";

struct Rule {
    opcode: Option<Opcode>,
    kind: Option<Kind>,
    /// How many messages it may drop, if that is limited.
    count: Option<u64>,
    /// How many in a million matching messages it drops.
    ppm: u32,
    hits: u64,
}

impl Rule {
    fn parse<'a>(settings: impl Iterator<Item = &'a str>) -> Option<Self> {
        let mut rule = Self { opcode: None, kind: None, count: None, ppm: MILLION, hits: 0 };
        for setting in settings {
            match setting.split_once('=')? {
                ("opcode", name) => rule.opcode = Some(Opcode::from_name(name)?),
                ("message", "request") => rule.kind = Some(Kind::Request),
                ("message", "reply") => rule.kind = Some(Kind::Reply),
                ("count", count) => rule.count = Some(count.parse().ok()?),
                ("ppm", ppm) => rule.ppm = ppm.parse().ok().filter(|&ppm| ppm <= MILLION)?,
                _ => return None,
            }
        }
        Some(rule)
    }

    fn strikes(&self, opcode: Opcode, kind: Kind) -> bool {
        self.opcode.is_none_or(|wanted| wanted == opcode)
            && self.kind.is_none_or(|wanted| wanted == kind)
            && self.count.is_none_or(|count| self.hits < count)
            && random_u64() % u64::from(MILLION) < self.ppm.into()
    }
}

pub(crate) struct DropRules {
    /// Spares every message the lock while there are no rules.
    has_rules: AtomicBool,
    rules: Mutex<Map<u32, Rule>>,
}

impl DropRules {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self { has_rules: AtomicBool::new(false), rules: new_mutex!(Map::new())? })
    }

    pub(crate) fn configure(&self, text: &str) -> Result {
        let refused = |error, reason| refuse!(error, "drop_rules: {text:?} is refused: {reason}");
        let mut words = text.split_whitespace();
        let (verb, id) = (words.next(), words.next().and_then(|id| id.parse().ok()));
        let mut rules = self.rules.lock();
        match (verb, id, Rule::parse(words)) {
            (Some("add"), _, _) if rules.len() >= MAX_RULES => {
                return Err(refused(ENOSPC, "there are 256 rules already"));
            }
            (Some("add"), Some(id), Some(rule)) => _ = rules.insert(id, rule)?,
            (Some("del"), Some(id), _) => {
                rules.remove(&id).ok_or_else(|| refused(ENOENT, "there is no such rule"))?;
            }
            _ => return Err(refused(EINVAL, USAGE)),
        }
        self.has_rules.store(!rules.is_empty(), Relaxed);
        Ok(())
    }

    pub(crate) fn show(&self, out: &mut Text) -> Result {
        self.rules.lock().iter().try_for_each(|(id, rule)| writeln!(out, "{id} hits={}", rule.hits))
    }

    /// Whether a message to or from `peer` is to be lost.
    pub(crate) fn strike(&self, opcode: Opcode, kind: Kind, peer: Nid) -> bool {
        if !self.has_rules.load(Relaxed) {
            return false;
        }
        let mut rules = self.rules.lock();
        let Some((&id, _)) = rules.iter().find(|(_, rule)| rule.strikes(opcode, kind)) else {
            return false;
        };
        if let Some(rule) = rules.get_mut(&id) {
            rule.hits += 1;
        }
        let message = if kind == Kind::Request { "request" } else { "reply" };
        event!("fault.drop rule={id} opcode={opcode} message={message} peer={peer}");
        true
    }
}
