// SPDX-License-Identifier: GPL-2.0

//! `lnetctl ping` and `discover`, and `lctl ping`.

use super::{
    table::{Answer, Keys, Kind, Row},
    words::{parse, unexpected, Word, Words},
};
use crate::{files::DEFAULT_PING_TIMEOUT, peer::Discovery, wire::PingInfo, Lnet, Nid};
use libcfs::{
    control::{Message, Refusal},
    prelude::*,
    refusal,
    task::block_on,
};

/// No netlink family can come or go while a request is being served.
const MAX_TIMEOUT_MS: i64 = 180_000;
const MAX_TARGETS: usize = 4096;
/// As many as fit one message.
const MAX_NIDS_SHOWN: usize = 64;

const REACHED: Keys = &[
    ("ping", Kind::ListTitle),
    ("primary nid", Kind::Text),
    ("Multi-Rail", Kind::Flag),
    ("peer_ni", Kind::List(INTERFACE)),
];
const INTERFACE: Keys = &[("nid", Kind::Text)];
const FAILED: Keys = &[
    ("manage", Kind::ListTitle),
    ("ping", Kind::Text),
    ("errno", Kind::Signed),
    ("descr", Kind::Text),
];

/// Pings all the NIDs of a request at once.
pub(super) fn run(lnet: &Arc<Lnet>, mut words: Words<'_>) -> Result<Vec<Message>, Refusal> {
    let (mut targets, mut source, mut timeout) = (Vec::new(), None, seconds(DEFAULT_PING_TIMEOUT));
    while let Some(word) = words.next() {
        match word {
            Word::Start | Word::Text("nids") => {}
            Word::Text(key @ "source") => source = Some(words.parse::<Nid>(key)?),
            // Lustre's `lctl` sends up to 120 seconds, and its `lnetctl` thousands of milliseconds.
            Word::Text(key @ "timeout") => match words.number(key, 1..=MAX_TIMEOUT_MS)? {
                count @ ..=120 => timeout = seconds(count as u32),
                count => timeout = Duration::from_millis(count.unsigned_abs()),
            },
            Word::Text(nid) => targets.push(parse::<Nid>(nid)?)?,
            Word::Number(_) => return Err(unexpected(word)),
        }
    }
    if !(1..=MAX_TARGETS).contains(&targets.len()) {
        return Err(refusal!(EINVAL, "a ping needs 1 to {MAX_TARGETS} NIDs"));
    }
    if let Some(nid) = source.filter(|&nid| !lnet.is_own(nid)) {
        return Err(refusal!(EINVAL, "the source {nid} is not a NID of this node"));
    }
    let deadline = now() + timeout;
    let pings = targets.iter().map(|&nid| Discovery::start(lnet, source, nid)).try_vec()?;
    let outcomes = pings.into_iter().zip(&targets).map(|(ping, &nid)| match ping {
        Ok(mut discovery) => {
            let lnet = lnet.clone();
            block_on(async move {
                match source {
                    Some(_) => discovery.finish(deadline).await,
                    None => discovery.finish_on_any_rail(&lnet, nid, deadline)?.await,
                }
            })
        }
        Err(error) => Ok(Err(error)),
    });
    let (outcomes, mut answer) = (outcomes.try_vec_of_results()?, Answer::default());
    for (&nid, outcome) in targets.iter().zip(&outcomes) {
        outcome.iter().try_for_each(|info| answer.push(reached(nid, info)?))?;
    }
    for (nid, outcome) in targets.iter().zip(&outcomes) {
        let Err(error) = outcome else { continue };
        let mut row = Row::new(FAILED);
        // Lustre's tools paste a value into their YAML, and end its line only if it is not empty.
        row.text("ping", &"\n")?;
        row.signed("errno", error.status().into())?;
        row.text("descr", &format_args!("failed to ping {nid}"))?;
        answer.push(row)?;
    }
    Ok(answer.messages)
}

fn reached(target: Nid, info: &PingInfo) -> Result<Row> {
    let nids = info.nids();
    let (mut row, is_multi_rail) = (Row::new(REACHED), info.features & PingInfo::MULTI_RAIL != 0);
    row.text("primary nid", &nids.clone().next().filter(|_| is_multi_rail).unwrap_or(target))?;
    if is_multi_rail {
        row.flag("Multi-Rail")?;
    }
    let interfaces = nids.take(MAX_NIDS_SHOWN).map(|nid| {
        let mut row = Row::new(INTERFACE);
        row.text("nid", &nid).map(|()| row)
    });
    row.nest("peer_ni", &interfaces.try_vec_of_results()?)?;
    Ok(row)
}
