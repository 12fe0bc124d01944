// SPDX-License-Identifier: GPL-2.0

//! Telling a client that is dead from one whose whole net is cut off.
//!
//! While a lock callback timer runs, something has to be heard from the client's net every second,
//! or the clients that were last heard there are pinged. If they all stay silent, or LNet says that
//! the net is unreachable, the timer is held.

use crate::{Export, Ptlrpc};
use core::future::pending;
use libcfs::{
    collections::Map,
    future::{boxed, first_of, join_all},
    prelude::*,
    time::{before, sleep_until},
};
use lnet::{Lnet, Net, Nid};

/// The silence after which a watched net is probed, and the time between probes.
const PROBE_INTERVAL: Duration = seconds(1);

/// A net that was heard within this time is reachable.
const FRESH: Duration = Duration::from_millis(1500);

/// A watched net that is silent for this long, through several probes, is cut off.
const SILENCE: Duration = seconds(4);

const WITNESSES: usize = 4;

#[derive(Default)]
struct NetHealth {
    /// The nodes that were heard last, latest first.
    witnesses: [Option<Nid>; WITNESSES],
    last_heard: Instant,
    watchers: usize,
    watched_since: Instant,
    /// When the latest silence ended.
    resumed: Option<Instant>,
}

impl NetHealth {
    fn quiet_since(&self) -> Instant {
        self.last_heard.max(self.watched_since)
    }

    fn is_silent(&self, now: Instant) -> bool {
        self.watchers > 0 && now - self.quiet_since() >= SILENCE
    }

    fn hear(&mut self, nid: Nid, now: Instant) {
        if self.is_silent(now) {
            self.resumed = Some(now);
        }
        self.last_heard = now;
        let known = self.witnesses.iter().position(|it| it.is_none_or(|it| it == nid));
        self.witnesses[..=known.unwrap_or(WITNESSES - 1)].rotate_right(1);
        self.witnesses[0] = Some(nid);
    }

    fn forget(&mut self, nid: Nid) {
        if let Some(place) = self.witnesses.iter().position(|&it| it == Some(nid)) {
            self.witnesses[place] = None;
            self.witnesses[place..].rotate_left(1);
        }
    }

    fn has_company(&self, client: Nid) -> bool {
        self.witnesses.iter().flatten().any(|&nid| nid != client)
    }

    /// The latest moment at which `client` was cut off with others. Its own silence proves nothing.
    fn last_outage(&self, client: Nid, now: Instant) -> Option<Instant> {
        self.is_silent(now).then_some(now).or(self.resumed).filter(|_| self.has_company(client))
    }
}

/// The nets that this node's clients are on.
pub(crate) struct Outages(Monitor<Map<Net, NetHealth>>);

impl Outages {
    pub(crate) fn new() -> Result<Self> {
        new_monitor!(Map::new()).map(Self)
    }

    /// Notes that something has come from the client on `nid`.
    pub(crate) fn hear(&self, nid: Nid) {
        let mut nets = self.0.lock();
        // Without memory, only LNet's word holds a timer.
        entry(&mut nets, nid.net()).into_iter().for_each(|health| health.hear(nid, now()));
    }

    /// The client on `nid` is gone, and can vouch for nobody.
    pub(crate) fn forget(&self, nid: Nid) {
        self.change(nid.net(), |health| health.forget(nid));
    }

    fn change(&self, net: Net, change: impl FnOnce(&mut NetHealth)) {
        let mut nets = self.0.lock();
        let Some(health) = nets.get_mut(&net) else { return };
        change(health);
        if health.watchers == 0 && health.witnesses[0].is_none() {
            nets.remove(&net);
        }
    }
}

fn entry(nets: &mut Map<Net, NetHealth>, net: Net) -> Option<&mut NetHealth> {
    nets.get_or_insert_with(net, NetHealth::default).ok()
}

/// Keeps a client's net under watch.
pub struct NetWatch<'a> {
    export: &'a Export,
    net: Option<Net>,
}

impl Export {
    /// Starts to watch the client's net, for a timer that runs against the client.
    pub fn watch_net(&self) -> NetWatch<'_> {
        let (rpc, net) = (self.target.rpc(), self.nid().net());
        let join = |nets: &mut _| {
            let health = entry(nets, net)?;
            if health.watchers == 0 {
                health.watched_since = now();
            }
            health.watchers += 1;
            Some(net)
        };
        let net = rpc.params.outage_grace.is_on().then(|| rpc.outages.0.update(join)).flatten();
        NetWatch { export: self, net }
    }
}

impl NetWatch<'_> {
    /// If an outage excuses the client, the moment from which a timer that began at `started` is to
    /// count instead. It may take a few seconds to find out.
    pub async fn excuse(&self, started: Instant) -> Option<Instant> {
        let (rpc, net, client) = (self.export.target.rpc(), self.net?, self.export.nid());
        let silence = loop {
            let known = rpc.outages.0.lock().get(&net).and_then(|health| {
                let is_clear = now() - health.last_heard < FRESH || health.is_silent(now());
                (!health.has_company(client) || is_clear).then(|| health.last_outage(client, now()))
            });
            match known {
                Some(silence) => break silence,
                None => sleep_until(now() + PROBE_INTERVAL / 2).await,
            }
        };
        let ended = silence.max(rpc.lnet().last_outage(net))?;
        let ended = ended.min(started + rpc.params.outage_grace.seconds());
        // A client that has not been heard since may need a while to reconnect.
        let (heard, latest) =
            (self.export.session.lock().last_heard, ended + rpc.obd_params.ping_interval());
        Some(if heard >= ended { heard.min(latest) } else { latest }).filter(|&it| it > started)
    }
}

impl Drop for NetWatch<'_> {
    fn drop(&mut self) {
        let outages = &self.export.target.rpc().outages;
        self.net.inspect(|&net| outages.change(net, |health| health.watchers -= 1));
    }
}

/// The node's task that keeps the watched nets from being silent for no reason.
pub(crate) async fn probe(rpc: Arc<Ptlrpc>) {
    loop {
        let due = |nets: &mut Map<Net, NetHealth>| {
            let watched = nets.values().filter(|health| health.watchers > 0);
            watched.map(|health| health.last_heard + PROBE_INTERVAL).min()
        };
        let due = rpc.outages.0.wait_for(due).await;
        if now() < due {
            sleep_until(due).await;
            continue;
        }
        let end = now() + PROBE_INTERVAL;
        // Without memory the net seems cut off, which evicts nobody.
        let _ = before(end, async { boxed(ping_witnesses(&rpc))?.await }).await;
        sleep_until(end).await;
    }
}

async fn ping_witnesses(rpc: &Ptlrpc) -> Result {
    let nids = {
        let nets = rpc.outages.0.lock();
        let is_due =
            |it: &&NetHealth| it.watchers > 0 && now() - it.last_heard >= PROBE_INTERVAL / 2;
        nets.values().filter(is_due).flat_map(|it| it.witnesses).flatten().try_vec()?
    };

    let ping = |&nid| async move {
        let ping = Lnet::start_ping(rpc.lnet(), None, nid)?;
        let checking = async {
            rpc.lnet().until_diverted(ping.way().ok_or(EINVAL)?).await;
            pending().await
        };
        first_of(Lnet::finish_ping(&ping, Instant::NEVER), checking).await?;
        rpc.outages.change(nid.net(), |health| health.hear(nid, now()));
        Result::<()>::Ok(())
    };
    // Routers take turns, so two pings in a row get past one that has just died.
    join_all(nids.iter().flat_map(|nid| [nid, nid]).map(ping))?.await;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: u32) -> Instant {
        Instant::default() + seconds(second)
    }

    fn node(address: u32) -> Nid {
        Nid::new("gni".parse().unwrap(), address)
    }

    #[test]
    fn the_witnesses_are_the_latest_nodes_that_are_still_clients() {
        let mut health = NetHealth::default();
        [1, 2, 3, 4, 5, 3].into_iter().for_each(|address| health.hear(node(address), at(0)));
        health.forget(node(5));
        health.hear(node(2), at(0));
        assert_eq!(health.witnesses, [Some(node(2)), Some(node(3)), Some(node(4)), None]);
    }

    #[test]
    fn silence_is_an_outage_only_on_a_watched_net_and_only_in_company() {
        let mut health = NetHealth::default();
        health.hear(node(1), at(0));
        health.hear(node(1), at(100));
        (health.watchers, health.watched_since) = (1, at(200));
        assert_eq!(health.last_outage(node(2), at(203)), None);
        assert_eq!(health.last_outage(node(1), at(204)), None);
        assert_eq!(health.last_outage(node(2), at(204)), Some(at(204)));
        health.hear(node(1), at(300));
        assert_eq!(health.last_outage(node(2), at(301)), Some(at(300)));
    }
}
