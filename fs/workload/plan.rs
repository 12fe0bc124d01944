// SPDX-License-Identifier: GPL-2.0

//! What a workload is to do.

use libcfs::prelude::*;

/// The size of a write, unless another is asked for.
pub const USUAL_KIB: u32 = 8;

/// Whether a write can have that many KiB. It is of whole pages and one RPC, and so atomic.
pub fn is_write_size(kib: u32) -> bool {
    (4..=1024).contains(&kib) && kib % 4 == 0
}

/// What each client does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Stays connected.
    Idle,
    /// Writes, syncs and reads back an object of its own.
    PrivateWrite,
    /// Does the same on an extent that it shares with other clients.
    SharedWrite,
    /// Creates, changes and removes files, some in a directory that it shares with all others.
    Create,
    /// Opens, reads, writes, appends to, truncates and syncs a striped file that it shares.
    FileMix,
}

impl Kind {
    /// Each kind, with its name.
    pub const ALL: [(Self, &str); 5] = [
        (Self::Idle, "idle"),
        (Self::PrivateWrite, "private-write"),
        (Self::SharedWrite, "shared-write"),
        (Self::Create, "create"),
        (Self::FileMix, "file-mix"),
    ];

    /// The kind called `name`, in any letter case.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().find(|known| known.1.eq_ignore_ascii_case(name)).map(|known| known.0)
    }

    /// Its name.
    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    /// The number of the object that client number `client` uses, counted from 1. `sharers` clients
    /// have each shared one.
    pub fn object(self, client: u32, sharers: u32) -> Option<u64> {
        match self {
            Self::Idle | Self::Create | Self::FileMix => None,
            Self::PrivateWrite => Some(u64::from(client) + 1),
            Self::SharedWrite => Some(u64::from(client / sharers.max(1)) + 1),
        }
    }
}

pub(crate) struct Plan<'a> {
    pub(crate) kind: Kind,
    pub(crate) device: &'a str,
    /// For `file-mix`, the devices of the object targets in their order, with commas between.
    pub(crate) targets: &'a str,
    pub(crate) client: u32,
    pub(crate) sharers: u32,
    pub(crate) kib: u32,
    /// Whether each operation starts by asking for the object's size.
    pub(crate) glimpses: bool,
    /// Whether each operation of `create` is nothing but one create.
    pub(crate) is_bare: bool,
    /// Between the end of one operation and the start of the next.
    pub(crate) interval: Duration,
    /// Before the first.
    pub(crate) delay: Duration,
}

impl<'a> Plan<'a> {
    pub(crate) fn parse(text: &'a str) -> Result<Self> {
        let usage = "expected KIND DEVICE [client=N] [sharers=N] [kib=N] [glimpse=1] \
             [bare=1] [targets=DEVICE,...] [interval_ms=N] [delay_ms=N]";
        Self::parse_words(text.split_whitespace())
            .ok_or_else(|| refuse!(EINVAL, "workload: {text:?} is refused: {usage}"))
    }

    fn parse_words(mut words: impl Iterator<Item = &'a str>) -> Option<Self> {
        let (kind, device) = (Kind::from_name(words.next()?)?, words.next()?);
        let mut plan = Self {
            kind,
            device,
            targets: "",
            client: 0,
            sharers: 2,
            kib: USUAL_KIB,
            glimpses: false,
            is_bare: false,
            interval: seconds(1),
            delay: seconds(0),
        };
        for word in words {
            match word.split_once('=')? {
                ("targets", devices) => plan.targets = devices,
                ("client", number) => plan.client = number.parse().ok()?,
                ("sharers", number) => plan.sharers = number.parse().ok().filter(|&it| it > 0)?,
                ("kib", kib) => plan.kib = kib.parse().ok().filter(|&it| is_write_size(it))?,
                ("glimpse", flag @ ("0" | "1")) => plan.glimpses = flag == "1",
                ("bare", flag @ ("0" | "1")) => plan.is_bare = flag == "1",
                ("interval_ms", millis) => {
                    plan.interval = Duration::from_millis(millis.parse().ok()?)
                }
                ("delay_ms", millis) => plan.delay = Duration::from_millis(millis.parse().ok()?),
                _ => return None,
            }
        }
        Some(plan)
    }
}
