// SPDX-License-Identifier: GPL-2.0

//! A node's description of itself.

use super::{Aim, RawNid};
use crate::{layouts, Nid};
use libcfs::prelude::*;
use zerocopy::{
    little_endian::{U32, U64},
    FromBytes, IntoBytes,
};

layouts! {
    /// The start of Lustre's `struct lnet_ping_info`.
    struct RawPingHeader {
        magic: U32,
        features: U32,
        pid: U32,
        count: U32,
    }

    /// Lustre's `struct lnet_ni_status`.
    struct RawPingEntry {
        nid: U64,
        status: U32,
        message_size: U32,
    }

    /// Lustre's `struct lnet_ni_large_status`. These follow the others.
    struct RawLargeEntry {
        status: U32,
        nid: RawNid,
    }
}

/// What a node says of one of its interfaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterfaceStatus {
    /// The interface.
    pub nid: Nid,
    /// [`Self::UP`] or [`Self::DOWN`]; for `0@lo`, a count of configuration changes.
    pub status: u32,
    /// For `0@lo`, the size of the whole answer in versions of Lustre that have large NIDs. For the
    /// others, with [`PingInfo::HAS_DOUBTS`], flags such as [`Self::DOUBTFUL`].
    pub message_size: u32,
}

impl InterfaceStatus {
    /// The interface works.
    pub const UP: u32 = 0x15aa_c0de;
    /// The interface does not work.
    pub const DOWN: u32 = 0xdead_face;
    /// Nobody has answered on it for a few seconds.
    pub const DOUBTFUL: u32 = 1 << 0;
    /// Its fabric is paused.
    pub const PAUSED: u32 = 1 << 1;
    /// The router would say within seconds if it became doubtful.
    pub const WATCHED: u32 = 1 << 2;
    /// From this bit on, a number that changes when messages may have been lost beyond the router.
    pub const LOSS_STAMP_SHIFT: u32 = 16;
}

/// A node's description of itself, which a ping fetches and a push brings.
#[derive(Debug, PartialEq)]
pub struct PingInfo {
    /// What the node can do.
    pub features: u32,
    /// Its process ID.
    pub pid: u32,
    /// Its interfaces: `0@lo`, that of its primary NID, and the others.
    pub interfaces: Vec<InterfaceStatus>,
}

impl PingInfo {
    /// Where pings and pushes are aimed.
    pub const AIM: Aim = Aim { portal: 0, match_bits: 1 << 63, offset: 0 };
    /// Feature: `status` is filled in.
    pub const HAS_STATUS: u32 = 1 << 1;
    /// Feature: the node forwards nothing.
    pub const NOT_A_ROUTER: u32 = 1 << 2;
    /// Feature: the node's interfaces all belong to one peer. Lustre takes a push only with this.
    pub const MULTI_RAIL: u32 = 1 << 3;
    /// Feature: the node takes pushes, and sends its own.
    pub const DISCOVERY: u32 = 1 << 4;
    /// Feature: large NIDs follow.
    const HAS_LARGE_NIDS: u32 = 1 << 5;
    /// Feature: the first of those is the primary NID.
    const PRIMARY_IS_LARGE: u32 = 1 << 6;
    /// Our own feature: the interfaces have flags. It is sent only to those who ask for it.
    pub const HAS_DOUBTS: u32 = 1 << 30;
    /// Our own feature: the router passes on the deaths that it learns of.
    pub const RELAYS_DEATHS: u32 = 1 << 31;
    /// Enough for 255 interfaces.
    pub const MAX_LEN: usize = 4096;
    /// A ping that offers this much room asks for [`Self::HAS_DOUBTS`]. Lustre's is never odd.
    pub const LEN_WITH_DOUBTS: usize = Self::MAX_LEN - 1;

    const MAGIC: u32 = u32::from_be_bytes(*b"ping");

    /// Its NIDs, the primary first.
    pub fn nids(&self) -> impl Iterator<Item = Nid> + Clone + '_ {
        self.interfaces.iter().map(|it| it.nid).filter(|&nid| nid != Nid::LOOPBACK)
    }

    /// Whether it lets others use all its NIDs for one another.
    pub fn is_multi_rail(&self) -> bool {
        let both = Self::MULTI_RAIL | Self::DISCOVERY;
        self.features & both == both
    }

    /// Rises with each change, until the node restarts.
    pub(crate) fn sequence(&self) -> u32 {
        self.interfaces.first().map_or(0, |loopback| loopback.status)
    }

    pub(crate) fn loss_stamp(&self) -> Option<u16> {
        let flags = self.interfaces.iter().skip(1).map(|it| it.message_size).max()?;
        (self.features & Self::HAS_DOUBTS != 0)
            .then_some((flags >> InterfaceStatus::LOSS_STAMP_SHIFT) as u16)
    }

    /// Checks an answer from a peer.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (header, rest) = RawPingHeader::read_from_prefix(bytes).or(Err(EPROTO))?;
        let count = header.count.get() as usize;
        let (entries, behind) =
            <[RawPingEntry]>::ref_from_prefix_with_elems(rest, count).or(Err(EPROTO))?;
        if header.magic.get() != Self::MAGIC {
            return Err(EPROTO);
        }
        let interfaces = entries.iter().map(|entry| InterfaceStatus {
            nid: Nid::from_raw(entry.nid.get()),
            status: entry.status.get(),
            message_size: entry.message_size.get(),
        });
        let mut interfaces = interfaces.try_vec()?;
        let features = header.features.get();
        if features & Self::HAS_LARGE_NIDS != 0 {
            let len = entries.first().ok_or(EPROTO)?.message_size.get() as usize;
            let len = len.checked_sub(bytes.len() - behind.len()).ok_or(EPROTO)?;
            let mut large = behind.get(..len).ok_or(EPROTO)?;
            while let Ok((entry, rest)) = RawLargeEntry::read_from_prefix(large) {
                let (nid, status) = (entry.nid.decode()?, entry.status.get());
                interfaces.push(InterfaceStatus { nid, status, message_size: 0 })?;
                large = rest;
            }
            if features & Self::PRIMARY_IS_LARGE != 0 {
                interfaces.get_mut(1..=count).ok_or(EPROTO)?.rotate_right(1);
            }
        }
        Ok(Self { features, pid: header.pid.get(), interfaces })
    }

    /// The answer as it travels.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let of_size =
            |is_large| self.interfaces.iter().filter(move |it| it.nid.is_large() == is_large);
        let entry = |it: &InterfaceStatus| RawPingEntry {
            nid: it.nid.raw().into(),
            status: it.status.into(),
            message_size: it.message_size.into(),
        };
        let large_entry = |it: &InterfaceStatus| RawLargeEntry {
            status: it.status.into(),
            nid: RawNid::new(it.nid),
        };
        let mut entries = of_size(false).map(entry).try_vec()?;
        let large = of_size(true).map(large_entry).try_vec()?;
        let len = size_of::<RawPingHeader>() + entries.as_bytes().len() + large.as_bytes().len();
        let mut features = self.features;
        if !large.is_empty() {
            entries.first_mut().ok_or(EINVAL)?.message_size.set(len as u32);
            features |= Self::HAS_LARGE_NIDS;
        }
        if self.nids().next().is_some_and(Nid::is_large) {
            features |= Self::PRIMARY_IS_LARGE;
        }
        let header = RawPingHeader {
            magic: Self::MAGIC.into(),
            features: features.into(),
            pid: self.pid.into(),
            count: (entries.len() as u32).into(),
        };
        let mut bytes = Vec::with_capacity(len)?;
        let parts = [header.as_bytes(), entries.as_bytes(), large.as_bytes()];
        parts.into_iter().try_for_each(|part| bytes.extend_from_slice(part))?;
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ping_answer_cannot_count_more_interfaces_than_it_holds() {
        let (magic, count) = (PingInfo::MAGIC.into(), u32::MAX.into());
        let header = RawPingHeader { magic, count, ..RawPingHeader::default() };
        assert_eq!(PingInfo::decode(header.as_bytes()).unwrap_err(), EPROTO);
    }

    #[test]
    fn large_nids_follow_the_others_and_the_primary_stays_first() {
        let entry = |nid: &str| InterfaceStatus {
            nid: nid.parse().unwrap(),
            status: InterfaceStatus::UP,
            message_size: 0,
        };
        let interfaces = ["0@lo", "fd00::1@tcp1", "10.0.0.1@tcp"].map(entry);
        let info =
            PingInfo { features: 2, pid: 0, interfaces: Vec::from_slice(&interfaces).unwrap() };
        let bytes = info.encode().unwrap();
        assert_eq!((bytes.len(), bytes[4], bytes[12], bytes[28]), (72, 0x62, 2, 72));
        assert_eq!(bytes[52..58], [12, 2, 0, 1, 0xfd, 0]);
        let decoded = PingInfo::decode(&bytes).unwrap();
        assert!(decoded.nids().eq(info.nids()));
        assert_eq!(PingInfo::decode(&bytes[..71]).unwrap_err(), EPROTO);
    }
}
