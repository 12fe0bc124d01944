// SPDX-License-Identifier: GPL-2.0

//! `lnetctl fault`.

use super::{
    table::{Answer, Keys, Kind, Row},
    wire::rule_type::{ADD, DELAY, DELETE, RESET},
    words::{unexpected, Word, Words},
};
use crate::{
    fault::{Effect, Faults, Filter, Pace, Pattern, RuleSpec},
    Lnet,
};
use core::num::NonZeroU32;
use libcfs::{
    control::{Message, Refusal},
    param::DAY,
    prelude::*,
    refusal,
};

const ALL_TYPES: u32 = 0b1111;
const PUT_AND_GET: u32 = 0b0110;

const RULE: Keys = &[
    ("fault", Kind::ListTitle),
    ("rule_type", Kind::Text),
    ("fa_src", Kind::Text),
    ("fa_dst", Kind::Text),
    ("fa_ptl_mask", Kind::Unsigned),
    ("fa_msg_mask", Kind::Unsigned),
    ("da_rate", Kind::Unsigned),
    ("da_interval", Kind::Unsigned),
    ("ds_dropped", Kind::Unsigned),
    ("la_rate", Kind::Unsigned),
    ("la_interval", Kind::Unsigned),
    ("la_latency", Kind::Unsigned),
    ("ls_delayed", Kind::Unsigned),
    ("fs_count", Kind::Unsigned),
    ("fs_put", Kind::Unsigned),
    ("fs_ack", Kind::Unsigned),
    ("fs_get", Kind::Unsigned),
    ("fs_reply", Kind::Unsigned),
];

struct Order {
    rule_type: i64,
    filter: Filter,
    rate: u32,
    interval: u32,
    latency: u32,
    strikes_all: bool,
}

impl Order {
    fn parse(mut words: Words<'_>) -> Result<Self, Refusal> {
        let [source, destination, local] = [Pattern::Any; 3];
        let filter = Filter { source, destination, local, portals: 0, types: 0 };
        let mut this =
            Self { rule_type: -1, filter, rate: 0, interval: 0, latency: 0, strikes_all: false };
        while let Some(word) = words.find(|&word| word != Word::Start) {
            let Word::Text(key) = word else { return Err(unexpected(word)) };
            let mut up_to = |max: u32| words.number(key, 0..=max.into()).map(|it| it as u32);
            match key {
                "rule_type" => this.rule_type = up_to(7)?.into(),
                "fa_msg_mask" => this.filter.types = up_to(ALL_TYPES)?,
                "da_rate" | "la_rate" => this.rate = up_to(u32::MAX)?,
                "da_interval" | "la_interval" => this.interval = up_to(DAY)?,
                "la_latency" => this.latency = up_to(DAY)?,
                "da_drop_all" => this.strikes_all = up_to(1)? == 1,
                // The moment within an interval is always random.
                "da_random" => drop(up_to(1)?),
                "da_health_error_mask" if up_to(u32::MAX)? == 0 => {}
                "da_health_error_mask" => {
                    return Err(refusal!(EOPNOTSUPP, "there are no health errors to simulate"));
                }
                "fa_ptl_mask" => {
                    this.filter.portals = words.number(key, i64::MIN..=i64::MAX)? as u64
                }
                "fa_src" => this.filter.source = words.parse(key)?,
                "fa_dst" => this.filter.destination = words.parse(key)?,
                "fa_local_nid" => this.filter.local = words.parse(key)?,
                _ => return Err(unexpected(word)),
            }
        }
        match this.rule_type {
            -1 => Err(refusal!(EINVAL, "the request has no rule_type")),
            _ => Ok(this),
        }
    }

    fn is_about_delay(&self) -> bool {
        self.rule_type & DELAY != 0
    }

    fn selects(&self, rule: &RuleSpec) -> bool {
        self.is_about_delay() == (rule.effect != Effect::Drop)
            && self.filter.source.covers(rule.filter.source)
            && self.filter.destination.covers(rule.filter.destination)
    }

    fn rule(&self) -> Result<RuleSpec, Refusal> {
        let pace = match (NonZeroU32::new(self.rate), NonZeroU32::new(self.interval)) {
            _ if self.strikes_all => Pace::Rate(NonZeroU32::MIN),
            (Some(rate), None) => Pace::Rate(rate),
            (None, Some(interval)) => Pace::Interval(interval),
            _ => return Err(refusal!(EINVAL, "a rule needs either a rate or an interval")),
        };
        let effect = match self.latency {
            _ if !self.is_about_delay() => Effect::Drop,
            0 => return Err(refusal!(EINVAL, "a delay rule needs a latency")),
            latency => Effect::Delay(seconds(latency)),
        };
        let possible = if self.filter.portals == 0 { ALL_TYPES } else { PUT_AND_GET };
        let types = if self.filter.types == 0 { possible } else { self.filter.types & possible };
        if types == 0 {
            return Err(refusal!(EINVAL, "only a PUT or a GET has a portal"));
        }
        Ok(RuleSpec { filter: Filter { types, ..self.filter }, pace, effect })
    }
}

pub(super) fn change(lnet: &Arc<Lnet>, words: Words<'_>) -> Result<(), Refusal> {
    let order = Order::parse(words)?;
    match order.rule_type & !DELAY {
        ADD => Faults::add(lnet, order.rule()?).map_err(|error| match error {
            ENOSPC => refusal!(error, "there are too many rules"),
            _ => error.into(),
        })?,
        DELETE => {
            let is_all = [order.filter.source, order.filter.destination] == [Pattern::Any; 2];
            if Faults::remove(lnet, &|rule| order.selects(rule)) == 0 && !is_all {
                return Err(refusal!(ENOENT, "no rule has that source and destination"));
            }
        }
        RESET => lnet.faults.reset(&|rule| order.selects(rule)),
        _ => return Err(refusal!(EINVAL, "rules are listed by a dump")),
    }
    Ok(())
}

pub(super) fn show(lnet: &Lnet, words: Words<'_>) -> Result<Vec<Message>, Refusal> {
    let (order, mut answer) = (Order::parse(words)?, Answer::default());
    for (rule, counts) in lnet.faults.list()?.iter().filter(|(rule, _)| order.selects(rule)) {
        let mut row = Row::new(RULE);
        let (name, keys) = match rule.effect {
            Effect::Drop => ("drop", ["da_rate", "da_interval", "ds_dropped"]),
            Effect::Delay(latency) => {
                row.unsigned("la_latency", latency.as_secs())?;
                ("delay", ["la_rate", "la_interval", "ls_delayed"])
            }
        };
        let (rate, interval) = match rule.pace {
            Pace::Rate(rate) => (rate.get(), 0),
            Pace::Interval(interval) => (0, interval.get()),
        };
        row.text("rule_type", &name)?;
        row.text("fa_src", &rule.filter.source)?;
        row.text("fa_dst", &rule.filter.destination)?;
        row.unsigned("fa_ptl_mask", rule.filter.portals)?;
        row.unsigned("fa_msg_mask", rule.filter.types.into())?;
        row.unsigned("fs_count", counts.matched)?;
        let values = [rate.into(), interval.into(), counts.struck.iter().sum()];
        let by_type = ["fs_ack", "fs_put", "fs_get", "fs_reply"].into_iter().zip(counts.struck);
        for (key, value) in keys.into_iter().zip(values).chain(by_type) {
            row.unsigned(key, value)?;
        }
        answer.push(row)?;
    }
    Ok(answer.messages)
}
