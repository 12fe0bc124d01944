// SPDX-License-Identifier: GPL-2.0

//! Errors, as the numbers that both the kernel and Lustre's wire format use.

use core::fmt;

/// An error number.
///
/// # Invariants
///
/// The number is in `1..=MAX_ERRNO`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Error(u16);

/// The result of anything that can fail.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

const MAX_ERRNO: u32 = 4095;

impl Error {
    /// Splits a C-style status into a count and an error. A number that is no errno is `EPROTO`.
    pub fn check(status: i32) -> Result<u32> {
        match status.unsigned_abs() {
            count if status >= 0 => Ok(count),
            errno if errno <= MAX_ERRNO => Err(Self(errno as u16)),
            _ => Err(code::EPROTO),
        }
    }

    /// The negative number that stands for this error in C and on the wire.
    pub fn status(self) -> i32 {
        -i32::from(self.0)
    }
}

macro_rules! codes {
    ($($name:ident = $number:literal, $meaning:literal;)*) => {
        /// The errors that the stack raises.
        pub mod code {
            $(
                #[doc = $meaning]
                pub const $name: super::Error = super::Error($number);
            )*
        }

        impl Error {
            fn name(self) -> Option<&'static str> {
                match self.0 {
                    $($number => Some(stringify!($name)),)*
                    _ => None,
                }
            }
        }
    };
}

codes! {
    EPERM = 1, "Not permitted.";
    ENOENT = 2, "No such entry.";
    EINTR = 4, "Interrupted.";
    EIO = 5, "Input or output failed.";
    ENXIO = 6, "No such address.";
    EBADF = 9, "Not open.";
    EAGAIN = 11, "Try again.";
    ENOMEM = 12, "Out of memory.";
    EACCES = 13, "Access denied.";
    EFAULT = 14, "Bad address.";
    EBUSY = 16, "In use.";
    EEXIST = 17, "Exists already.";
    ENODEV = 19, "No such device.";
    ENOTDIR = 20, "Not a directory.";
    EISDIR = 21, "Is a directory.";
    EINVAL = 22, "Invalid argument.";
    ENOTTY = 25, "No such ioctl.";
    EFBIG = 27, "Too large.";
    ENOSPC = 28, "No space left.";
    EROFS = 30, "Read-only.";
    EMLINK = 31, "Too many links.";
    EPIPE = 32, "The other end is closed.";
    ERANGE = 34, "Out of range.";
    EDEADLK = 35, "Waiting would never end.";
    ENAMETOOLONG = 36, "Name too long.";
    ENOLCK = 37, "No locks available.";
    ENOTEMPTY = 39, "Directory not empty.";
    ELOOP = 40, "A symbolic link, or too many levels.";
    ENODATA = 61, "Nothing there.";
    EPROTO = 71, "Protocol error.";
    EOVERFLOW = 75, "Out of range; in a replay, the version has changed.";
    EUSERS = 87, "Too many users.";
    EMSGSIZE = 90, "Message too long.";
    EOPNOTSUPP = 95, "Not supported.";
    EADDRINUSE = 98, "Address in use.";
    EADDRNOTAVAIL = 99, "Address not available.";
    ENETDOWN = 100, "Network is down.";
    ENETUNREACH = 101, "Network is unreachable.";
    ENETRESET = 102, "Network dropped connection on reset.";
    ECONNABORTED = 103, "Connection aborted.";
    ECONNRESET = 104, "Connection reset by the peer.";
    ENOBUFS = 105, "No buffer space.";
    EISCONN = 106, "Connected already.";
    ENOTCONN = 107, "Not connected.";
    ESHUTDOWN = 108, "Shut down.";
    ETIMEDOUT = 110, "Timed out.";
    ECONNREFUSED = 111, "Connection refused.";
    EHOSTUNREACH = 113, "No route to the host.";
    EALREADY = 114, "Under way already.";
    EINPROGRESS = 115, "Not finished yet.";
    ESTALE = 116, "Stale.";
    EDQUOT = 122, "Over quota.";
    ECANCELED = 125, "Cancelled.";
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name),
            None => write!(f, "{}", self.status()),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl core::error::Error for Error {}

/// Formatting into a [`Text`](crate::text::Text) fails only for want of memory.
impl From<fmt::Error> for Error {
    fn from(_: fmt::Error) -> Self {
        code::ENOMEM
    }
}

#[cfg(test)]
mod tests {
    use super::{code::*, *};

    #[test]
    fn any_status_from_a_peer_is_a_count_or_a_valid_errno() {
        assert_eq!(Error::check(301), Ok(301));
        assert_eq!(Error::check(-107), Err(ENOTCONN));
        assert_eq!(Error::check(-4096), Err(EPROTO));
        assert_eq!(Error::check(i32::MIN), Err(EPROTO));
    }
}
