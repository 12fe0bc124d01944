// SPDX-License-Identifier: GPL-2.0

//! Rules that drop or delay arriving messages, for testing what lies above.

mod rule;

pub(crate) use rule::{Counts, Effect, Filter, Pace, Pattern, RuleSpec};

use crate::{receive::Received, Lnet, Nid};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use libcfs::{collections::Deque, prelude::*, task::Scope, time::sleep_until};
use rule::Trigger;

const MAX_RULES: usize = 256;
/// What one rule holds back at the most. It drops the excess.
const MAX_HELD_BYTES: usize = 64 << 20;

#[derive(Default)]
struct Held {
    messages: Deque<(Instant, Received)>,
    bytes: usize,
}

impl Held {
    fn cost(message: &Received) -> usize {
        message.header.payload_len as usize + 4096
    }

    fn push(&mut self, due: Instant, message: Received) -> Result {
        let bytes = self.bytes + Self::cost(&message);
        if bytes > MAX_HELD_BYTES {
            return Err(ENOBUFS);
        }
        self.messages.push_back((due, message)).map(|()| self.bytes = bytes)
    }

    fn pop(&mut self) -> Option<Received> {
        let (_, message) = self.messages.pop_front()?;
        self.bytes -= Self::cost(&message);
        Some(message)
    }
}

struct Rule {
    spec: RuleSpec,
    trigger: Trigger,
    releaser: Scope,
    held: Arc<Monitor<Held>>,
}

pub(crate) struct Faults {
    /// Spares messages the lock while there are no rules.
    has_rules: AtomicBool,
    rules: Mutex<Vec<Rule>>,
}

impl Faults {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self { has_rules: false.into(), rules: new_mutex!(Vec::new())? })
    }

    /// Passes on a message that came by the interface `local`, unless a rule strikes it.
    pub(crate) fn screen(lnet: &Arc<Lnet>, local: Nid, message: Received) {
        if !lnet.faults.has_rules.load(Relaxed) {
            return message.pass_on(lnet);
        }
        let (mut rules, header) = (lnet.faults.rules.lock(), message.header);
        let mut matching = rules.iter_mut().filter(|it| it.spec.filter.matches(&header, local));
        let Some(rule) = matching.find_map(|it| it.trigger.strikes(&header, now()).then_some(it))
        else {
            drop(rules);
            return message.pass_on(lnet);
        };
        let is_held = match rule.spec.effect {
            Effect::Drop => false,
            Effect::Delay(by) => rule.held.update(|held| held.push(now() + by, message)).is_ok(),
        };
        if !is_held {
            lnet.stats.dropped.count(header.payload_len as usize);
        }
    }

    pub(crate) fn add(lnet: &Arc<Lnet>, spec: RuleSpec) -> Result {
        let (releaser, held) = (Scope::new()?, new_arc(new_monitor!(Held::default())?)?);
        if let Effect::Delay(_) = spec.effect {
            releaser.spawn(release_when_due(lnet.clone(), held.clone()))?;
        }
        let mut rules = lnet.faults.rules.lock();
        let room = if rules.len() < MAX_RULES { rules.reserve(1) } else { Err(ENOSPC) };
        if let Err(error) = room {
            drop(rules);
            return Err(error);
        }
        lnet.faults.has_rules.store(true, Relaxed);
        rules.push(Rule { spec, trigger: Trigger::new(spec.pace, now()), releaser, held })
    }

    /// Removes the rules that `matches`, passes on what they held, and returns how many they were.
    pub(crate) fn remove(lnet: &Arc<Lnet>, matches: &dyn Fn(&RuleSpec) -> bool) -> usize {
        let mut count = 0;
        while let Some(rule) = lnet.faults.take(matches) {
            rule.releaser.cancel();
            let mut held = core::mem::take(&mut *rule.held.lock());
            while let Some(message) = held.pop() {
                message.pass_on(lnet);
            }
            count += 1;
        }
        count
    }

    /// Removes all rules, and discards what they held.
    pub(crate) fn clear(&self) {
        while self.take(&|_| true).is_some() {}
    }

    /// A rule has to be dropped outside the lock, which its task may be waiting for.
    fn take(&self, matches: &dyn Fn(&RuleSpec) -> bool) -> Option<Rule> {
        let mut rules = self.rules.lock();
        let rule = rules.take_first(|rule| matches(&rule.spec));
        self.has_rules.store(!rules.is_empty(), Relaxed);
        rule
    }

    /// Starts the counts of the rules that `matches` afresh.
    pub(crate) fn reset(&self, matches: &dyn Fn(&RuleSpec) -> bool) {
        for rule in self.rules.lock().iter_mut().filter(|rule| matches(&rule.spec)) {
            rule.trigger = Trigger::new(rule.spec.pace, now());
        }
    }

    pub(crate) fn list(&self) -> Result<Vec<(RuleSpec, Counts)>> {
        self.rules.lock().iter().map(|rule| (rule.spec, rule.trigger.counts)).try_vec()
    }
}

async fn release_when_due(lnet: Arc<Lnet>, held: Arc<Monitor<Held>>) {
    loop {
        sleep_until(held.wait_for(|held| held.messages.front().map(|first| first.0)).await).await;
        let message = held.lock().pop();
        if let Some(message) = message {
            message.pass_on(&lnet);
        }
        libcfs::future::yield_now().await;
    }
}
