// SPDX-License-Identifier: GPL-2.0

//! The kernel log, with the prefixes that Lustre's administrators search for.

use crate::{platform, prelude::*};
use core::{
    fmt,
    sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
};

/// How serious a message is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    /// Something failed.
    Error,
    /// Something went wrong and is being dealt with.
    Warning,
    /// A change that an administrator wants to know of.
    Info,
}

/// Keeps one line of code from flooding the log, whatever a peer does.
pub struct RateLimit {
    window: AtomicU64,
    count: AtomicU32,
}

impl RateLimit {
    const WINDOW: Duration = seconds(5);
    const BURST: u32 = 10;

    #[doc(hidden)]
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self { window: AtomicU64::new(0), count: AtomicU32::new(0) }
    }

    /// If a message may be printed, how many before it were not.
    fn admit(&self, now: Instant) -> Option<u32> {
        let window = now.as_nanos() / Self::WINDOW.as_nanos() as u64;
        if self.window.swap(window, Relaxed) != window {
            return Some(self.count.swap(1, Relaxed).saturating_sub(Self::BURST));
        }
        (self.count.fetch_add(1, Relaxed) < Self::BURST).then_some(0)
    }
}

#[doc(hidden)]
pub fn print(subsystem: &str, level: Level, limit: Option<&RateLimit>, text: fmt::Arguments<'_>) {
    // Simulated machines would share a limit, and one would silence another.
    let limit = limit.filter(|_| cfg!(kernel));
    let Some(skipped) = limit.map_or(Some(0), |limit| limit.admit(now())) else { return };
    let suffix = if level == Level::Error { "Error" } else { "" };
    platform::misc::print(level, format_args!("{subsystem}{suffix}: {text}"));
    if skipped > 0 {
        let note = "previous similar messages";
        platform::misc::print(level, format_args!("{subsystem}{suffix}: Skipped {skipped} {note}"));
    }
}

#[doc(hidden)]
#[macro_export]
#[allow(clippy::crate_in_macro_def)]
macro_rules! log_limited {
    ($level:ident, $($format:tt)*) => {{
        static LIMIT: $crate::log::RateLimit = $crate::log::RateLimit::new();
        let level = $crate::log::Level::$level;
        $crate::log::print(crate::SUBSYSTEM, level, Some(&LIMIT), format_args!($($format)*));
    }};
}

/// Logs a failure, rate-limited.
#[macro_export]
macro_rules! error {
    ($($format:tt)*) => { $crate::log_limited!(Error, $($format)*) };
}

/// Logs trouble that is being dealt with, rate-limited.
#[macro_export]
macro_rules! warn {
    ($($format:tt)*) => { $crate::log_limited!(Warning, $($format)*) };
}

/// Logs a change of state, rate-limited.
#[macro_export]
macro_rules! info {
    ($($format:tt)*) => { $crate::log_limited!(Info, $($format)*) };
}

/// Logs why an administrator's request is refused, and evaluates to the given error.
#[macro_export]
#[allow(clippy::crate_in_macro_def)]
macro_rules! refuse {
    ($error:expr, $($format:tt)*) => {{
        let level = $crate::log::Level::Error;
        $crate::log::print(crate::SUBSYSTEM, level, None, format_args!($($format)*));
        $error
    }};
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_to_a_burst_and_then_counted() {
        let (limit, start) = (RateLimit::new(), Instant::default() + seconds(100));
        assert_eq!((0..25).filter_map(|_| limit.admit(start)).count(), 10);
        assert_eq!(limit.admit(start + seconds(5)), Some(15));
        assert_eq!(limit.admit(start + seconds(5)), Some(0));
    }
}
