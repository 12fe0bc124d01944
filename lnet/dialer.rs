// SPDX-License-Identifier: GPL-2.0

//! When to connect to a peer, when to take it for dead, and when to forget it.

use crate::{interface::Interface, peer::Ends, peer_ni::PeerNi, route::Report};
use core::future::pending;
use libcfs::{
    future::first_of,
    prelude::*,
    time::{before, sleep_until, within},
};

/// How long a peer without connections or messages is remembered, with its count of failures.
const LINGER: Duration = seconds(120);
/// A peer that accepts connections and closes them at once must not make us spin.
const MIN_SPACING: Duration = seconds(1);

/// Runs for as long as `peer` is in the interface's table.
pub(crate) async fn attend(interface: Arc<Interface>, peer: Arc<PeerNi>) {
    let (mut failures, mut next_attempt) = (0u32, now());
    loop {
        if peer.can_send() {
            failures = 0;
            // The connection may have come just as the peer was being given up.
            peer.admit();
            peer.until_can_send(false).await;
        }
        if within(LINGER, first_of(peer.until_wanted(), peer.until_can_send(true))).await.is_err() {
            if interface.retire(&peer) {
                return;
            }
            continue;
        }
        let _ = before(next_attempt, peer.until_reprieved(peer.pardons())).await;
        if peer.can_send() {
            continue;
        }
        next_attempt = now() + MIN_SPACING.min(interface.link.back_off(1));
        let pardons = peer.pardons();
        let redialled = peer.until_redialled();
        let dialling = first_of(dial(&interface, &peer), judge_health(&interface, &peer));
        match first_of(dialling, async {
            redialled.await;
            Err(EINTR)
        })
        .await
        {
            Ok(()) => {}
            // What made it fail is over.
            Err(_) if peer.pardons() != pardons => (failures, next_attempt) = (0, now()),
            Err(error) => {
                failures = failures.saturating_add(1);
                back_off(&interface, &peer, error, failures).await;
                if peer.pardons() != pardons {
                    (failures, next_attempt) = (0, now());
                }
            }
        }
    }
}

async fn dial(interface: &Arc<Interface>, peer: &PeerNi) -> Result {
    let result = interface.link.connect(interface, peer.nid)?.await;
    if result == Err(EALREADY) {
        // The peer is dialling us at the same moment, and has decided that its attempt wins.
        let _ = within(MIN_SPACING, peer.until_can_send(true)).await;
    }
    result.or_else(|error| if peer.can_send() { Ok(()) } else { Err(error) })
}

/// Peer health: messages do not wait for a dial to a peer that has been silent for too long.
async fn judge_health(interface: &Interface, peer: &PeerNi) -> Result {
    if let Some(timeout) = interface.peer_timeout() {
        while now() < peer.last_alive() + timeout {
            sleep_until(peer.last_alive() + timeout).await;
        }
        peer.refuse(EHOSTUNREACH);
    }
    pending().await
}

async fn back_off(interface: &Interface, peer: &PeerNi, error: Error, failures: u32) {
    // A rail says for itself when it is down, and is dialled again and again.
    if failures == 1 && !interface.lnet.peers.find(peer.nid).is_some_and(|it| it.has_proven_rail())
    {
        warn!("Cannot connect to {}: {error}", peer.nid);
    }
    let pardons = peer.pardons();
    peer.refuse(error);
    let ends = Ends { local: interface.nid(), remote: peer.nid };
    let is_gateway = interface.lnet.report_link(ends, Report::Unreachable);
    // Only pings go to a dead router, and they keep their own pace.
    let pause = if is_gateway { MIN_SPACING } else { interface.link.back_off(failures) };
    let _ = within(pause, peer.until_reprieved(pardons)).await;
    // With peer health, only a connection brings a dead peer back to life.
    if interface.peer_timeout().is_none() || is_gateway || peer.can_send() {
        peer.admit();
    }
}
