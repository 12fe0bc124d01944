// SPDX-License-Identifier: GPL-2.0

//! What a client asks of a server. The match bits of a request are its number.

use libcfs::{
    payload::{Buffer, Payload},
    prelude::*,
};

pub(crate) const REQUEST_PORTAL: u32 = 60;
pub(crate) const REPLY_PORTAL: u32 = 61;
pub(crate) const BULK_PORTAL: u32 = 62;
/// The length of a request, and of a reply.
pub(crate) const MESSAGE_LEN: usize = 160;
pub(crate) const BULK_LEN: usize = lnet::MAX_PAYLOAD;
/// For a reply or a transfer.
pub(crate) const PATIENCE: Duration = seconds(30);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The server only replies.
    Ping,
    /// It first fetches bulk data with a GET.
    Write,
    /// It first sends bulk data with a PUT.
    Read,
}

impl Kind {
    const ALL: [(Self, &str); 3] =
        [(Self::Ping, "ping"), (Self::Write, "write"), (Self::Read, "read")];

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|it| it.1.eq_ignore_ascii_case(name)).map(|it| it.0)
    }

    pub(crate) fn encode(self) -> Result<Payload> {
        Payload::from_bytes(Vec::filled(self as u8, MESSAGE_LEN)?)
    }

    pub(crate) fn decode(request: &Payload) -> Option<Self> {
        Self::ALL.get(usize::from(*request.as_bytes()?.first()?)).map(|it| it.0)
    }
}

pub(crate) fn bulk_data() -> Result<Payload> {
    Buffer::pages(BULK_LEN)?.freeze()
}
