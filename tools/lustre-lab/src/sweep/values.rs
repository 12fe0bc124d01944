// SPDX-License-Identifier: GPL-2.0

//! A list of values, such as `10,60-300/60`.

use anyhow::{ensure, Context, Error, Result};
use std::str::FromStr;

const MAX_VALUES: usize = 1000;
/// A year in seconds, as for any time in a scenario.
const MAX_VALUE: u32 = 365 * 86_400;

/// At least one, and each once.
#[derive(Clone)]
pub(super) struct Values(pub(super) Vec<u32>);

impl FromStr for Values {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let number = |text: &str| {
            let number = text.trim().parse().ok().filter(|&number: &u32| number <= MAX_VALUE);
            number.with_context(|| {
                format!("{text:?} is no whole number up to {MAX_VALUE}; a range is FROM-TO/STEP")
            })
        };
        let mut values = Vec::new();
        for item in text.split(',') {
            let (range, step) = item.split_once('/').unwrap_or((item, "1"));
            let (from, to) = range.split_once('-').unwrap_or((range, range));
            let (from, to, step) = (number(from)?, number(to)?, number(step)?);
            ensure!(from <= to && step > 0, "{item:?}: a range rises, by a step above 0");
            for value in (from..=to).step_by(step as usize) {
                if !values.contains(&value) {
                    values.push(value);
                }
                ensure!(values.len() <= MAX_VALUES, "these are more than {MAX_VALUES} values");
            }
        }
        Ok(Self(values))
    }
}
