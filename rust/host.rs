// SPDX-License-Identifier: GPL-2.0

//! The twin of `linux`: machines, a clock and a network, simulated on one thread from a seed.

pub(crate) mod alloc;
pub(crate) mod control;
pub(crate) mod disk;
pub(crate) mod files;
pub(crate) mod map;
pub(crate) mod misc;
pub(crate) mod module;
pub(crate) mod mutex;
pub(crate) mod net;
pub(crate) mod page;
pub(crate) mod page_cache;
pub(crate) mod param;
pub(crate) mod task;

mod agenda;
mod cache;
mod drive;
mod machine;
mod recycler;
mod slab;
mod tcp;
mod throttle;
mod world;

pub(crate) use cache::note_use;
pub use disk::read_only_disk;
pub use drive::{Drive, DRIVE_DIRECTORY};
pub use machine::Machine;
pub use module::{Declaration, ModuleInfo};
pub use net::ipv6_beside;
pub use param::parameters_of;
pub use recycler::Recycler;
pub use tcp::{Link, Tamperer, PREFIX_LEN};
pub use world::World;

use crate::{census::Census, globals::Globals, prelude::*};

/// Keeps the current machine's [`Globals`].
pub(crate) struct Runtime(());

impl Runtime {
    pub(crate) fn start(globals: Arc<Globals>) -> Result<Self> {
        machine::current().globals.replace(Some(globals));
        Ok(Self(()))
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        machine::current().globals.take();
    }
}

pub(crate) fn globals() -> Result<Arc<Globals>> {
    machine::with_current(|machine| machine.globals.borrow().clone()).ok_or(ENODEV)
}

pub(crate) fn with_census<R>(visit: impl FnOnce(&Census) -> R) -> R {
    machine::with_current(|machine| visit(&machine.census))
}

pub(crate) fn journal_written() {
    let machine = machine::current();
    if !machine.has_events.replace(true) {
        world::with(|world| world.machines_with_events.push(machine.id));
    }
}
