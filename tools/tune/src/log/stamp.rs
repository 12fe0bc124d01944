// SPDX-License-Identifier: GPL-2.0

//! The time and the node at the start of a line from dmesg, syslog or the journal.

pub(super) const DAY: f64 = 86_400.0;

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

/// What a stamp's seconds count from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Clock {
    Boot,
    /// Midnight of an unknown day.
    Dateless,
    /// Midnight of this day, in an unknown year.
    Yearless {
        month: u32,
        day: u32,
    },
    /// 1970.
    Calendar,
}

#[derive(Clone, Copy)]
pub(super) struct Stamp {
    pub(super) clock: Clock,
    seconds: f64,
}

impl Stamp {
    /// Its seconds, and the period after which they repeat if they do.
    pub(super) fn within_period(self, is_leap_year: bool) -> (f64, Option<f64>) {
        let year = if is_leap_year { 1972 } else { 1971 };
        match self.clock {
            Clock::Boot | Clock::Calendar => (self.seconds, None),
            Clock::Dateless => (self.seconds, Some(DAY)),
            Clock::Yearless { month, day } => (
                midnight(year, month, day) + self.seconds,
                Some(midnight(year + 1, 1, 1) - midnight(year, 1, 1)),
            ),
        }
    }
}

/// The stamp of `line`, and the name of its node, which is empty if it has none.
pub(super) fn parse(line: &str) -> Option<(Stamp, String)> {
    let line = without_priority(line.trim());
    if line.starts_with('{') {
        return parse_json(line);
    }
    let (stamp, rest) = match line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((inside, rest)) => {
            let uptime =
                decimal(inside.trim()).map(|seconds| Stamp { clock: Clock::Boot, seconds });
            let stamp = uptime.or_else(|| wall_clock(&mut inside.split_whitespace()))?;
            (stamp, rest.split_whitespace())
        }
        None => {
            let mut words = line.split_whitespace();
            (wall_clock(&mut words)?, words)
        }
    };
    // The words before the first tag, such as `kernel:`, are the node and perhaps a time zone.
    let is_tag = |word: &&str| {
        word.ends_with(':')
            || word.starts_with('[')
            || ["kernel", "Quiesce", "Connection"].contains(word)
    };
    let node = rest.take_while(|word| !is_tag(word)).take(2).collect::<Vec<_>>().join(" ");
    Some((stamp, node))
}

/// Takes off `<6>`, `<6>1 ` or `kern  :info  : `.
fn without_priority(line: &str) -> &str {
    if let Some((_, rest)) = line.strip_prefix('<').and_then(|rest| rest.split_once('>')) {
        return rest.strip_prefix("1 ").unwrap_or(rest);
    }
    let decoded = line.strip_prefix("kern").and_then(|rest| rest.splitn(3, ':').nth(2));
    decoded.map_or(line, str::trim_start)
}

fn parse_json(line: &str) -> Option<(Stamp, String)> {
    let entry: serde_json::Value = serde_json::from_str(line).ok()?;
    let seconds = decimal(entry["__REALTIME_TIMESTAMP"].as_str()?)? / 1e6;
    let node = entry["_HOSTNAME"].as_str().unwrap_or_default();
    Some((Stamp { clock: Clock::Calendar, seconds }, node.into()))
}

fn wall_clock<'a>(words: &mut impl Iterator<Item = &'a str>) -> Option<Stamp> {
    let mut first = words.next()?.to_lowercase();
    if WEEKDAYS.contains(&&*first) {
        first = words.next()?.to_lowercase();
    }
    let (clock, seconds) = if let Some(index) = MONTHS.iter().position(|&month| month == first) {
        let day = number(words.next()?, 1, 31)?;
        (Clock::Yearless { month: index as u32 + 1, day }, time_of_day(words.next()?)?)
    } else if let Some(seconds) = time_of_day(&first) {
        (Clock::Dateless, seconds)
    } else if let Some(seconds) = decimal(&first) {
        // Anything smaller is more likely the number of a line than a time since 1970.
        (Clock::Calendar, Some(seconds).filter(|&seconds| seconds > 1e8)?)
    } else {
        let (date, time) = first.split_once('t').or_else(|| Some((&first, words.next()?)))?;
        let [year, month, day] = date.split(['-', '/']).collect::<Vec<_>>()[..] else {
            return None;
        };
        let start = midnight(number(year, 1970, 9999)?, number(month, 1, 12)?, number(day, 1, 31)?);
        (Clock::Calendar, start + time_of_day(time)?)
    };
    Some(Stamp { clock, seconds })
}

/// Seconds from midnight for `21:26:51.38-05:00`, in UTC if there is an offset.
fn time_of_day(text: &str) -> Option<f64> {
    let (time, zone) = text.split_at(text.find(['+', '-', 'z', 'Z']).unwrap_or(text.len()));
    let [hours, minutes, seconds] = time.split(':').collect::<Vec<_>>()[..] else { return None };
    let seconds = decimal(seconds).filter(|&seconds| seconds < 61.0)?;
    let local = f64::from(number(hours, 0, 23)? * 3600 + number(minutes, 0, 59)? * 60) + seconds;
    if zone.len() <= 1 {
        return Some(local);
    }
    let digits = format!("{:0<4}", zone[1..].replace(':', ""));
    let offset = number(&digits, 0, 1400).map(|it| f64::from(it / 100 * 3600 + it % 100 * 60))?;
    Some(if zone.starts_with('-') { local + offset } else { local - offset })
}

fn number(text: &str, least: u32, most: u32) -> Option<u32> {
    text.parse().ok().filter(|value| (least..=most).contains(value))
}

/// With a point or a comma, and no sign: `dmesg --reltime` has `+` before what is only a difference.
fn decimal(text: &str) -> Option<f64> {
    let text = text.replace(',', ".");
    text.chars().all(|it| it.is_ascii_digit() || it == '.').then(|| text.parse().ok())?
}

/// Seconds from 1970 to the start of a day.
fn midnight(year: u32, month: u32, day: u32) -> f64 {
    const DAYS_BEFORE: [u32; 12] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334];
    let leap_days_until = |year: u32| year / 4 - year / 100 + year / 400;
    let leap_days = leap_days_until(year - u32::from(month <= 2)) - leap_days_until(1969);
    f64::from((year - 1970) * 365 + leap_days + DAYS_BEFORE[month as usize - 1] + day - 1) * DAY
}
