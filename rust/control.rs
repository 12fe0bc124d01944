// SPDX-License-Identifier: GPL-2.0

//! What administrators' tools call: generic netlink families, and devices that take ioctls.

use crate::{module::Owner, platform::control as raw, prelude::*};

/// Why a request was not carried out.
#[derive(Debug)]
pub struct Refusal {
    /// The number that the caller gets.
    pub error: Error,
    /// The cause in words, or nothing. Netlink carries its first 79 bytes.
    pub reason: Text,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { error, reason: Text::new() }
    }
}

/// Makes a [`Refusal`] from an error and a format.
#[macro_export]
macro_rules! refusal {
    ($error:expr, $($format:tt)*) => {
        $crate::control::Refusal {
            error: $error,
            reason: $crate::text!($($format)*).unwrap_or_default(),
        }
    };
}

/// The flags in the header of a netlink message.
pub mod flags {
    /// Asks for a list. Its two bits are those of [`REPLACE`] and [`EXCLUSIVE`].
    pub const DUMP: u16 = 0x300;
    /// Asks for less than all.
    pub const FILTERED: u16 = 0x20;
    /// Replaces what exists.
    pub const REPLACE: u16 = 0x100;
    /// Leaves alone what exists.
    pub const EXCLUSIVE: u16 = 0x200;
    /// Creates something.
    pub const CREATE: u16 = 0x400;
    /// Adds to the end.
    pub const APPEND: u16 = 0x800;
}

/// A generic netlink request.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// What is asked.
    pub command: u8,
    /// The header's version field.
    pub version: u8,
    /// The header's [`flags`].
    pub flags: u16,
    /// All that follows the headers, unchecked.
    pub attributes: &'a [u8],
}

impl Request<'_> {
    /// Whether it asks for a list.
    pub fn is_dump(&self) -> bool {
        self.flags & flags::DUMP == flags::DUMP
    }
}

/// One part of the answer to a dump. It has to fit a page, with its headers.
pub struct Message {
    /// Its [`flags`].
    pub flags: u16,
    /// All that follows the headers.
    pub attributes: Vec<u8>,
}

/// Whether the caller has `CAP_SYS_ADMIN` in the initial user namespace.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    /// It has.
    Administrator,
    /// It has not.
    Ordinary,
}

/// Answers netlink requests, in the caller's system call.
pub trait NetlinkService: Send + Sync {
    /// Carries out a request that is no dump.
    fn change(&self, caller: Caller, request: Request<'_>) -> Result<(), Refusal>;

    /// The whole answer to a dump, which the caller then reads at its own pace.
    fn dump(&self, caller: Caller, request: Request<'_>) -> Result<Vec<Message>, Refusal>;
}

/// What a generic netlink family looks like from outside.
pub struct FamilySpec {
    /// Its name, of at most 15 bytes.
    pub name: &'static str,
    /// Its version.
    pub version: u8,
    /// Its commands are 1 to this.
    pub last_command: u8,
    /// The names of its multicast groups.
    pub groups: &'static [&'static str],
}

/// A generic netlink family. It belongs in the value of its module, which dumps keep loaded.
pub struct Family {
    _registration: raw::Family,
}

impl Family {
    /// Registers the family in the initial network namespace.
    pub fn new(spec: &FamilySpec, owner: Owner, service: Arc<dyn NetlinkService>) -> Result<Self> {
        Ok(Self { _registration: raw::Family::new(spec, owner, service)? })
    }
}

/// The caller's memory, from the address that is the argument of an ioctl.
pub trait Argument {
    /// Fills `bytes` from its start.
    fn read(&self, bytes: &mut [u8]) -> Result;

    /// Overwrites its start.
    fn write(&mut self, bytes: &[u8]) -> Result;
}

/// Answers ioctls, in the caller's system call.
pub trait IoctlService: Send + Sync {
    /// Carries out `command`.
    fn ioctl(&self, caller: Caller, command: u32, argument: &mut dyn Argument) -> Result;
}

/// A character device that only root can open. While it is open, its module stays loaded.
pub struct Device {
    _registration: raw::Device,
}

impl Device {
    /// Creates `/dev/name`.
    pub fn new(name: &str, owner: Owner, service: Arc<dyn IoctlService>) -> Result<Self> {
        Ok(Self { _registration: raw::Device::new(name, owner, service)? })
    }
}
