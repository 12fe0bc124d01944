// SPDX-License-Identifier: GPL-2.0

//! The monotonic clock, and waiting on it.

use crate::{
    future::{race, Either, Map},
    platform,
    prelude::*,
};
use core::{
    fmt,
    future::{poll_fn, Future},
    ops,
    task::Poll,
};

pub use core::time::Duration;
pub use platform::misc::wall_clock;

/// How soon something that must not fail is tried again after `ENOMEM`.
pub const PAUSE_WITHOUT_MEMORY: Duration = Duration::from_millis(100);

/// A moment on the monotonic clock. Arithmetic on it saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(u64);

impl Instant {
    /// Later than any moment that will come.
    pub const NEVER: Self = Self(u64::MAX);

    /// The moment `nanos` nanoseconds after the clock's start.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since the clock's start.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }
}

impl ops::Add<Duration> for Instant {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

impl ops::Sub for Instant {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl fmt::Display for Instant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:09}", self.0 / 1_000_000_000, self.0 % 1_000_000_000)
    }
}

/// The present moment.
#[inline]
pub fn now() -> Instant {
    platform::misc::now()
}

/// `count` seconds, the unit of Lustre's parameters and wire format.
#[inline]
pub const fn seconds(count: u32) -> Duration {
    Duration::from_secs(count as u64)
}

/// `duration` in seconds, rounded up.
pub fn whole_seconds(duration: Duration) -> u32 {
    let rounded = duration.as_secs().saturating_add(u64::from(duration.subsec_nanos() > 0));
    rounded.try_into().unwrap_or(u32::MAX)
}

/// Completes at `deadline`.
#[inline]
pub fn sleep_until(deadline: Instant) -> impl Future<Output = ()> {
    poll_fn(move |context| {
        if now() >= deadline {
            return Poll::Ready(());
        }
        if deadline != Instant::NEVER {
            platform::task::wake_at(context.waker(), deadline);
        }
        Poll::Pending
    })
}

/// Completes after `duration`.
#[inline]
pub fn sleep(duration: Duration) -> impl Future<Output = ()> {
    sleep_until(now() + duration)
}

/// Runs `future`, but gives up with `ETIMEDOUT` at `deadline`.
pub fn before<F: Future>(deadline: Instant, future: F) -> impl Future<Output = Result<F::Output>> {
    Map::new(race(future, sleep_until(deadline)), |winner| match winner {
        Either::First(output) => Ok(output),
        Either::Second(()) => Err(ETIMEDOUT),
    })
}

/// Runs `future`, but gives up with `ETIMEDOUT` after `duration`.
pub fn within<F: Future>(duration: Duration, future: F) -> impl Future<Output = Result<F::Output>> {
    before(now() + duration, future)
}
