// SPDX-License-Identifier: GPL-2.0

//! The state machine of an import.

use crate::{
    adaptive::PeerEstimates,
    wire::connect::{ConnectData, RECONNECT},
    wire::Body,
};
use libcfs::prelude::*;
use obdclass::Handle;

/// The time between two evictions. What was asked or granted in one is void in the next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Epoch(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Requests wait for a connect to succeed.
    Connecting,
    /// The target has forgotten us, and the caches are being emptied.
    Evicted,
    Full,
    Closed,
}

impl State {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Connecting => "CONNECTING",
            Self::Evicted => "EVICTED",
            Self::Full => "FULL",
            Self::Closed => "CLOSED",
        }
    }
}

/// What a successful connect turned out to be.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Welcome {
    First,
    Back,
    AsStranger,
}

pub(super) struct Status {
    pub(super) state: State,
    pub(super) epoch: Epoch,
    /// Rises with every attempt to connect, so that the target can tell stale requests.
    pub(super) connection: u32,
    pub(super) export: Handle,
    pub(super) agreed: ConnectData,
    /// When the latest request that the target has answered was sent.
    pub(super) confirmed: Option<Instant>,
    pub(super) hurries: usize,
    /// Bit `n` is set while tag `n + 1` is taken.
    pub(super) tags: u16,
    pub(super) estimates: PeerEstimates,
}

impl Status {
    pub(super) fn new() -> Self {
        Self {
            state: State::Connecting,
            epoch: Epoch(0),
            connection: 0,
            export: Handle::default(),
            agreed: ConnectData::default(),
            confirmed: None,
            hurries: 0,
            tags: 0,
            estimates: PeerEstimates::new(),
        }
    }

    /// Whether requests of `epoch` may still be sent, now or after a reconnect.
    pub(super) fn admits(&self, epoch: Epoch) -> Result {
        match self.state {
            State::Closed => Err(ESHUTDOWN),
            State::Connecting | State::Full if epoch == self.epoch => Ok(()),
            _ => Err(EIO),
        }
    }

    pub(super) fn is_trusted(&self, now: Instant, window: Duration) -> bool {
        self.confirmed.is_some_and(|confirmed| now < confirmed + window)
    }

    /// Notes a failure on `connection`, and returns whether that was news.
    pub(super) fn lose(&mut self, connection: u32) -> bool {
        let is_news = self.state == State::Full && self.connection == connection;
        if is_news {
            self.state = State::Connecting;
        }
        is_news
    }

    /// Takes the reply to a connect that was sent at `sent`.
    pub(super) fn welcome(&mut self, reply: &Body, agreed: ConnectData, sent: Instant) -> Welcome {
        // If the reply that first told of an eviction was lost, only the handle still shows it.
        let is_known =
            reply.operation_flags.get() & RECONNECT != 0 && reply.export() == self.export;
        let welcome = match self.confirmed.replace(sent) {
            None => Welcome::First,
            Some(_) if is_known => Welcome::Back,
            Some(_) => Welcome::AsStranger,
        };
        (self.export, self.agreed) = (reply.export(), agreed);
        if self.state == State::Connecting {
            self.state = if welcome == Welcome::AsStranger { State::Evicted } else { State::Full };
        }
        welcome
    }

    /// The caches are empty, so a new epoch can begin.
    pub(super) fn start_afresh(&mut self) {
        if self.state == State::Evicted {
            (self.state, self.epoch) = (State::Full, Epoch(self.epoch.0 + 1));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn connect(status: &mut Status, export: u64, flags: u32) -> Welcome {
        status.lose(status.connection);
        status.connection += 1;
        let mut reply = Body::default();
        reply.handle.set(export);
        reply.operation_flags.set(flags);
        status.welcome(&reply, ConnectData::ours(), Instant::default())
    }

    #[test]
    fn an_eviction_shows_even_if_its_first_notice_was_lost() {
        let mut status = Status::new();
        let first_epoch = status.epoch;
        assert_eq!(connect(&mut status, 7, 0), Welcome::First);
        assert_eq!(connect(&mut status, 7, RECONNECT), Welcome::Back);
        assert_eq!(status.admits(first_epoch), Ok(()));
        assert_eq!(connect(&mut status, 8, RECONNECT), Welcome::AsStranger);
        assert_eq!(status.admits(first_epoch), Err(EIO));
        status.start_afresh();
        assert_eq!((status.admits(first_epoch), status.admits(status.epoch)), (Err(EIO), Ok(())));
    }

    #[test]
    fn a_failure_on_an_old_connection_does_not_break_the_new_one() {
        let mut status = Status::new();
        connect(&mut status, 7, 0);
        connect(&mut status, 7, RECONNECT);
        assert!(!status.lose(status.connection - 1));
        assert_eq!(status.state, State::Full);
    }
}
