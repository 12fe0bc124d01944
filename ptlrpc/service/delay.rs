// SPDX-License-Identifier: GPL-2.0

//! The delay policy, which holds requests back as a busy server would.

use core::fmt;
use libcfs::{param::DAY, prelude::*};

#[derive(Clone, Copy)]
pub(super) struct DelayPolicy {
    pub(super) is_on: bool,
    /// These three are in thousandths: of a second, and of a percent.
    min: u64,
    max: u64,
    share: u64,
}

/// One of the policy's numbers.
#[derive(Clone, Copy)]
pub(super) enum Setting {
    Min,
    Max,
    Share,
}

impl Setting {
    pub(super) fn name(self) -> &'static str {
        ["min", "max", "pct"][self as usize]
    }
}

const ALL: u64 = 100_000;

impl DelayPolicy {
    /// Lustre's.
    pub(super) const DEFAULT: Self = Self { is_on: false, min: 5_000, max: 300_000, share: ALL };

    /// How long to hold a request back, if at all.
    pub(super) fn draw(&self, mut random: impl FnMut() -> u64) -> Option<Duration> {
        (self.is_on && random() % ALL < self.share)
            .then(|| Duration::from_millis(self.min + random() % (self.max - self.min + 1)))
    }

    pub(super) fn get(&self, setting: Setting) -> impl fmt::Display {
        Thousandths([self.min, self.max, self.share][setting as usize])
    }

    /// Takes `5`, `0.25` or, as Lustre also does, `reg_delay_min:5`.
    pub(super) fn set(&mut self, setting: Setting, text: &str) -> Result {
        let name = setting.name();
        let refused = |why| refuse!(EINVAL, "nrs_delay_{name}: {text:?} is refused: {why}");
        let labelled = text.strip_prefix("reg_delay_").and_then(|it| it.strip_prefix(name));
        let number = labelled.and_then(|rest| rest.strip_prefix(':')).unwrap_or(text);
        let value =
            Thousandths::parse(number.trim()).ok_or_else(|| refused("expected a number"))?;
        let mut new = *self;
        *[&mut new.min, &mut new.max, &mut new.share][setting as usize] = value;
        match new {
            _ if new.min > new.max => return Err(refused("the minimum would pass the maximum")),
            _ if new.max > u64::from(DAY) * 1000 => return Err(refused("that is over a day")),
            _ if new.share > ALL => return Err(refused("that is over 100")),
            _ => *self = new,
        }
        Ok(())
    }
}

struct Thousandths(u64);

impl Thousandths {
    fn parse(text: &str) -> Option<u64> {
        let (whole, part) = text.split_once('.').unwrap_or((text, "0"));
        let scale = 10u64.pow(3u32.checked_sub(part.len().try_into().ok()?)?);
        let [whole, part] = [whole, part].map(|digits| digits.parse::<u32>().ok().map(u64::from));
        Some(whole? * 1000 + part? * scale)
    }
}

impl fmt::Display for Thousandths {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0 / 1000, self.0 % 1000) {
            (whole, 0) => write!(f, "{whole}"),
            (whole, part) => write!(f, "{whole}.{part:03}"),
        }
    }
}
