// SPDX-License-Identifier: GPL-2.0

//! When each client was evicted, and for how long it may be excused for not knowing.

use crate::{
    event::{Event, Moment, What},
    topology::{NodeId, Role, Topology},
};
use std::collections::HashMap;

/// The time from a target forgetting a client to the client finding out.
#[derive(Clone, Copy)]
pub(super) struct Ignorance {
    pub(super) from: Moment,
    /// When the client learnt of it, or died.
    pub(super) until: Option<Moment>,
    /// The client has only missed a recovery. Its locks are void, but it may yet store its writes.
    pub(super) is_absence: bool,
}

impl Ignorance {
    fn may_include(&self, moment: &Moment) -> bool {
        !moment.precedes(&self.from) && self.until.is_none_or(|until| !until.precedes(moment))
    }
}

/// The evictions of a run.
pub struct Evictions<'a> {
    /// The node behind each UUID, and when it first connected.
    owners: HashMap<&'a str, Moment>,
    /// By client and target.
    ignorance: HashMap<(NodeId, String), Vec<Ignorance>>,
    /// Seconds, by client.
    ping_windows: HashMap<NodeId, f64>,
}

impl<'a> Evictions<'a> {
    /// Finds the evictions in `history`. A server without a disk forgets all its clients in a crash.
    pub fn new(topology: &Topology, history: &'a [Event]) -> Self {
        let (mut owners, mut ping_windows) = (HashMap::new(), HashMap::new());
        let mut awakenings: HashMap<NodeId, Vec<(Moment, Option<&str>)>> = HashMap::new();
        let has_absences = history.iter().any(|it| matches!(it.what, What::ExportAbsent { .. }));
        let mut returns: HashMap<(NodeId, &str), Vec<Moment>> = HashMap::new();
        for Event { at, what } in history {
            match what {
                What::ImportConnected { client, target } => {
                    owners.entry(&**client).or_insert(*at);
                    if has_absences {
                        returns.entry((at.node, target)).or_default().push(*at);
                    }
                }
                What::ImportEvicted { target } => {
                    awakenings.entry(at.node).or_default().push((*at, Some(target)))
                }
                What::Crashed(_) => awakenings.entry(at.node).or_default().push((*at, None)),
                // Six pings, which are at least a second apart.
                What::Timeout(timeout) => {
                    _ = ping_windows.insert(at.node, (f64::from(*timeout) * 1.5).max(6.0))
                }
                _ => {}
            }
        }

        let mut ignorance: HashMap<_, Vec<_>> = HashMap::new();
        let mut forget = |node: NodeId,
                          born: Option<&Moment>,
                          target: &'a str,
                          from: Moment,
                          is_absence: bool| {
            let ends_it = |(at, about): &&(Moment, Option<&str>)| match (about, born) {
                (Some(about), _) => *about == target && !at.precedes(&from),
                // The client with this UUID may have died long before it was evicted.
                (None, Some(born)) => born.precedes(at),
                (None, None) => !at.precedes(&from),
            };
            let until =
                awakenings.get(&node).and_then(|all| all.iter().find(ends_it)).map(|it| it.0);
            let returned =
                returns.get(&(node, target)).filter(|_| is_absence).into_iter().flatten();
            let ends = until.iter().chain(returned.filter(|at| !at.precedes(&from)));
            let until = ends.min_by_key(|end| end.sequence).copied();
            ignorance.entry((node, target.to_string())).or_default().push(Ignorance {
                from,
                until,
                is_absence,
            });
        };
        let mut hosts = HashMap::new();
        for Event { at, what } in history {
            match what {
                What::ExportEvicted { target, client, .. }
                | What::ExportAbsent { target, client } => {
                    let is_absence = matches!(what, What::ExportAbsent { .. });
                    owners
                        .get(&**client)
                        .inspect(|born| forget(born.node, Some(born), target, *at, is_absence));
                }
                What::TargetStarted { target, .. } => _ = hosts.insert(&**target, at.node),
                What::Crashed(_) if !topology.is_durable => {
                    for (target, _) in hosts.iter().filter(|host| *host.1 == at.node) {
                        topology
                            .nodes(Role::Client)
                            .for_each(|client| forget(client, None, target, *at, false));
                    }
                }
                _ => {}
            }
        }
        Self { owners, ignorance, ping_windows }
    }

    /// The node that has connected as `uuid`.
    pub fn owner(&self, uuid: &str) -> Option<NodeId> {
        self.owners.get(uuid).map(|born| born.node)
    }

    pub(super) fn of(&self, client: NodeId, target: &str) -> &[Ignorance] {
        self.ignorance.get(&(client, target.to_string())).map_or(&[], Vec::as_slice)
    }

    /// Whether at `moment` the locks that `client` believes it has on `target` may be void.
    pub(super) fn may_be_void(&self, client: NodeId, target: &str, moment: &Moment) -> bool {
        self.of(client, target).iter().any(|span| span.may_include(moment))
    }

    /// Whether the client that acts at `moment` may be evicted, unaware, and in its ping window.
    pub(super) fn is_excused(&self, target: &str, moment: &Moment) -> bool {
        let window = self.ping_windows.get(&moment.node).copied().unwrap_or(0.0);
        self.of(moment.node, target).iter().any(|span| {
            let window_end = Moment { time: span.from.time + window, ..span.from };
            span.may_include(moment) && !window_end.precedes(moment)
        })
    }
}
