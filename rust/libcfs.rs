// SPDX-License-Identifier: GPL-2.0

//! The services that protocol code stands on: memory, time, tasks, sockets, files and parameters.
//!
//! Each has two implementations behind one interface. `linux` wraps the running kernel, and `host`
//! simulates any number of machines on one thread. Protocol code cannot tell which it is on.

pub mod alloc;
pub mod census;
pub mod checksum;
pub mod collections;
pub mod control;
pub mod disk;
pub mod error;
pub mod files;
pub mod future;
pub mod journal;
pub mod log;
pub mod module;
pub mod net;
pub mod param;
pub mod payload;
pub mod sync;
pub mod task;
pub mod text;
pub mod time;

/// A file's pages in memory, of which reclaim may take any clean one at any time.
pub mod page_cache {
    pub use crate::platform::page_cache::{Folio, PageCache, Pages};
}

mod globals;
mod params;

#[cfg(not(kernel))]
pub mod host;
#[cfg(kernel)]
#[doc(hidden)]
pub mod linux;

#[cfg(not(kernel))]
use host as platform;
#[cfg(kernel)]
use linux as platform;

pub use platform::misc::{crc32_le, crc32c, random_u64, total_memory};

/// What nearly every file needs.
pub mod prelude {
    pub use crate::alloc::{new_arc, new_box, Arc, Box, TryCollect, Vec};
    pub use crate::error::{code::*, Error, Result};
    pub use crate::sync::{Monitor, Mutex};
    pub use crate::text::Text;
    pub use crate::time::{now, seconds, Duration, Instant};
    pub use crate::{error, event, info, new_monitor, new_mutex, refuse, text, warn};
}

use files::{Directory, Files, Tree};
use prelude::*;

module! {
    type: LibcfsModule,
    name: "libcfs",
    description: "Kernel services for Lustre in Rust",
    subsystem: "Lustre",
    depends: [],
}

struct LibcfsModule {
    _files: Files,
    _runtime: platform::Runtime,
}

impl module::Module for LibcfsModule {
    fn load() -> Result<Self> {
        let runtime = platform::Runtime::start(globals::Globals::new()?)?;
        let mut files = Files::new(Directory::root(Tree::Debugfs, "libcfs")?);
        files.show("events", journal::drain)?;
        files.show("census", census::show)?;
        #[cfg(kernel)]
        files.show("stack_switches", linux::stack::show_switches)?;
        Ok(Self { _files: files, _runtime: runtime })
    }
}
