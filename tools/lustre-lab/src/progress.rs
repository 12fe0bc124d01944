// SPDX-License-Identifier: GPL-2.0

//! A line on stderr that shows how far the runs have come, if stderr is a terminal.
//!
//! A process has one stderr, so the runs on all threads report to one meter.

use std::{
    fmt,
    io::{self, IsTerminal, Write},
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

/// What ends sooner than this needs no meter.
const DELAY: Duration = Duration::from_millis(500);
const REDRAW_INTERVAL: Duration = Duration::from_millis(100);
const BAR_WIDTH: usize = 20;

static METER: Mutex<Option<Meter>> = Mutex::new(None);

struct Meter {
    runs: u64,
    ended: u64,
    /// The sum of the parts that the runs have done.
    done: f64,
    started: Instant,
    next_draw: Instant,
    is_drawn: bool,
}

impl Meter {
    fn draw(&mut self, stage: fmt::Arguments<'_>) {
        let now = Instant::now();
        if now < self.next_draw {
            return;
        }
        let part = (self.done / self.runs as f64).clamp(0.0, 1.0);
        let bar = "#".repeat((part * BAR_WIDTH as f64) as usize);
        let words = match self.runs {
            1 => stage.to_string(),
            runs => format!("{} of {runs} runs", self.ended),
        };
        let (percent, spent) = ((part * 100.0) as u32, (now - self.started).as_secs());
        write_line(&format!("[{bar:BAR_WIDTH$}] {percent:3}% in {spent} s: {words}"));
        (self.next_draw, self.is_drawn) = (now + REDRAW_INTERVAL, true);
    }
}

fn write_line(text: &str) {
    // A terminal that has gone stops no run.
    _ = io::stderr().write_all(format!("\r\x1b[K{text}").as_bytes());
}

fn with_meter(change: impl FnOnce(&mut Option<Meter>)) {
    change(&mut METER.lock().unwrap_or_else(PoisonError::into_inner));
}

/// Shows the meter while `work` makes `runs` runs.
pub fn show<T>(runs: u64, work: impl FnOnce() -> T) -> T {
    let is_capable = io::stderr().is_terminal() && std::env::var("TERM").as_deref() != Ok("dumb");
    let started = Instant::now();
    let meter =
        Meter { runs, ended: 0, done: 0.0, started, next_draw: started + DELAY, is_drawn: false };
    with_meter(|slot| *slot = is_capable.then_some(meter));
    let result = work();
    make_room();
    with_meter(|slot| *slot = None);
    result
}

/// Erases the meter for other output. It comes back by itself.
pub fn make_room() {
    with_meter(|slot| {
        if slot.as_mut().is_some_and(|meter| std::mem::take(&mut meter.is_drawn)) {
            write_line("");
        }
    });
}

/// One run's share of the meter, which is full when this is dropped.
#[derive(Default)]
pub(crate) struct Share(f64);

impl Share {
    /// The run has done `part` of its work, from 0 to 1, and is at `stage`.
    pub(crate) fn update(&mut self, part: f64, stage: fmt::Arguments<'_>) {
        let gain = part - std::mem::replace(&mut self.0, part);
        with_meter(|slot| {
            if let Some(meter) = slot {
                meter.done += gain;
                meter.draw(stage);
            }
        });
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut is_last = false;
        with_meter(|slot| {
            if let Some(meter) = slot {
                (meter.ended, meter.done) = (meter.ended + 1, meter.done + 1.0 - self.0);
                is_last = meter.ended == meter.runs;
            }
        });
        // The results come next.
        if is_last {
            make_room();
        }
    }
}
