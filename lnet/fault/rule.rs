// SPDX-License-Identifier: GPL-2.0

//! Which messages a fault rule strikes.

use crate::{
    wire::{Command, Header},
    Net, Nid,
};
use core::{fmt, num::NonZeroU32, str::FromStr};
use libcfs::{prelude::*, random_u64};

/// Some NIDs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pattern {
    Any,
    On(Net),
    Only(Nid),
}

impl Pattern {
    fn matches(self, nid: Nid) -> bool {
        [Self::Any, Self::On(nid.net()), Self::Only(nid)].contains(&self)
    }

    /// Whether it matches all that `other` does.
    pub(crate) fn covers(self, other: Self) -> bool {
        self == Self::Any || self == other || matches!(other, Self::Only(nid) if self.matches(nid))
    }
}

impl FromStr for Pattern {
    type Err = &'static str;

    /// Lustre's tools spell a wildcard as `<?>`, and a whole net with an address of all ones.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.strip_prefix("*@") {
            Some(net) => net.parse().map(Self::On),
            None if matches!(text, "*" | "<?>") => Ok(Self::Any),
            None => text.parse().map(|nid: Nid| match nid.address() {
                u32::MAX => Self::On(nid.net()),
                _ => Self::Only(nid),
            }),
        }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Any => f.write_str("<?>"),
            Self::On(net) => Nid::new(net, u32::MAX).fmt(f),
            Self::Only(nid) => nid.fmt(f),
        }
    }
}

/// The number of a message's type, and its portal.
fn classify(header: &Header) -> (usize, Option<u32>) {
    match header.command {
        Command::Ack { .. } => (0, None),
        Command::Put { aim, .. } => (1, Some(aim.portal)),
        Command::Get { aim, .. } => (2, Some(aim.portal)),
        Command::Reply { .. } => (3, None),
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Filter {
    pub(crate) source: Pattern,
    pub(crate) destination: Pattern,
    /// The interface that the message comes by.
    pub(crate) local: Pattern,
    /// A bit for each portal; none means any message.
    pub(crate) portals: u64,
    /// A bit each for ACK, PUT, GET and REPLY.
    pub(crate) types: u32,
}

impl Filter {
    pub(super) fn matches(&self, header: &Header, local: Nid) -> bool {
        let (kind, portal) = classify(header);
        let portal = portal.and_then(|portal| 1u64.checked_shl(portal)).unwrap_or(0);
        self.source.matches(header.source)
            && self.destination.matches(header.destination)
            && self.local.matches(local)
            && self.types & (1 << kind) != 0
            && (self.portals == 0 || self.portals & portal != 0)
    }
}

/// How many of the matching messages are struck. Which ones is left to chance.
#[derive(Clone, Copy)]
pub(crate) enum Pace {
    /// One in each run of this many.
    Rate(NonZeroU32),
    /// One in each period of this many seconds.
    Interval(NonZeroU32),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Drop,
    Delay(Duration),
}

#[derive(Clone, Copy)]
pub(crate) struct RuleSpec {
    pub(crate) filter: Filter,
    pub(crate) pace: Pace,
    pub(crate) effect: Effect,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    pub(crate) matched: u64,
    /// ACKs, PUTs, GETs and REPLYs.
    pub(crate) struck: [u64; 4],
}

/// Keeps a pace. It measures in matching messages for a rate, and in nanoseconds for an interval.
pub(super) struct Trigger {
    pace: Pace,
    started: Instant,
    next_strike: u64,
    pub(super) counts: Counts,
}

impl Trigger {
    pub(super) fn new(pace: Pace, now: Instant) -> Self {
        let mut this = Self { pace, started: now, next_strike: 0, counts: Counts::default() };
        this.next_strike = random_u64() % this.period();
        this
    }

    fn period(&self) -> u64 {
        match self.pace {
            Pace::Rate(messages) => messages.get().into(),
            Pace::Interval(seconds) => u64::from(seconds.get()) * 1_000_000_000,
        }
    }

    pub(super) fn strikes(&mut self, header: &Header, now: Instant) -> bool {
        let position = match self.pace {
            Pace::Rate(_) => self.counts.matched,
            Pace::Interval(_) => (now - self.started).as_nanos() as u64,
        };
        self.counts.matched += 1;
        if position < self.next_strike {
            return false;
        }
        let period = self.period();
        let next_period = (position / period + 1).saturating_mul(period);
        self.next_strike = next_period.saturating_add(random_u64() % period);
        self.counts.struck[classify(header).0] += 1;
        true
    }
}
