// SPDX-License-Identifier: GPL-2.0

//! What the targets of a server have in common: starting and stopping, the records of their
//! clients, transnos and versions.
//!
//! A kind of target is a [`Backend`]. What a client can replay goes through a [`Change`], which
//! makes an operation, its objects' versions and its reply durable together.

#![forbid(unsafe_code)]
// Proving that a task is `Send` goes through every layer below.
#![recursion_limit = "256"]

pub mod records;

mod change;
mod hosting;
mod ledger;
mod sharing;
mod storage;

/// `tgt` has no parameters.
mod params {
    libcfs::parameters! {}
}

pub use change::Change;
pub use hosting::{Backend, Hosted, Targets};
pub use storage::Storage;

use libcfs::{module, prelude::*};

libcfs::module! {
    type: TgtModule,
    name: "tgt",
    description: "What Lustre's targets have in common",
    subsystem: "Lustre",
    depends: [libcfs, obdclass, ptlrpc, ldlm, osd],
}

struct TgtModule;

impl module::Module for TgtModule {
    fn load() -> Result<Self> {
        Ok(Self)
    }
}
