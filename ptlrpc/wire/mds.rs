// SPDX-License-Identifier: GPL-2.0

//! The requests of a metadata target, which its server and its client share.
//!
//! Lustre's messages have segments for capabilities, ACLs and security contexts. Ours leave those
//! empty, and pass over what a peer puts there.

pub mod directory;
pub mod intent;
pub mod mode;
pub mod query;

mod attributes;
mod credentials;
mod layout;
mod names;
mod reint;

pub use attributes::{Attributes, Inode, InodeBody};
pub use credentials::{Capability, Credentials};
pub use layout::{Layout, LayoutWish, Stripe};
pub use names::{Fid, Place, MAX_LINK_TARGET, MAX_NAME};
pub use reint::{AttributeChanges, Close, NewInode, NewTime, Operation, Reint};

use super::Segments;
use crate::Channel;
use libcfs::prelude::*;

/// Most requests.
pub const REQUESTS: Channel = Channel { request_portal: 12, reply_portal: 10 };
/// Renames.
pub const RENAMES: Channel = Channel { request_portal: 13, reply_portal: 10 };
/// Closes and reads of directories, which wait for no lock.
pub const READPAGE: Channel = Channel { request_portal: 23, reply_portal: 10 };
/// Requests for a sequence of FIDs.
pub const SEQUENCES: Channel = Channel { request_portal: 30, reply_portal: 10 };
/// The pages of directories.
pub const BULK_PORTAL: u32 = 14;

fn and_empty(segments: Segments, count: usize) -> Result<Segments> {
    (0..count).try_fold(segments, |segments, _| segments.and(b""))
}

fn and_string(segments: Segments, text: &[u8]) -> Result<Segments> {
    let mut bytes = Vec::with_capacity(text.len() + 1)?;
    bytes.extend_from_slice(text)?;
    bytes.push(0)?;
    segments.and(&bytes[..])
}

fn string(segment: &[u8]) -> Result<&[u8]> {
    segment.strip_suffix(&[0]).filter(|text| !text.contains(&0)).ok_or(EPROTO)
}
