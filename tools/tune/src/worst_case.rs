// SPDX-License-Identifier: GPL-2.0

//! How long failures go unnoticed with a site's values.

use crate::{node::Node, parameter::*, site::Site};
use serde::{Serialize, Serializer};
use std::fmt;

struct Figure {
    key: String,
    meaning: String,
    /// `None` is never.
    seconds: Option<u64>,
}

pub(crate) struct WorstCase(Vec<Figure>);

impl WorstCase {
    pub(crate) fn of(site: &Site) -> Self {
        let mut figures = Self(Vec::new());
        if let Some(router) = &site.router {
            figures.add_routing(site, router);
        }
        let Site { client, server, .. } = site;
        let meaning = "a dead lock holder is evicted, from the conflict";
        figures.add("dead_lock_holder", meaning, Some(server.get(ENQUEUE_MIN)));
        let silence = (server.get(OBD_TIMEOUT) * 3).div_ceil(2);
        figures.add("silent_client", "a silent client is evicted", Some(silence));
        let delay = match (client.get(AT_MAX), client.get(AT_NET_MAX)) {
            (0, _) => client.get(OBD_TIMEOUT),
            (service, 0) => 2 * service,
            (service, latency) => service + latency.min(service),
        };
        figures.add("io_delay", "I/O delay after a lost message", Some(delay));
        figures
    }

    fn add(&mut self, key: impl ToString, meaning: impl ToString, seconds: Option<u64>) {
        self.0.push(Figure { key: key.to_string(), meaning: meaning.to_string(), seconds });
    }

    fn add_routing(&mut self, site: &Site, router: &Node) {
        let interval = router.get(LIVE_INTERVAL).max(router.get(DEAD_INTERVAL));
        let marked_down = (interval > 0).then(|| interval + router.get(PING_TIMEOUT));
        self.add("router_dead_interface", "a router notices its dead interface", marked_down);
        for end in site.ends() {
            let role = end.role;
            let next_ping = |interval| Some(end.get(interval)).filter(|&seconds| seconds > 0);
            let unanswered = next_ping(LIVE_INTERVAL).map(|wait| wait + end.get(PING_TIMEOUT));
            let told = marked_down.zip(unanswered).filter(|_| end.get(AVOID_ASYM) != 0);
            for (key, meaning, seconds) in [
                ("dead_router", "notices a dead router", unanswered),
                ("dead_interface", "notices a router's dead far side", told.map(|it| it.0 + it.1)),
                ("revived_router", "notices that a router is back", next_ping(DEAD_INTERVAL)),
            ] {
                self.add(format!("{role}_{key}"), format!("a {role} {meaning}"), seconds);
            }
        }
    }
}

impl Serialize for WorstCase {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|figure| (&figure.key, figure.seconds)))
    }
}

impl fmt::Display for WorstCase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|Figure { meaning, seconds, .. }| {
            let time = seconds.map_or("never".into(), |seconds| format!("{seconds} s"));
            writeln!(f, "  {meaning:<50}{time:>8}")
        })
    }
}
