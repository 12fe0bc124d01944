// SPDX-License-Identifier: GPL-2.0

//! Two nodes that dial each other at once: the attempt of the one with the higher rank wins.

use libcfs::{collections::Map, prelude::*};
use lnet::Nid;

/// A peer that has lost this often to one attempt of ours shows that the attempt is stuck.
const MAX_LOST_RACES: u32 = 20;

/// Lustre's order of NIDs, which takes the address as it lies in memory, in network byte order.
fn rank(nid: Nid) -> u32 {
    (nid.raw() >> 32) as u32 ^ nid.ip().to_bits().swap_bytes()
}

#[derive(Default)]
struct Attempt {
    races_won: u32,
    /// The peer has connected to us meanwhile.
    is_overtaken: bool,
}

/// Ours, and the peer's.
type Ends = (Nid, Nid);

/// This node's attempts to connect, by their two ends. LNet makes one at a time for each pair.
pub(crate) struct Races(Mutex<Map<Ends, Arc<Monitor<Attempt>>>>);

impl Races {
    pub(crate) fn new() -> Result<Self> {
        new_mutex!(Map::new()).map(Self)
    }

    pub(crate) fn enter(&self, local: Nid, peer: Nid) -> Result<Entry<'_>> {
        let attempt = new_arc(new_monitor!(Attempt::default())?)?;
        self.0.lock().insert((local, peer), attempt.clone())?;
        Ok(Entry { races: self, ends: (local, peer), attempt })
    }

    /// Whether a request from `peer` to `local` has to give way to an attempt of ours.
    pub(crate) fn defeats(&self, local: Nid, peer: Nid) -> bool {
        let attempts = self.0.lock();
        let Some(attempt) = attempts.get(&(local, peer)).filter(|_| rank(local) > rank(peer))
        else {
            return false;
        };
        let mut attempt = attempt.lock();
        if attempt.races_won == MAX_LOST_RACES {
            warn!("Our connect to {peer} is stuck after {MAX_LOST_RACES} races; accepting its own");
            return false;
        }
        attempt.races_won += 1;
        true
    }

    /// A request from `peer` has led to a connection.
    pub(crate) fn accepted(&self, local: Nid, peer: Nid) {
        if let Some(attempt) = self.0.lock().get(&(local, peer)) {
            attempt.update(|attempt| attempt.is_overtaken = true);
        }
    }
}

/// An attempt of ours, for as long as it lasts.
pub(crate) struct Entry<'a> {
    races: &'a Races,
    ends: (Nid, Nid),
    attempt: Arc<Monitor<Attempt>>,
}

impl Entry<'_> {
    /// Completes when there is no point in asking again.
    pub(crate) async fn until_overtaken(&self) {
        self.attempt.wait_until(|attempt| attempt.is_overtaken).await;
    }

    /// Completes when there is no point in waiting for an answer. A request that is merely
    /// overtaken may have been accepted, and then the peer counts on that connection too.
    pub(crate) async fn until_abandoned(&self) {
        self.attempt
            .wait_until(|attempt| attempt.is_overtaken && attempt.races_won == MAX_LOST_RACES)
            .await;
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.races.0.lock().remove(&self.ends);
    }
}
