// SPDX-License-Identifier: GPL-2.0

//! `lnetctl peer`. A peer here is one NID of a neighbour.

use super::{
    table::{Answer, Keys, Kind, Row},
    words::{Word, Words},
    Detail,
};
use crate::{files::state, peer::Peer, Lnet, Nid};
use libcfs::{
    control::{Message, Refusal},
    prelude::*,
    refusal,
};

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
];

/// Accepts peers with one NID each, as an export lists them. Those need no configuring.
pub(super) fn check_plain(mut words: Words<'_>) -> Result<(), Refusal> {
    let mut primary: Option<Nid> = None;
    while let Some(word) = words.next() {
        match word {
            Word::Text(key @ "primary nid") => primary = Some(words.parse(key)?),
            Word::Text(key @ "nid") if Some(words.parse(key)?) != primary => {
                return Err(refusal!(EOPNOTSUPP, "a peer can have only one NID"));
            }
            _ => {}
        }
    }
    Ok(())
}

pub(super) fn show(
    lnet: &Lnet,
    mut words: Words<'_>,
    detail: Detail,
) -> Result<Vec<Message>, Refusal> {
    let key = words.find(|&word| word == Word::Text("primary nid"));
    let wanted: Option<Nid> = key.map(|_| words.parse("primary nid")).transpose()?;
    let mut answer = Answer::default();
    // No peer is configured, so a backup has none.
    for interface in lnet.all_interfaces()?.iter().filter(|_| detail != Detail::Backup) {
        for peer in
            interface.all_peers()?.iter().filter(|it| wanted.is_none_or(|nid| nid == it.nid))
        {
            let mut row = Row::new(PEER);
            row.text("primary nid", &peer.nid)?;
            row.nest("peer ni", &[describe(peer, detail)?])?;
            answer.push(row)?;
        }
    }
    match wanted {
        Some(nid) if answer.messages.is_empty() => Err(refusal!(ENOENT, "there is no peer {nid}")),
        _ => Ok(answer.messages),
    }
}

fn describe(peer: &Peer, detail: Detail) -> Result<Row> {
    let mut row = Row::new(INTERFACE);
    row.text("nid", &peer.nid)?;
    let is_known = peer.can_send() || peer.is_refusing();
    row.text("state", if is_known { state(!peer.is_refusing()) } else { &"NA" })?;
    if detail == Detail::Verbose {
        let (send, router) = (peer.credits.balance(), peer.buffer_credits.balance());
        row.unsigned("max_ni_tx_credits", peer.credits.total().into())?;
        row.signed("available_tx_credits", send.0)?;
        row.signed("min_tx_credits", send.1)?;
        row.unsigned("tx_q_num_of_buf", peer.queued() as u64)?;
        row.signed("available_rtr_credits", router.0)?;
        row.signed("min_rtr_credits", router.1)?;
    }
    Ok(row)
}
