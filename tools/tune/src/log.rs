// SPDX-License-Identifier: GPL-2.0

//! Measures, in a console log, how long clients take from a quiesce to their last reconnect.

mod stamp;

use crate::{
    finding::Finding,
    input::{Location, Result, Text},
};
use stamp::{Clock, Stamp, DAY};
use std::{collections::BTreeMap, mem::discriminant, path::Path};

/// A quiesce that begins within this many seconds of the last message belongs to the same outage.
const SAME_OUTAGE: f64 = 60.0;
/// A reconnect after more silence than this has another cause, as every RPC had long timed out.
const UNRELATED_RECONNECT: f64 = 900.0;
/// How far a log's lines may be out of order without its clock having started again.
const DISORDER: f64 = 30.0;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Message {
    QuiesceStart,
    QuiesceComplete,
    Reconnect,
}

impl Message {
    fn in_line(line: &str) -> Option<Self> {
        let known = [
            ("Quiesce start", Self::QuiesceStart),
            ("Quiesce complete", Self::QuiesceComplete),
            ("Connection restored", Self::Reconnect),
        ];
        known.into_iter().find(|(words, _)| line.contains(words)).map(|(_, message)| message)
    }
}

#[derive(Clone, Copy)]
struct Entry {
    line: usize,
    time: f64,
    message: Message,
}

/// From the start of a quiesce to the last message that follows from it, on one node.
struct Outage {
    first: Entry,
    last: Entry,
}

impl Outage {
    fn seconds(&self) -> f64 {
        self.last.time - self.first.time
    }

    fn includes(&self, entry: &Entry) -> bool {
        let patience = match (self.last.message, entry.message) {
            (_, Message::QuiesceStart) => SAME_OUTAGE,
            (Message::QuiesceStart, Message::QuiesceComplete) => DAY,
            _ => UNRELATED_RECONNECT,
        };
        (-DISORDER..=patience).contains(&(entry.time - self.last.time))
    }
}

/// The longest outage in a log.
pub(crate) struct Measurement {
    pub(crate) seconds: u64,
    /// Which lines show it.
    pub(crate) source: String,
    pub(crate) warnings: Vec<Finding>,
}

pub(crate) fn measure(path: &Path) -> Result<Measurement> {
    let nodes = messages_by_node(path, &Text::read(path)?.content)?;
    let all: Vec<_> = nodes.into_values().map(on_one_clock).flat_map(outages).collect();
    let (endless, ended): (Vec<_>, Vec<_>) =
        all.iter().partition(|outage| outage.last.message == Message::QuiesceStart);
    let Some(longest) = ended.iter().max_by(|a, b| a.seconds().total_cmp(&b.seconds())) else {
        return Err(match endless.first() {
            Some(it) => Location::line(path, it.last.line).error("this quiesce never ends"),
            None => Location::file(path).error("no line says \"Quiesce start\""),
        });
    };
    let doubt = |line, problem| {
        let mend = "give a client's log that goes on until it has reconnected";
        Finding::warning("short-log", None, Location::line(path, line), problem, mend)
    };
    let mut warnings = Vec::new();
    if let Some(outage) = endless.first() {
        warnings.push(doubt(outage.last.line, "this quiesce never ends, so it is left out"));
    }
    if longest.last.message != Message::Reconnect {
        warnings.push(doubt(longest.last.line, "no reconnect follows, so the time may be too low"));
    }
    let source = format!(
        "measured from {} to line {}; outages in the log: {}",
        Location::line(path, longest.first.line),
        longest.last.line,
        ended.len()
    );
    // Rounding to milliseconds first keeps an error of the subtraction from adding a second.
    let seconds = ((longest.seconds() * 1e3).round() / 1e3).ceil() as u64;
    Ok(Measurement { seconds, source, warnings })
}

type Stamped = (usize, Stamp, Message);

fn messages_by_node(path: &Path, text: &str) -> Result<BTreeMap<String, Vec<Stamped>>> {
    let mut nodes: BTreeMap<_, Vec<Stamped>> = BTreeMap::new();
    for (number, line) in (1..).zip(text.lines()) {
        // Nearly all lines of a large log end here.
        if !line.contains("Quiesce") && !line.contains("restored") {
            continue;
        }
        let line = &plain(line);
        let Some(message) = Message::in_line(line) else { continue };
        let refuse = |cause| Location::line(path, number).error(cause);
        let (stamp, node) = stamp::parse(line).ok_or_else(|| {
            refuse("expected a time first, such as 21:26:51, Apr 27 21:26:51 or [1234.5]")
        })?;
        let earlier = nodes.entry(node).or_default();
        if earlier.last().is_some_and(|it| discriminant(&it.1.clock) != discriminant(&stamp.clock))
        {
            return Err(refuse("this time is of another form than the one before it"));
        }
        earlier.push((number, stamp, message));
    }
    Ok(nodes)
}

/// Without a terminal's colours, and with one plain space between words.
fn plain(line: &str) -> String {
    let mut parts = line.split("\x1b[");
    let mut text = parts.next().unwrap_or_default().to_string();
    text.extend(parts.map(|part| part.split_once('m').map_or(part, |(_, rest)| rest)));
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Makes up for the days and years that stamps leave out.
fn on_one_clock(messages: Vec<Stamped>) -> Vec<Entry> {
    let is_leap = messages.iter().any(|it| it.1.clock == Clock::Yearless { month: 2, day: 29 });
    let mut entries: Vec<Entry> = Vec::new();
    for &(line, stamp, message) in &messages {
        let (mut time, period) = stamp.within_period(is_leap);
        if let Some((before, period)) = entries.last().zip(period) {
            // A clock that is put back by an hour has not gone round a whole year.
            let slack = if period > DAY { DAY } else { DISORDER };
            time += ((before.time - slack - time) / period).ceil() * period;
        }
        entries.push(Entry { line, time, message });
    }
    if messages.first().is_some_and(|it| it.1.clock == Clock::Calendar) {
        entries.sort_by(|first, second| first.time.total_cmp(&second.time));
    }
    entries
}

fn outages(entries: Vec<Entry>) -> Vec<Outage> {
    let (mut outages, mut open) = (Vec::new(), None::<Outage>);
    for entry in entries {
        match &mut open {
            Some(outage) if outage.includes(&entry) => {
                outage.last = Entry { time: entry.time.max(outage.last.time), ..entry };
            }
            _ => {
                let begins = entry.message == Message::QuiesceStart;
                outages.extend(open.take());
                open = begins.then_some(Outage { first: entry, last: entry });
            }
        }
    }
    outages.extend(open);
    outages
}
