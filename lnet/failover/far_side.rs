// SPDX-License-Identifier: GPL-2.0

//! A router's watch over one of its interfaces.
//!
//! A GET is answered at once. If one has been forwarded and nothing at all comes back, the router
//! pings a few peers there. If they are silent too, it tells its other neighbours of its doubt, so
//! that they choose another router before they have lost a message to this one.
//!
//! Lustre's nodes know only up and down, and down may leave them no route. So they are told that
//! only if another router still reaches one of those peers.

use super::{slowness::Slowness, OVERDUE};
use crate::{interface::Interface, peer::Ends, send::Address, Descriptor, Lnet, Nid};
use core::{future::pending, iter::successors};
use libcfs::{
    future::{boxed, first_of},
    prelude::*,
    time::{sleep, sleep_until, within},
};

const MIN_PATIENCE: Duration = Duration::from_millis(750);

/// The peers that are asked, of whom some may have died.
const WITNESSES: usize = 4;

/// The round trips through another router that show this one to be cut off, and the time of each.
const DETOURS: u32 = 4;
const DETOUR_SPACING: Duration = Duration::from_millis(250);
const DETOUR_PATIENCE: Duration = seconds(2);
/// The pause after a round in which no other router has reached anybody.
const DETOUR_REST: Duration = seconds(8);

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
    let witnesses = witnesses(interface)?;
    let ping = |&remote| Lnet::start_ping_on(lnet, Ends { local: interface.nid(), remote }).ok();
    let pings: Vec<Descriptor> = witnesses.iter().filter_map(ping).try_vec()?;
    let patience = slowness.patience(MIN_PATIENCE, now());
    let is_heard = within(patience, status.until_heard_after(asked)).await.is_ok();
    drop(pings);
    if !is_heard {
        let tell = |is_doubtful| {
            status.set_doubtful(is_doubtful);
            Lnet::announce_flags(lnet, Some(interface.nid().net()));
        };
        tell(true);
        first_of(status.until_heard_after(asked), async {
            if until_reached_by_sibling(interface, &witnesses).await.is_ok() {
                status.declare_silent(asked);
            }
            pending().await
        })
        .await;
        tell(false);
    }
    slowness.record(now() - started, now());
    Ok(())
}

/// Fails if there is nobody to ask.
async fn until_reached_by_sibling(interface: &Interface, witnesses: &[Nid]) -> Result {
    let (lnet, net) = (&interface.lnet, interface.nid().net());
    let siblings =
        lnet.siblings.lock().iter().filter(|it| it.net == net).map(|it| it.gateway).try_vec()?;
    if siblings.is_empty() || witnesses.is_empty() {
        return Err(ENOENT);
    }
    let first = libcfs::random_u64() as usize % siblings.len();
    for (turn, &sibling) in siblings.iter().cycle().skip(first).enumerate() {
        // The witness shifts with each round, so that every sibling gets to try every one.
        let witness = witnesses[(turn / siblings.len() + turn % siblings.len()) % witnesses.len()];
        let address = Address { via: Some(sibling), is_pinned: true, ..Address::of(witness) };
        let detours = async {
            for _ in 0..DETOURS {
                sleep(DETOUR_SPACING).await;
                let ping = Lnet::start_ping_at(lnet, address)?;
                Lnet::finish_ping(&ping, now() + DETOUR_PATIENCE).await?;
            }
            Result::<()>::Ok(())
        };
        if detours.await.is_ok() {
            break;
        }
        if turn >= WITNESSES {
            sleep(DETOUR_REST).await;
        }
    }
    Ok(())
}

/// The connected peers that were heard last.
fn witnesses(interface: &Interface) -> Result<Vec<Nid>> {
    let peers = interface.all_peer_nis()?;
    let connected = peers.iter().filter(|peer| peer.can_send());
    let heard = connected.map(|peer| (peer.last_alive(), peer.nid)).try_vec()?;
    let before = |later: &&(Instant, Nid)| heard.iter().filter(|it| it < later).max();
    successors(heard.iter().max(), before).take(WITNESSES).map(|&(_, nid)| nid).try_vec()
}
