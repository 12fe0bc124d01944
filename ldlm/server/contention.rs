// SPDX-License-Identifier: GPL-2.0

//! Noticing that so many clients want one object that passing its locks around only slows them.

use crate::ResourceName;
use libcfs::{
    collections::Map,
    param::{Spec, DAY},
    prelude::*,
};
use obdclass::Handle;

/// The resources that one shard of a namespace watches at a time.
const MAX_WATCHED: usize = 64;

libcfs::tunables! {
    /// How one namespace deals with conflicts.
    pub(super) struct Thresholds {
        /// More clients than this make a resource contended.
        contended_locks = Spec::number(16, 1, 1024);
        /// The window in which they are counted.
        contention_seconds = Spec::number(4, 1, DAY);
        /// How long it then stays contended.
        contention_hold_seconds = Spec::number(30, 1, DAY);
        /// The largest extent that may be denied a lock.
        max_nolock_bytes = Spec::number(1 << 20, 0, u32::MAX);
        /// How long the reply to an enqueue waits for the grant. It is well below the time after
        /// which an overdue reply has the client check its route.
        grant_wait_ms = Spec::number(100, 0, 200);
    }
}

#[derive(Default)]
struct Rivals {
    /// The exports that have lately been in a conflict, and when, earliest first.
    recent: Vec<(Handle, Instant)>,
    contended_until: Instant,
}

#[derive(Default)]
pub(super) struct Contention(Map<ResourceName, Rivals>);

impl Contention {
    pub(super) fn is_contended(&self, resource: ResourceName, now: Instant) -> bool {
        self.0.get(&resource).is_some_and(|rivals| now < rivals.contended_until)
    }

    /// Counts `export` among the rivals for `resource`. Without room for that, locks are granted
    /// as ever, which is only slower.
    pub(super) fn note(
        &mut self,
        resource: ResourceName,
        export: Handle,
        now: Instant,
        thresholds: &Thresholds,
    ) {
        let is_recent = |at: Instant| now - at <= thresholds.contention_seconds.seconds();
        if self.0.get(&resource).is_none() {
            let is_calm = |(_, rivals): &(_, &Rivals)| {
                now >= rivals.contended_until
                    && !rivals.recent.last().is_some_and(|it| is_recent(it.1))
            };
            let calm = self.0.iter().find(is_calm).map(|(&calm, _)| calm);
            calm.and_then(|calm| self.0.remove(&calm));
            if self.0.len() < MAX_WATCHED {
                let _ = self.0.insert(resource, Rivals::default());
            }
        }
        let Some(rivals) = self.0.get_mut(&resource) else { return };
        rivals.recent.retain(|&(other, at)| other != export && is_recent(at));
        if rivals.recent.len() >= thresholds.contended_locks.get() as usize {
            rivals.contended_until = now + thresholds.contention_hold_seconds.seconds();
            rivals.recent.take_first(|_| true);
        }
        let _ = rivals.recent.push((export, now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_more_than_sixteen_different_clients_within_the_window_and_then_wears_off() {
        let (resource, at) = (ResourceName([1; 4]), |second| Instant::default() + seconds(second));
        let after = |conflicts: &mut dyn Iterator<Item = (u64, u32)>| {
            let mut contention = Contention::default();
            for (client, second) in conflicts {
                contention.note(resource, Handle(client), at(second), &Thresholds::new());
            }
            move |second| contention.is_contended(resource, at(second))
        };
        assert!(!after(&mut (0..1000).map(|turn| (turn % 16, 0)))(0));
        assert!(!after(&mut (0..100).map(|client| (client, client as u32)))(99));
        let is_contended = after(&mut (0..17).map(|client| (client, 0)));
        assert!(is_contended(29) && !is_contended(30));
    }
}
