// SPDX-License-Identifier: GPL-2.0

//! The bytes of a regular file: which objects have them, and using those objects together.
//!
//! - `file` follows the layout under its lock (start here), and `layout` cuts bytes into pieces.
//! - `read`, `write`, `size` and `mapped` are the operations; `read_ahead` decides how far to read.
//! - `hold` locks all objects at once, for what has to see or set the file's end.
//!
//! A lock is in use only while its own target is worked with, and never while a process or the
//! metadata target is. So a target that does not answer cannot make us late with another's lock.

#![forbid(unsafe_code)]
// Proving that a task is `Send` goes through every layer below.
#![recursion_limit = "256"]

mod file;
mod hold;
mod layout;
mod mapped;
mod read;
mod read_ahead;
mod size;
mod write;

/// `lov` has no parameters.
mod params {
    libcfs::parameters! {}
}

pub use file::{File, Source, NO_LAYOUT, UNKNOWN_TARGET};
pub use layout::{Stripe, Targets};
pub use mapped::Hold;
pub use read::Passage;
pub use read_ahead::ReadAhead;
pub use write::Manner;

use libcfs::{module, payload::PAGE_SIZE, prelude::*};

const PAGE: u64 = PAGE_SIZE as u64;
/// The most bytes in one request.
pub const TRANSFER: u64 = lnet::MAX_PAYLOAD as u64;

libcfs::module! {
    type: LovModule,
    name: "lov",
    description: "Files whose data is striped over objects",
    subsystem: "Lustre",
    depends: [libcfs, ptlrpc, ldlm, osc, mdc],
}

struct LovModule;

impl module::Module for LovModule {
    fn load() -> Result<Self> {
        Ok(Self)
    }
}
