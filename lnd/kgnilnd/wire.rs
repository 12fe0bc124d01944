// SPDX-License-Identifier: GPL-2.0

//! What two nodes say to each other. It is this project's own, as Cray's format belongs to its
//! hardware.

use libcfs::{param::DAY, prelude::*};
use lnet::{
    layouts,
    wire::{Header, RawHeader},
    Nid,
};
use zerocopy::little_endian::{U32, U64};

const MAGIC: u32 = u32::from_le_bytes(*b"sgni");
const VERSION: u32 = 1;
const NOOP: u32 = 0;
const MESSAGE: u32 = 1;

layouts! {
    /// What each end sends first.
    pub(crate) struct Hello {
        magic: U32,
        version: U32,
        source: U64,
        destination: U64,
        pub(crate) incarnation: U64,
        pub(crate) timeout: U32,
    }

    /// What each end sends after that, followed by the payload of its header.
    pub(crate) struct Frame {
        kind: U32,
        header: RawHeader,
    }
}

impl Hello {
    pub(crate) fn new(source: Nid, destination: Nid, incarnation: u64, timeout: u32) -> Self {
        Self {
            magic: MAGIC.into(),
            version: VERSION.into(),
            source: source.raw().into(),
            destination: destination.raw().into(),
            incarnation: incarnation.into(),
            timeout: timeout.into(),
        }
    }

    /// Checks that this is what `source` should say to `destination`.
    pub(crate) fn check(&self, source: Nid, destination: Nid) -> Result {
        let expected =
            Self::new(source, destination, self.incarnation.get(), self.timeout.get().min(DAY));
        (*self == expected).then_some(()).ok_or(EPROTO)
    }
}

impl Frame {
    /// A frame with `header`, or a no-op.
    pub(crate) fn new(header: Option<&Header>) -> Self {
        let kind = if header.is_some() { MESSAGE } else { NOOP };
        Self { kind: kind.into(), header: header.map(Header::encode).unwrap_or_default() }
    }

    pub(crate) fn decode(&self) -> Result<Option<Header>> {
        match self.kind.get() {
            NOOP => Ok(None),
            MESSAGE => Header::decode(&self.header).map(Some),
            _ => Err(EPROTO),
        }
    }
}
