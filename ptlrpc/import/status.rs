// SPDX-License-Identifier: GPL-2.0

//! The state machine of an import.

use super::replay::Retained;
use crate::{
    adaptive::PeerEstimates,
    stats::Stats,
    wire::connect::{ConnectData, LATE, RECONNECT, RECOVERING},
    wire::Body,
};
use libcfs::{collections::Deque, prelude::*};
use lnet::Nid;
use obdclass::Handle;

/// The changes of state that the `state` file shows.
const HISTORY: usize = 16;

/// The time between two evictions. What was asked or granted in one is void in the next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Epoch(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// The connection has been lost. From here until `Full`, requests wait.
    Disconnected,
    Connecting,
    /// The target has forgotten us, and the caches are being emptied.
    Evicted,
    Replay,
    ReplayLocks,
    /// For the other clients to finish their replays.
    ReplayWait,
    Full,
    /// It has disconnected for want of use, and the next request connects it again.
    Idle,
    Closed,
}

impl State {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Disconnected => "DISCONN",
            Self::Connecting => "CONNECTING",
            Self::Evicted => "EVICTED",
            Self::Replay => "REPLAY",
            Self::ReplayLocks => "REPLAY_LOCKS",
            Self::ReplayWait => "REPLAY_WAIT",
            Self::Full => "FULL",
            Self::Idle => "IDLE",
            Self::Closed => "CLOSED",
        }
    }

    fn is_connected(self) -> bool {
        matches!(self, Self::Replay | Self::ReplayLocks | Self::ReplayWait | Self::Full)
    }
}

/// How a target has received a connect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    First,
    Known,
    Stranger,
}

/// What a successful connect turned out to be.
#[derive(Clone, Copy)]
pub(super) struct Welcome {
    pub(super) standing: Standing,
    pub(super) must_replay: bool,
    pub(super) is_late: bool,
}

/// One of the NIDs that may have the target.
pub(super) struct Address {
    pub(super) nid: Nid,
    pub(super) connects: u32,
    pub(super) replies: u32,
    pub(super) last_tried: Option<Instant>,
}

pub(super) struct Status {
    pub(super) state: State,
    pub(super) history: Deque<(Instant, State)>,
    pub(super) epoch: Epoch,
    /// Counts the target's restarts and our evictions.
    pub(super) run: u64,
    pub(super) addresses: Vec<Address>,
    /// The address that is in use, or is tried next.
    pub(super) current: usize,
    /// Rises with every attempt to connect, so that the target can tell stale requests.
    pub(super) connection: u32,
    /// The latest attempt that succeeded, or 0.
    pub(super) established: u32,
    pub(super) export: Handle,
    pub(super) agreed: ConnectData,
    /// When the latest request that the target has confirmed us by was sent. `None` while what we
    /// have cached is in doubt.
    pub(super) confirmed: Option<Instant>,
    /// A replay has begun and not ended.
    pub(super) is_replaying: bool,
    pub(super) wants_ping: bool,
    /// The reconnect under way is routine, and not worth a line in the log.
    pub(super) is_renewing: bool,
    /// The latest start of the target that a notice has told of.
    pub(super) announced: u32,
    pub(super) hurries: usize,
    pub(super) hurried_since: Option<Instant>,
    /// The xids of the requests that have no reply yet, in order.
    pub(super) unanswered: Vec<u64>,
    pub(super) retained: Retained,
    /// The last transno that was known to be committed when the latest eviction came to light.
    pub(super) spared: u64,
    pub(super) estimates: PeerEstimates,
    pub(super) stats: Stats,
    pub(super) timeouts: u64,
    pub(super) last_reply: Instant,
    /// When it last connected, or had a reply to something other than a ping.
    pub(super) last_used: Instant,
    /// Seconds without use after which it disconnects, or 0.
    pub(super) idle_timeout: u32,
    pub(super) has_locks: bool,
    /// It has left the target with nothing at stake, so being forgotten there is no eviction.
    pub(super) has_left: bool,
    /// A close waits for the unanswered requests.
    pub(super) is_closing: bool,
}

impl Status {
    pub(super) fn new(nids: &[Nid]) -> Result<Self> {
        let address = |&nid| Address { nid, connects: 0, replies: 0, last_tried: None };
        nids.first().ok_or(EINVAL)?;
        Ok(Self {
            state: State::Disconnected,
            history: Deque::new(),
            epoch: Epoch(0),
            run: 0,
            addresses: nids.iter().map(address).try_vec()?,
            current: 0,
            connection: 0,
            established: 0,
            export: Handle::default(),
            agreed: ConnectData::default(),
            confirmed: None,
            is_replaying: false,
            wants_ping: false,
            is_renewing: false,
            announced: 0,
            hurries: 0,
            hurried_since: None,
            unanswered: Vec::new(),
            retained: Retained::default(),
            spared: 0,
            estimates: PeerEstimates::new(),
            stats: Stats::new(),
            timeouts: 0,
            last_reply: now(),
            last_used: now(),
            idle_timeout: 0,
            has_locks: false,
            has_left: false,
            is_closing: false,
        })
    }

    pub(super) fn nid(&self) -> Nid {
        self.addresses[self.current].nid
    }

    /// Nothing leads out of `Closed`.
    pub(super) fn enter(&mut self, state: State) {
        if self.state != state && self.state != State::Closed {
            self.state = state;
            if self.history.len() == HISTORY {
                self.history.pop_front();
            }
            let _ = self.history.push_back((now(), state));
        }
    }

    /// Goes on to `state` with the recovery, unless the connection has been lost.
    pub(super) fn proceed(&mut self, state: State) -> Result {
        self.state.is_connected().then(|| self.enter(state)).ok_or(ENOTCONN)
    }

    /// Whether requests of `epoch` may still be sent, now or after a reconnect.
    pub(super) fn admits(&self, epoch: Epoch) -> Result {
        match self.state {
            State::Closed => Err(ESHUTDOWN),
            state if state != State::Evicted && epoch == self.epoch => Ok(()),
            _ => Err(EIO),
        }
    }

    pub(super) fn is_trusted(&self, now: Instant, window: Duration) -> bool {
        self.confirmed.is_some_and(|confirmed| now < confirmed + window)
    }

    /// Takes the target's word that it knew us after `sent`. Once the ping window has run out, only
    /// a reconnect opens it again, unless there are no pings that could have kept it open.
    pub(super) fn confirm(&mut self, sent: Instant, window: Duration) {
        let is_renewable = self.confirmed.is_some() && self.agreed.is_pingless();
        if is_renewable || self.is_trusted(now(), window) {
            self.confirmed = self.confirmed.max(Some(sent));
        }
    }

    /// Notes a failure on `connection`, and returns whether that was news.
    pub(super) fn lose(&mut self, connection: u32) -> bool {
        let is_news = self.state.is_connected() && self.established == connection;
        if is_news {
            self.enter(State::Disconnected);
        }
        is_news
    }

    /// Has a full import reconnect although nothing has failed, and returns whether it was full.
    pub(super) fn renew_connection(&mut self) -> bool {
        let was_full = self.state == State::Full && self.lose(self.established);
        self.is_renewing |= was_full;
        was_full
    }

    /// Has an idle import connect again, and returns whether it was idle.
    pub(super) fn wake(&mut self) -> bool {
        let was_idle = self.state == State::Idle;
        if was_idle {
            self.enter(State::Disconnected);
        }
        was_idle
    }

    /// Whether it has yet to connect, or to do so again after it has left.
    pub(super) fn is_newcomer(&self) -> bool {
        self.established == 0 || self.has_left
    }

    /// Takes the reply to a connect that was sent at `sent`.
    pub(super) fn welcome(&mut self, reply: &Body, agreed: ConnectData, sent: Instant) -> Welcome {
        let has = |flag| reply.operation_flags.get() & flag != 0;
        let is_same = reply.export() == self.export;
        // If the reply that first told of an eviction was lost, only the handle still shows it.
        // Lustre's targets give out new handles when they restart, and ours do not.
        let standing = match has(RECOVERING) {
            _ if self.is_newcomer() => Standing::First,
            true if is_same || !agreed.has_extensions() => Standing::Known,
            false if is_same && has(RECONNECT) => Standing::Known,
            _ => Standing::Stranger,
        };
        if !is_same || agreed.instance != self.agreed.instance {
            self.run += 1;
            self.retained.restart();
        }
        (self.export, self.agreed, self.established) = (reply.export(), agreed, self.connection);
        self.has_left = false;
        self.confirmed = (!has(RECOVERING)).then_some(sent);
        let is_late = has(LATE) && agreed.has_extensions();
        // A recovery does not wait for a client that has finished once. Its locks still have to
        // learn their names.
        let was_cut_short =
            self.is_replaying && standing == Standing::Known && agreed.has_extensions();
        self.is_replaying = has(RECOVERING) || was_cut_short;
        let welcome = Welcome { standing, must_replay: self.is_replaying, is_late };
        if standing == Standing::Stranger {
            self.spared = core::mem::take(&mut self.retained).committed;
            self.enter(State::Evicted);
        } else {
            self.settle(welcome);
        }
        self.retained.note_committed(reply.last_committed.get());
        welcome
    }

    /// After an eviction, the caches have to be empty by now: a new epoch begins.
    pub(super) fn settle(&mut self, welcome: Welcome) {
        if self.state == State::Evicted {
            self.epoch = Epoch(self.epoch.0 + 1);
        }
        self.enter(if welcome.must_replay { State::Replay } else { State::Full });
    }
}

#[cfg(test)]
mod tests {
    use super::{Standing::*, *};

    fn connect(status: &mut Status, export: u64, flags: u32) -> Welcome {
        status.lose(status.connection);
        status.connection += 1;
        let mut reply = Body::default();
        reply.handle.set(export);
        reply.operation_flags.set(flags);
        status.welcome(&reply, ConnectData::ours(), Instant::default())
    }

    fn new() -> Status {
        Status::new(&[Nid::LOOPBACK]).unwrap()
    }

    #[test]
    fn an_eviction_shows_even_if_its_first_notice_was_lost_and_the_target_has_restarted_since() {
        for flags in [RECONNECT, RECOVERING] {
            let mut status = new();
            let first_epoch = status.epoch;
            assert_eq!(connect(&mut status, 7, 0).standing, First);
            assert_eq!(connect(&mut status, 7, flags).standing, Known);
            assert_eq!(status.admits(first_epoch), Ok(()));
            let welcome = connect(&mut status, 8, flags);
            assert_eq!((welcome.standing, status.admits(first_epoch)), (Stranger, Err(EIO)));
            status.settle(welcome);
            assert_eq!(
                (status.admits(first_epoch), status.admits(status.epoch)),
                (Err(EIO), Ok(()))
            );
        }
    }

    #[test]
    fn a_failure_on_an_old_connection_does_not_break_the_new_one() {
        let mut status = new();
        connect(&mut status, 7, 0);
        connect(&mut status, 7, RECONNECT);
        assert!(!status.lose(status.connection - 1));
        assert_eq!(status.state, State::Full);
    }
}
