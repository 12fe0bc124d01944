// SPDX-License-Identifier: GPL-2.0

//! The file system that programs mount.
//!
//! `glue` answers the VFS, and exists only in the kernel. The rest is built for the host too, for its
//! unit tests. The simulator mounts nothing, and uses files through `lov` as `glue` does.

#![forbid(unsafe_code)]
// Proving that a task is `Send` goes through every layer below.
#![recursion_limit = "256"]

pub mod listing;
pub mod targets;

#[cfg(kernel)]
mod glue;
mod params;

use libcfs::{module, prelude::*};

libcfs::module! {
    type: LustreModule,
    name: "lustre",
    description: "The Lustre file system",
    subsystem: "Lustre",
    depends: [libcfs, ptlrpc, ldlm, osc, mdc, lov, mgc],
}

// By this name `mount -t lustre` has the module loaded.
#[cfg(kernel)]
libcfs::modinfo!(libcfs::param::Line::EMPTY.text("alias=fs-lustre"));

struct LustreModule {
    #[cfg(kernel)]
    _registration: vfs::Registration,
}

impl module::Module for LustreModule {
    fn load() -> Result<Self> {
        Ok(Self {
            #[cfg(kernel)]
            _registration: vfs::Registration::new::<glue::Mount>(THIS_OWNER)?,
        })
    }
}
