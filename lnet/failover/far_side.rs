// SPDX-License-Identifier: GPL-2.0

//! A router's watch over one of its interfaces.
//!
//! A GET is answered at once. If one has been forwarded and nothing at all comes back, the router
//! pings a few peers there. If they are silent too, it tells its other neighbours of its doubt, so
//! that they choose another router before they have lost a message to this one.

use super::{slowness::Slowness, OVERDUE};
use crate::{interface::Interface, Descriptor, Lnet, Nid};
use core::iter::successors;
use libcfs::{
    future::boxed,
    prelude::*,
    time::{sleep_until, within},
};

const MIN_PATIENCE: Duration = Duration::from_millis(750);

/// The peers that are asked, of whom some may have died.
const WITNESSES: usize = 4;

pub(crate) async fn watch(interface: Arc<Interface>) {
    let (status, mut slowness) = (&interface.status, Slowness::default());
    loop {
        let asked = status.until_asked().await;
        sleep_until(asked + OVERDUE).await;
        if status.last_heard() < asked && !status.is_paused() {
            // Without memory, each neighbour finds out for itself.
            let _ = async { boxed(check(&interface, asked, &mut slowness))?.await }.await;
        }
        status.forget_question();
    }
}

async fn check(interface: &Arc<Interface>, asked: Instant, slowness: &mut Slowness) -> Result {
    let (lnet, status, started) = (&interface.lnet, &interface.status, now());
    let ping = |nid| Lnet::start_ping(lnet, None, nid).ok();
    let pings: Vec<Descriptor> = witnesses(interface)?.into_iter().filter_map(ping).try_vec()?;
    let patience = slowness.patience(MIN_PATIENCE, now());
    let is_heard = within(patience, status.until_heard_after(asked)).await.is_ok();
    drop(pings);
    if !is_heard {
        let tell = |is_doubtful| {
            status.set_doubtful(is_doubtful);
            Lnet::announce_doubts(lnet, interface.nid());
        };
        tell(true);
        status.until_heard_after(asked).await;
        tell(false);
    }
    slowness.record(now() - started, now());
    Ok(())
}

/// The connected peers that were heard last.
fn witnesses(interface: &Interface) -> Result<Vec<Nid>> {
    let peers = interface.all_peers()?;
    let connected = peers.iter().filter(|peer| peer.can_send());
    let heard = connected.map(|peer| (peer.last_alive(), peer.nid)).try_vec()?;
    let before = |later: &&(Instant, Nid)| heard.iter().filter(|it| it < later).max();
    successors(heard.iter().max(), before).take(WITNESSES).map(|&(_, nid)| nid).try_vec()
}
