// SPDX-License-Identifier: GPL-2.0

//! The storage beneath a target: ordered tables of small records, and the data of objects.
//!
//! A [`Transaction`] becomes visible at once when it is applied, and durable later, whole and in
//! order. `Documentation/disk-format.md` describes how.

#![forbid(unsafe_code)]

mod admission;
mod commit;
mod contents;
mod key;
mod layer;
mod mount;
mod object;
mod params;
mod space;
mod staging;
mod store;
mod superblock;
#[cfg(test)]
mod tests;
mod transaction;
mod tree;
mod volume;

pub use key::{Table, MAX_KEY};
pub use layer::MAX_VALUE;
pub use object::{ObjectInfo, Span, MAX_OBJECT_SIZE};
pub use space::Statfs;
pub use store::{Record, Sequence, Store};
pub use superblock::Refusal;
pub use transaction::Transaction;

use libcfs::{module, prelude::*};

/// The unit in which objects take space.
pub const BLOCK_SIZE: usize = 4096;

// Pages become blocks, and blocks pages, without a copy.
const _: () = assert!(BLOCK_SIZE == libcfs::payload::PAGE_SIZE);

const BLOCK: u64 = BLOCK_SIZE as u64;

libcfs::module! {
    type: OsdModule,
    name: "osd",
    description: "Transactional storage for Lustre's targets",
    subsystem: "Lustre",
    depends: [libcfs],
}

struct OsdModule;

impl module::Module for OsdModule {
    fn load() -> Result<Self> {
        Ok(Self)
    }
}
