// SPDX-License-Identifier: GPL-2.0

//! Counters in the format of Lustre's `stats` files.

use crate::wire::Opcode;
use libcfs::{prelude::*, time::wall_clock};

/// Samples of one quantity.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counter {
    count: u64,
    min: u64,
    max: u64,
    sum: u64,
    sum_of_squares: u64,
}

impl Counter {
    fn add(&mut self, sample: u64) {
        self.min = if self.count == 0 { sample } else { self.min.min(sample) };
        (self.count, self.max) = (self.count + 1, self.max.max(sample));
        self.sum = self.sum.saturating_add(sample);
        self.sum_of_squares = self.sum_of_squares.saturating_add(sample.saturating_mul(sample));
    }

    pub(crate) fn mean(&self) -> u64 {
        self.sum.checked_div(self.count).unwrap_or(0)
    }

    /// Lustre leaves out the line of what has no samples.
    fn show(&self, out: &mut Text, name: &str, unit: &str) -> Result {
        let Self { count: count @ 1.., min, max, sum, sum_of_squares } = self else {
            return Ok(());
        };
        writeln!(out, "{name:<25} {count} samples [{unit}] {min} {max} {sum} {sum_of_squares}")
    }
}

/// The requests of one import or service.
pub(crate) struct Stats {
    started: Instant,
    /// On a client until the reply, and on a server until a handler takes the request.
    pub(crate) wait: Counter,
    active: Counter,
    by_opcode: Vec<(Opcode, Counter)>,
}

impl Stats {
    pub(crate) fn new() -> Self {
        let (wait, active) = Default::default();
        Self { started: now(), wait, active, by_opcode: Vec::new() }
    }

    /// Counts a request that has waited, and then took `time`, while `active` were under way.
    pub(crate) fn add(&mut self, opcode: Opcode, wait: Duration, time: Duration, active: usize) {
        self.wait.add(wait.as_micros() as u64);
        self.active.add(active as u64);
        let is_new = !self.by_opcode.iter().any(|known| known.0 == opcode);
        // A peer cannot make the list grow by inventing opcodes.
        if is_new && Opcode::ALL.iter().any(|known| known.0 == opcode) {
            let _ = self.by_opcode.push((opcode, Counter::default()));
        }
        let counter = self.by_opcode.iter_mut().find(|known| known.0 == opcode);
        counter.into_iter().for_each(|(_, counter)| counter.add(time.as_micros() as u64));
    }

    pub(crate) fn show(&self, out: &mut Text) -> Result {
        self.show_times(out)?;
        self.wait.show(out, "req_waittime", "usecs")?;
        self.active.show(out, "req_active", "reqs")?;
        self.by_opcode.iter().try_for_each(|(opcode, counter)| {
            let mut name = Text::new();
            text!("{opcode}")?
                .chars()
                .try_for_each(|c| write!(name, "{}", c.to_ascii_lowercase()))?;
            counter.show(out, &name, "usecs")
        })
    }

    /// The three lines that such a file starts with, each name followed by `suffix`.
    pub(crate) fn show_times_with(&self, out: &mut Text, suffix: &str) -> Result {
        let (snapshot, elapsed) = (wall_clock(), now() - self.started);
        let start = snapshot.saturating_sub(elapsed);
        [("snapshot_time", snapshot), ("start_time", start), ("elapsed_time", elapsed)]
            .into_iter()
            .try_for_each(|(name, time)| {
                let (name, whole, part) =
                    (text!("{name}{suffix}")?, time.as_secs(), time.subsec_nanos());
                writeln!(out, "{name:<25} {whole}.{part:09} secs.nsecs")
            })
    }

    fn show_times(&self, out: &mut Text) -> Result {
        self.show_times_with(out, "")
    }
}
