// SPDX-License-Identifier: GPL-2.0

//! A record of what the modules did, for `lustre-lab` and for debugging.
//!
//! Documentation/events.md lists the events.

use crate::{params::Params, platform, prelude::*};
use core::fmt;

#[derive(Default)]
pub(crate) struct Journal {
    unread: Text,
    lost: u64,
}

/// Records an event: a dotted name, then `key=value` pairs. Costs one load while recording is off.
#[macro_export]
macro_rules! event {
    ($($format:tt)*) => {
        if $crate::journal::is_recording() {
            $crate::journal::record(format_args!($($format)*));
        }
    };
}

/// Whether events are being recorded.
pub fn is_recording() -> bool {
    capacity() > 0
}

fn capacity() -> usize {
    Params::get().event_buffer_kb.get() as usize * 1024
}

#[doc(hidden)]
pub fn record(event: fmt::Arguments<'_>) {
    let Ok(globals) = platform::globals() else { return };
    let mut journal = globals.journal.lock();
    if journal.unread.len() >= capacity() || writeln!(journal.unread, "{} {event}", now()).is_err()
    {
        journal.lost += 1;
    }
    platform::journal_written();
}

/// Hands over the unread events, and then the time of reading.
pub(crate) fn drain(out: &mut Text) -> Result {
    let globals = platform::globals()?;
    let mut journal = globals.journal.lock();
    let lost = journal.lost;
    writeln!(journal.unread, "{} journal.read lost={lost}", now())?;
    *out = core::mem::take(&mut *journal).unread;
    Ok(())
}
