// SPDX-License-Identifier: GPL-2.0

//! Counts the resources that this module has handed out, so that a leak shows.

use crate::{platform, prelude::*};
use core::sync::atomic::{AtomicIsize, Ordering::Relaxed};

#[derive(Clone, Copy)]
pub(crate) enum Resource {
    /// A task, with its timer and its work item.
    Task,
    /// A reference to a page.
    Page,
    Socket,
}

pub(crate) struct Census([AtomicIsize; 3]);

impl Census {
    pub(crate) const fn new() -> Self {
        Self([const { AtomicIsize::new(0) }; 3])
    }
}

#[inline]
pub(crate) fn add(resource: Resource, change: isize) {
    platform::with_census(|census| census.0[resource as usize].fetch_add(change, Relaxed));
}

pub(crate) fn show(out: &mut Text) -> Result {
    let [timers, pages, sockets] =
        platform::with_census(|census| census.0.each_ref().map(|count| count.load(Relaxed)));
    writeln!(out, "timers={timers} pages={pages} sockets={sockets}")
}
