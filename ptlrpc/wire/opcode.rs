// SPDX-License-Identifier: GPL-2.0

//! What a request asks for.

use core::fmt;

/// The number of an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Opcode(pub u32);

macro_rules! opcodes {
    ($($(#[$doc:meta])* $name:ident = $number:literal;)*) => {
        impl Opcode {
            $($(#[$doc])* pub const $name: Self = Self($number);)*

            /// The operations that this stack knows, with their names.
            pub const ALL: &[(Self, &str)] = &[$((Self::$name, stringify!($name))),*];
        }
    };
}

opcodes! {
    /// Asks for the attributes that a target has stored for an object.
    OST_GETATTR = 1;
    /// Sets an object's times.
    OST_SETATTR = 2;
    /// Reads from an object.
    OST_READ = 3;
    /// Writes to an object.
    OST_WRITE = 4;
    /// Makes an object.
    OST_CREATE = 5;
    /// Removes an object.
    OST_DESTROY = 6;
    /// Connects or reconnects to an object target.
    OST_CONNECT = 8;
    /// Leaves an object target.
    OST_DISCONNECT = 9;
    /// Truncates an object.
    OST_PUNCH = 10;
    /// Asks how full an object target is.
    OST_STATFS = 13;
    /// Commits an object's writes.
    OST_SYNC = 16;
    /// Asks for a file's attributes without a lock, or for the target of a symbolic link.
    MDS_GETATTR = 33;
    /// The same for a name in a directory.
    MDS_GETATTR_NAME = 34;
    /// Closes a file.
    MDS_CLOSE = 35;
    /// Makes, changes, moves or removes a file.
    MDS_REINT = 36;
    /// Reads a directory.
    MDS_READPAGE = 37;
    /// Connects or reconnects to a metadata target.
    MDS_CONNECT = 38;
    /// Leaves a metadata target.
    MDS_DISCONNECT = 39;
    /// Asks for the FID of the root directory.
    MDS_GET_ROOT = 40;
    /// Asks how full a metadata target is.
    MDS_STATFS = 41;
    /// Commits the changes to a file.
    MDS_SYNC = 44;
    /// Asks for an extended attribute, or for their names.
    MDS_GETXATTR = 49;
    /// Asks for a lock.
    LDLM_ENQUEUE = 101;
    /// Gives locks back.
    LDLM_CANCEL = 103;
    /// The blocking AST, which asks a client for its lock.
    LDLM_BL_CALLBACK = 104;
    /// The completion AST, which grants a lock that had to wait.
    LDLM_CP_CALLBACK = 105;
    /// The glimpse AST, which asks a writer for an object's size.
    LDLM_GL_CALLBACK = 106;
    /// Connects or reconnects to a management target.
    MGS_CONNECT = 250;
    /// Leaves a management target.
    MGS_DISCONNECT = 251;
    /// Shows that a client is alive.
    OBD_PING = 400;
    /// Finds a log by its name.
    LLOG_ORIGIN_HANDLE_CREATE = 501;
    /// Reads some records of a log.
    LLOG_ORIGIN_HANDLE_NEXT_BLOCK = 502;
    /// Asks which records a log has.
    LLOG_ORIGIN_HANDLE_READ_HEADER = 503;
    /// Asks for a sequence of FIDs.
    SEQ_QUERY = 700;
}

impl Opcode {
    /// The operation called `name`, in any letter case.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().find(|known| known.1.eq_ignore_ascii_case(name)).map(|known| known.0)
    }

    /// The version field of a request: the protocol's family, and the message format.
    pub fn version(self) -> u32 {
        let family = match self {
            Self::OST_CONNECT | Self::OST_DISCONNECT | Self::OBD_PING => 1,
            Self::MDS_CONNECT | Self::MDS_DISCONNECT => 1,
            Self::MGS_CONNECT | Self::MGS_DISCONNECT => 1,
            Self(33..=63) | Self::SEQ_QUERY => 2,
            Self(101..=107) => 4,
            Self(501..=503) => 5,
            _ => 3,
        };
        (family << 16) | super::message::FORMAT_VERSION
    }
}

impl fmt::Display for Opcode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::ALL.iter().find(|known| known.0 == *self) {
            Some(known) => f.write_str(known.1),
            None => write!(f, "o{}", self.0),
        }
    }
}
