// SPDX-License-Identifier: GPL-2.0

//! Who a request acts for, and what a file's mode allows them.

use super::{mode, Attributes};
use libcfs::prelude::*;

/// The capabilities that concern files, by Linux's numbers.
#[derive(Clone, Copy)]
pub enum Capability {
    /// Giving files away.
    ChangeOwner = 0,
    /// Reading, writing and searching anything.
    Override = 1,
    /// Reading and searching anything.
    ReadAndSearch = 2,
    /// Doing what only an owner may.
    ActAsOwner = 3,
    /// Setting the set-group-ID bit for any group.
    SetId = 4,
    /// Making devices.
    MakeDevice = 27,
}

/// The process behind a request. A target takes the client's word for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Credentials {
    /// Its user.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// A bit for each [`Capability`].
    pub capabilities: u32,
    /// Those of its further groups that matter to the files concerned, or [`Self::NO_GROUP`].
    /// Only requests that make, remove or open something have room for the second.
    pub groups: [u32; 2],
}

impl Credentials {
    /// Fills an unused place among the groups.
    pub const NO_GROUP: u32 = u32::MAX;
    /// The superuser.
    pub const ROOT: Self = Self { capabilities: u32::MAX, ..Self::user(0, 0) };

    /// A process without capabilities or further groups.
    pub const fn user(uid: u32, gid: u32) -> Self {
        Self { uid, gid, capabilities: 0, groups: [Self::NO_GROUP; 2] }
    }

    /// Whether it has `capability`.
    pub fn has(&self, capability: Capability) -> bool {
        self.capabilities & (1 << capability as u32) != 0
    }

    /// Whether it is a member of `group`.
    pub fn is_in(&self, group: u32) -> bool {
        self.gid == group || (group != Self::NO_GROUP && self.groups.contains(&group))
    }

    /// Whether it may do what only the owner of `file` may.
    pub fn owns(&self, file: &Attributes) -> bool {
        self.uid == file.uid || self.has(Capability::ActAsOwner)
    }

    /// Fails with `EACCES` unless it has all of `rights`, such as [`mode::READ`], on `file`.
    pub fn may(&self, rights: u32, file: &Attributes) -> Result {
        let mut granted = match file {
            _ if self.uid == file.uid => file.mode >> 6,
            _ if self.is_in(file.gid) => file.mode >> 3,
            _ => file.mode,
        };
        let search = if file.is_directory() { mode::EXECUTE } else { 0 };
        if self.has(Capability::Override) {
            let run = if file.mode & 0o111 != 0 { mode::EXECUTE } else { 0 };
            granted |= mode::READ | mode::WRITE | search | run;
        }
        let only_looks = rights & !(mode::READ | search) == 0;
        let is_allowed =
            rights & !granted == 0 || (only_looks && self.has(Capability::ReadAndSearch));
        is_allowed.then_some(()).ok_or(EACCES)
    }
}
