// SPDX-License-Identifier: GPL-2.0

//! `lnetctl routing`, `set` and `stats`.
//!
//! Lustre's tools read these through ioctls. The dumps are for ours, which makes none.

use super::{
    table::{Answer, Keys, Kind, Row},
    words::{unexpected, Word, Words},
};
use crate::{buffers::MAX_BUFFERS, Lnet};
use libcfs::{
    control::{Message, Refusal},
    payload::PAGE_SIZE,
    prelude::*,
    refusal,
};

const POOL_NAMES: [&str; 3] = ["tiny", "small", "large"];

const ROUTING: Keys = &[
    ("routing", Kind::MapTitle),
    ("enable", Kind::Unsigned),
    ("tiny", Kind::Map(POOL)),
    ("small", Kind::Map(POOL)),
    ("large", Kind::Map(POOL)),
];
const POOL: Keys = &[
    ("npages", Kind::Signed),
    ("nbuffers", Kind::Signed),
    ("credits", Kind::Signed),
    ("mincredits", Kind::Signed),
];
const STATISTICS: Keys = &[
    ("statistics", Kind::MapTitle),
    ("msgs_alloc", Kind::Unsigned),
    ("msgs_max", Kind::Unsigned),
    ("send_count", Kind::Unsigned),
    ("resend_count", Kind::Unsigned),
    ("network_timeout_count", Kind::Unsigned),
    ("recv_count", Kind::Unsigned),
    ("route_count", Kind::Unsigned),
    ("drop_count", Kind::Unsigned),
    ("send_length", Kind::Unsigned),
    ("recv_length", Kind::Unsigned),
    ("route_length", Kind::Unsigned),
    ("drop_length", Kind::Unsigned),
];

/// An export has the state of the pools beside the switch.
pub(super) fn parse_switch(mut words: Words<'_>) -> Result<bool, Refusal> {
    let key = words.find(|&word| word == Word::Text("enable"));
    key.ok_or_else(|| refusal!(EINVAL, "routing needs the key enable"))?;
    Ok(words.number("enable", 0..=1)? == 1)
}

pub(super) fn parse_counts(mut words: Words<'_>) -> Result<[i64; 3], Refusal> {
    let mut counts = [-1; 3];
    while let Some(word) = words.find(|&word| word != Word::Start) {
        let pool = POOL_NAMES.iter().position(|&name| word == Word::Text(name));
        let pool = pool.ok_or_else(|| unexpected(word))?;
        counts[pool] = words.number(POOL_NAMES[pool], -1..=MAX_BUFFERS.into())?;
    }
    Ok(counts)
}

/// For each pool, the values of [`POOL`].
pub(super) fn pools(lnet: &Lnet) -> [[i64; 4]; 3] {
    lnet.buffers.0.each_ref().map(|pool| {
        let (free, lowest) = pool.credits.balance();
        [pool.max_payload.div_ceil(PAGE_SIZE) as i64, pool.credits.total().into(), free, lowest]
    })
}

pub(super) fn show(lnet: &Lnet) -> Result<Vec<Message>> {
    let (mut answer, mut row) = (Answer::default(), Row::new(ROUTING));
    row.unsigned("enable", lnet.is_router().into())?;
    for (name, values) in POOL_NAMES.into_iter().zip(pools(lnet)) {
        let mut pool = Row::new(POOL);
        POOL.iter().zip(values).try_for_each(|(key, value)| pool.signed(key.0, value))?;
        row.nest(name, &[pool])?;
    }
    answer.push(row).map(|()| answer.messages)
}

pub(super) fn show_stats(lnet: &Lnet) -> Result<Vec<Message>> {
    let (mut answer, mut row) = (Answer::default(), Row::new(STATISTICS));
    let [in_flight, most, sent, rest @ ..] = lnet.stats.all();
    let (resent, timeouts) = (lnet.stats.resent.read().0, lnet.stats.timeouts.read().0);
    let values = [in_flight, most, sent, resent, timeouts].into_iter().chain(rest);
    let mut values = STATISTICS.iter().skip(1).zip(values);
    values.try_for_each(|(key, value)| row.unsigned(key.0, value))?;
    answer.push(row).map(|()| answer.messages)
}
