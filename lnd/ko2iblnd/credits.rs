// SPDX-License-Identifier: GPL-2.0

//! Flow control: no message is sent for which the other end has no receive buffer.
//!
//! Each end has two sets of buffers, each as large as the queue depth. The peer's LNet messages
//! and requests use up the first, for a credit each. The answers to our own requests land in the
//! second. A PUT_DONE reuses the buffer of its PUT_REQ, and no-ops have two of their own.

use libcfs::prelude::*;

/// No-ops that may be in flight.
pub(crate) const MAX_NO_OPS: usize = 2;

pub(crate) fn receives_for(depth: u16) -> u32 {
    2 * u32::from(depth) + MAX_NO_OPS as u32
}

/// # Invariants
///
/// `depth` is at most 255, and none of the counts exceeds it.
pub(crate) struct Credits {
    depth: u16,
    high_water: u16,
    /// What we may spend.
    ours: u16,
    /// Our free buffers for answers.
    answers: u16,
    /// What the peer may spend.
    theirs: u16,
    /// What it has spent on messages that we are done with.
    owed: u16,
}

impl Credits {
    pub(crate) fn new(depth: u16, high_water: u16) -> Self {
        Self { depth, high_water, ours: depth, answers: depth, theirs: depth, owed: 0 }
    }

    pub(crate) fn depth(&self) -> usize {
        self.depth.into()
    }

    /// Pays for a message, if that can be done now.
    pub(crate) fn spend(&mut self, expects_answer: bool) -> bool {
        let can_pay = self.ours > 0 && self.answers >= expects_answer.into();
        if can_pay {
            self.ours -= 1;
            self.answers -= u16::from(expects_answer);
        }
        can_pay
    }

    /// One of our requests was answered.
    pub(crate) fn answered(&mut self) {
        self.answers += 1;
    }

    /// The peer has returned `count` credits.
    pub(crate) fn regain(&mut self, count: u8) -> Result {
        self.ours =
            Some(self.ours + u16::from(count)).filter(|&sum| sum <= self.depth).ok_or(EPROTO)?;
        Ok(())
    }

    /// The peer has sent a message that costs a credit.
    pub(crate) fn charge(&mut self) -> Result {
        self.theirs = self.theirs.checked_sub(1).ok_or(EPROTO)?;
        Ok(())
    }

    /// We are done with such a message.
    pub(crate) fn owe(&mut self) {
        self.owed += 1;
    }

    /// Whether what we owe should not wait for a message to ride on.
    pub(crate) fn is_overdue(&self) -> bool {
        self.owed >= self.high_water
    }

    /// The credits for the next message to return.
    pub(crate) fn repay(&mut self) -> u8 {
        self.theirs += self.owed;
        core::mem::take(&mut self.owed) as u8
    }
}
