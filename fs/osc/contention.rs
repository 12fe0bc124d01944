// SPDX-License-Identifier: GPL-2.0

//! The objects that are used without locks, as their target has denied one.

use crate::cache::Shared;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use libcfs::prelude::*;
use ptlrpc::wire::ost::ObjectId;

/// The objects that are remembered. For others, the target just says so again.
const MAX_CONTENDED: usize = 64;

#[derive(Default)]
pub(crate) struct LocklessBytes {
    pub(crate) written: AtomicU64,
    pub(crate) read: AtomicU64,
}

pub(crate) struct Contention {
    /// Each with the time of its latest denial, earliest first.
    denied: Mutex<Vec<(ObjectId, Instant)>>,
    pub(crate) bytes: LocklessBytes,
}

impl Contention {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self { denied: new_mutex!(Vec::new())?, bytes: LocklessBytes::default() })
    }

    pub(crate) fn show(&self, out: &mut Text) -> Result {
        writeln!(out, "lockless_write_bytes\t\t{}", self.bytes.written.load(Relaxed))?;
        writeln!(out, "lockless_read_bytes\t\t{}", self.bytes.read.load(Relaxed))
    }
}

impl Shared {
    pub(crate) fn is_contended(&self, id: ObjectId) -> bool {
        let is_recent = |since| now() - since < self.params.contention_seconds.seconds();
        self.contention.denied.lock().iter().any(|&(other, since)| other == id && is_recent(since))
    }

    pub(crate) fn note_denial(&self, id: ObjectId) {
        event!("lock.denied target={} object={id}", self.import.spec().target.short());
        let mut denied = self.contention.denied.lock();
        denied.take_first(|entry| entry.0 == id);
        if denied.len() >= MAX_CONTENDED {
            denied.take_first(|_| true);
        }
        let _ = denied.push((id, now()));
    }

    /// The target has granted a lock that it could have denied.
    pub(crate) fn note_calm(&self, id: ObjectId) {
        if self.contention.denied.lock().take_first(|entry| entry.0 == id).is_some() {
            event!("lock.resumed target={} object={id}", self.import.spec().target.short());
        }
    }
}
