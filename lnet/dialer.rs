// SPDX-License-Identifier: GPL-2.0

//! When to connect to a peer, when to leave it alone, and when to forget it.

use crate::{interface::Interface, peer::Peer, route::Report};
use libcfs::{
    future::first_of,
    prelude::*,
    time::{sleep_until, within},
};

/// How long a peer without connections or messages is remembered, with its count of failures.
const LINGER: Duration = seconds(120);

/// Runs for as long as `peer` is in the interface's table.
pub(crate) async fn attend(interface: Arc<Interface>, peer: Arc<Peer>) {
    let mut failures = 0u32;
    let mut next_attempt = now();
    loop {
        if peer.can_send() {
            failures = 0;
            peer.until_can_send(false).await;
        }
        let wanted = first_of(peer.until_has_messages(), peer.until_can_send(true));
        if within(LINGER, wanted).await.is_err() {
            if interface.retire(&peer) {
                return;
            }
            continue;
        }
        // A peer that accepts connections and closes them at once must not make us spin.
        sleep_until(next_attempt).await;
        if peer.can_send() {
            continue;
        }
        next_attempt = now() + interface.link.back_off(1);
        if let Err(error) = dial(&interface, &peer).await {
            failures = failures.saturating_add(1);
            back_off(&interface, &peer, error, failures).await;
        }
    }
}

async fn dial(interface: &Arc<Interface>, peer: &Peer) -> Result {
    let result = interface.link.connect(interface, peer.nid)?.await;
    if result == Err(EALREADY) {
        // The peer is dialling us at the same moment, and has decided that its attempt wins.
        let _ = within(interface.link.back_off(1), peer.until_can_send(true)).await;
    }
    result.or_else(|error| if peer.can_send() { Ok(()) } else { Err(error) })
}

async fn back_off(interface: &Interface, peer: &Peer, error: Error, failures: u32) {
    if failures == 1 {
        warn!("Cannot connect to {}: {error}", peer.nid);
    }
    peer.refuse(error);
    let is_gateway = interface.lnet.report(peer.nid, Report::Unreachable);
    // Only pings go to a dead router, and they keep their own pace.
    let pause = interface.link.back_off(if is_gateway { 1 } else { failures });
    let _ = within(pause, peer.until_can_send(true)).await;
    peer.admit();
}
