// SPDX-License-Identifier: GPL-2.0

//! `lnetctl peer`.

use super::{
    figures::{statistics, Health, STATISTICS},
    table::{Answer, Keys, Kind, Row},
    words::{unexpected, Word, Words},
    Detail,
};
use crate::{
    files::state,
    peer::{Peer, PeerSpec},
    peer_ni::PeerNi,
    Lnet, Nid,
};
use libcfs::{
    collections::Map,
    control::{Message, Refusal},
    prelude::*,
    refusal,
};

/// As many as fit one message. A peer with more is listed again.
const NIDS_PER_ROW: usize = 12;

const PEER: Keys = &[
    ("peer", Kind::ListTitle),
    ("primary nid", Kind::Text),
    ("Multi-Rail", Kind::Flag),
    ("peer ni", Kind::List(INTERFACE)),
];
const INTERFACE: Keys = &[
    ("nid", Kind::Text),
    ("state", Kind::Text),
    ("max_ni_tx_credits", Kind::Unsigned),
    ("available_tx_credits", Kind::Signed),
    ("min_tx_credits", Kind::Signed),
    ("tx_q_num_of_buf", Kind::Unsigned),
    ("available_rtr_credits", Kind::Signed),
    ("min_rtr_credits", Kind::Signed),
    ("statistics", Kind::Map(STATISTICS)),
    ("health stats", Kind::Map(HEALTH)),
];
const HEALTH: Keys = &[("health value", Kind::Unsigned), ("network timeout", Kind::Unsigned)];

/// The peers that a request lists. An export has their state beside, which is passed over.
pub(super) fn parse(mut words: Words<'_>) -> Result<Vec<PeerSpec>, Refusal> {
    let mut specs: Vec<PeerSpec> = Vec::new();
    while let Some(word) = words.next() {
        match (word, specs.last_mut()) {
            (Word::Text(key @ "primary nid"), _) => {
                specs.push(PeerSpec {
                    primary: words.parse(key)?,
                    nids: Vec::new(),
                    is_multi_rail: true,
                })?;
            }
            (Word::Text("nid" | "Multi-Rail"), None) => return Err(unexpected(word)),
            (Word::Text(key @ "nid"), Some(spec)) => spec.nids.push(words.parse(key)?)?,
            (Word::Text("Multi-Rail"), Some(spec)) => {
                spec.is_multi_rail = match words.next() {
                    Some(Word::Number(number)) => number != 0,
                    Some(Word::Text(text)) => {
                        !["false", "no", "off"].iter().any(|it| text.eq_ignore_ascii_case(it))
                    }
                    _ => return Err(refusal!(EINVAL, "Multi-Rail has no value")),
                };
            }
            _ => {}
        }
    }
    if specs.is_empty() {
        return Err(refusal!(EINVAL, "the request names no primary nid"));
    }
    Ok(specs)
}

pub(super) fn show(
    lnet: &Lnet,
    mut words: Words<'_>,
    detail: Detail,
) -> Result<Vec<Message>, Refusal> {
    let key = words.find(|&word| word == Word::Text("primary nid"));
    let wanted: Option<Nid> = key.map(|_| words.parse("primary nid")).transpose()?;
    let mut answer = Answer::default();
    let mut add = |nids: &[Nid], peer: Option<&Peer>| {
        for part in nids.chunks(NIDS_PER_ROW).filter(|_| wanted.is_none_or(|it| nids.contains(&it)))
        {
            let mut row = Row::new(PEER);
            row.text("primary nid", &nids[0])?;
            if peer.is_some_and(|peer| peer.state.lock().is_multi_rail) {
                row.flag("Multi-Rail")?;
            }
            let rows = part.iter().map(|&nid| describe(lnet, nid, peer, detail));
            row.nest("peer ni", &rows.try_vec_of_results()?)?;
            answer.push(row)?;
        }
        Result::<()>::Ok(())
    };
    let mut shown = Map::new();
    for (_, peer) in &lnet.peers.all()? {
        let state = peer.state.lock();
        let (nids, is_configured) = (Vec::from_slice(&state.nids)?, state.is_configured);
        drop(state);
        nids.iter().try_for_each(|&nid| shown.insert(nid, ()).map(drop))?;
        // What has been discovered will be again.
        if detail != Detail::Backup || is_configured {
            add(&nids, Some(peer))?;
        }
    }
    for interface in lnet.all_interfaces()?.iter().filter(|_| detail != Detail::Backup) {
        for nid in interface.all_peer_nis()?.iter().map(|it| it.nid) {
            if shown.insert(nid, ())?.is_none() {
                add(&[nid], None)?;
            }
        }
    }
    match wanted {
        Some(nid) if answer.messages.is_empty() => Err(refusal!(ENOENT, "there is no peer {nid}")),
        _ => Ok(answer.messages),
    }
}

/// Each of our interfaces has its own credits for `nid`, which are added up.
fn describe(lnet: &Lnet, nid: Nid, peer: Option<&Peer>, detail: Detail) -> Result<Row> {
    let mut row = Row::new(INTERFACE);
    row.text("nid", &nid)?;
    if detail == Detail::Backup {
        return Ok(row);
    }
    let parts = lnet.all_interfaces()?.iter().filter_map(|it| it.find_peer_ni(nid)).try_vec()?;
    let (mut health, mut by_rails) = (Health::default(), None);
    if let Some(peer) = peer {
        for rail in peer.state.lock().rails.iter().filter(|rail| rail.ends.remote == nid) {
            health = health.with(rail);
            by_rails =
                by_rails.max((rail.is_proven() || rail.has_failed()).then_some(rail.is_proven()));
        }
    }
    let known = parts.iter().filter(|it| it.can_send() || it.is_refusing());
    let is_up = by_rails.or(known.map(|it| !it.is_refusing()).max());
    row.text("state", is_up.map_or(&"NA", state))?;
    if detail == Detail::Brief {
        return Ok(row);
    }
    let sum = |figure: &dyn Fn(&PeerNi) -> i64| parts.iter().map(|it| figure(it)).sum::<i64>();
    row.unsigned("max_ni_tx_credits", sum(&|it| it.credits.total().into()) as u64)?;
    row.signed("available_tx_credits", sum(&|it| it.credits.balance().0))?;
    row.signed("min_tx_credits", sum(&|it| it.credits.balance().1))?;
    row.unsigned("tx_q_num_of_buf", sum(&|it| it.queued() as i64) as u64)?;
    row.signed("available_rtr_credits", sum(&|it| it.buffer_credits.balance().0))?;
    row.signed("min_rtr_credits", sum(&|it| it.buffer_credits.balance().1))?;
    let counts = [0, 1, 2].map(|index| parts.iter().map(|it| it.traffic.read()[index]).sum());
    row.nest("statistics", &[statistics(counts)?])?;
    if detail == Detail::Full {
        let mut figures = Row::new(HEALTH);
        figures.unsigned("health value", health.value())?;
        figures.unsigned("network timeout", health.failures)?;
        row.nest("health stats", &[figures])?;
    }
    Ok(row)
}
