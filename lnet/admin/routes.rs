// SPDX-License-Identifier: GPL-2.0

//! `lnetctl route`.

use super::{
    table::{Answer, Keys, Kind, Row},
    words::{unexpected, Word, Words},
    Detail,
};
use crate::{config::RouteSpec, files::state, Lnet, Net, Nid};
use libcfs::{
    control::{Message, Refusal},
    prelude::*,
    refusal,
};

const ROUTE: Keys = &[
    ("route", Kind::ListTitle),
    ("net", Kind::Text),
    ("gateway", Kind::Text),
    ("hop", Kind::Signed),
    ("priority", Kind::Unsigned),
    ("state", Kind::Text),
    ("type", Kind::Text),
];

/// What one item of a request says.
#[derive(Default, PartialEq)]
struct Entry {
    net: Option<Net>,
    gateway: Option<Nid>,
    hops: Option<u8>,
    priority: Option<u32>,
}

impl Entry {
    fn matches(&self, route: &RouteSpec) -> bool {
        self.net.is_none_or(|net| net == route.net)
            && self.gateway.is_none_or(|gateway| gateway == route.gateway)
            && self.hops.is_none_or(|hops| Some(hops) == route.hops)
            && self.priority.is_none_or(|priority| priority == route.priority)
    }
}

fn entries(mut words: Words<'_>) -> Result<Vec<Entry>, Refusal> {
    let (mut entries, mut entry) = (Vec::new(), Entry::default());
    loop {
        match words.next() {
            word @ (None | Some(Word::Start)) => {
                if entry != Entry::default() {
                    entries.push(core::mem::take(&mut entry))?;
                }
                if word.is_none() {
                    return Ok(entries);
                }
            }
            Some(Word::Text(key @ "net")) if entry.net.is_none() => {
                entry.net = Some(words.parse(key)?);
            }
            Some(Word::Text(key @ "gateway")) if entry.gateway.is_none() => {
                entry.gateway = Some(words.parse(key)?);
            }
            Some(Word::Text(key @ "hop")) => match words.number(key, i64::MIN..=i64::MAX)? {
                -1 => {}
                hops @ 1..=255 => entry.hops = Some(hops as u8),
                hops => return Err(refusal!(EINVAL, "hop {hops} is refused; expected 1 to 255")),
            },
            Some(Word::Text(key @ "priority")) => entry.priority = words.optional(key, u32::MAX)?,
            // An export has these.
            Some(Word::Text("state" | "type" | "health_sensitivity")) => drop(words.next()),
            Some(word) => return Err(unexpected(word)),
        }
    }
}

pub(super) fn parse(words: Words<'_>) -> Result<Vec<RouteSpec>, Refusal> {
    let (entries, mut routes) = (entries(words)?, Vec::new());
    let incomplete = || refusal!(EINVAL, "a route needs a net and a gateway");
    entries.first().ok_or_else(incomplete)?;
    for Entry { net, gateway, hops, priority } in entries {
        let (net, gateway) = net.zip(gateway).ok_or_else(incomplete)?;
        routes.push(RouteSpec { net, gateway, hops, priority: priority.unwrap_or(0) })?;
    }
    Ok(routes)
}

pub(super) fn show(lnet: &Lnet, words: Words<'_>, detail: Detail) -> Result<Vec<Message>, Refusal> {
    let wanted = entries(words)?;
    let table = lnet.routes.lock();
    let routes = table.routes().map(|it| (it.spec, it.is_up, table.is_single_hop(&it.spec)));
    let routes = routes.try_vec()?;
    drop(table);
    let mut answer = Answer::default();
    for (spec, is_up, is_single_hop) in routes {
        if !wanted.is_empty() && !wanted.iter().any(|entry| entry.matches(&spec)) {
            continue;
        }
        let mut row = Row::new(ROUTE);
        row.text("net", &spec.net)?;
        row.text("gateway", &spec.gateway)?;
        if detail != Detail::Brief {
            row.signed("hop", spec.hops.map_or(-1, i64::from))?;
            row.unsigned("priority", spec.priority.into())?;
        }
        if matches!(detail, Detail::Verbose | Detail::Full) {
            row.text("state", state(is_up))?;
            if let Some(is_single_hop) = is_single_hop {
                row.text("type", &if is_single_hop { "single-hop" } else { "multi-hop" })?;
            }
        }
        answer.push(row)?;
    }
    Ok(answer.messages)
}
