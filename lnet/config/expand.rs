// SPDX-License-Identifier: GPL-2.0

//! Brackets that stand for several words: `10.0.[1,3-9/2].1`.

use super::Mistake;
use crate::nid::decimal;
use libcfs::prelude::*;

/// No site has this many gateways, and a slip of the finger must not fill the memory.
pub(super) const MAX_WORDS: usize = 4096;

/// The numbers that `low`, `low-high` or `low-high/stride` stands for.
pub(super) fn numbers(item: &str) -> Option<impl Iterator<Item = u32>> {
    let (range, stride) = item.split_once('/').unwrap_or((item, "1"));
    let (low, high) = range.split_once('-').unwrap_or((range, range));
    let (low, high, stride) =
        (decimal(low.trim())?, decimal(high.trim())?, decimal(stride.trim())?);
    (low <= high && stride > 0).then(|| (low..=high).step_by(stride))
}

/// Every word that `pattern` stands for, in order.
pub fn expand(pattern: &str) -> Result<Vec<Text>, Mistake> {
    let mistake = |reason| Mistake::new(pattern, reason);
    let mut words = Vec::new();
    words.push(Text::new())?;
    let mut rest = pattern;
    while let Some((before, inside)) = rest.split_once('[') {
        let (list, after) = inside.split_once(']').ok_or_else(|| mistake("a `]` is missing"))?;
        let mut longer = Vec::new();
        for word in &words {
            let mut add = |item: &dyn core::fmt::Display| match longer.len() {
                MAX_WORDS => Err(mistake("it stands for more than 4096 words")),
                _ => Ok(longer.push(text!("{word}{before}{item}")?)?),
            };
            for item in list.split(',').map(str::trim) {
                if !item.contains('-') {
                    add(&item)?;
                    continue;
                }
                let numbers = numbers(item);
                let mut numbers = numbers.ok_or_else(|| mistake("expected LOW-HIGH[/STRIDE]"))?;
                numbers.try_for_each(|number| add(&number))?;
            }
        }
        (words, rest) = (longer, after);
    }
    words.iter_mut().try_for_each(|word| word.push(rest))?;
    Ok(words)
}

#[cfg(test)]
mod tests {
    use super::{super::complaint, *};

    #[test]
    fn lists_ranges_and_strides_multiply_out() {
        let words = expand("[a, b].[1,4-8/2]x").unwrap();
        let words: std::vec::Vec<&str> = words.iter().map(|word| &**word).collect();
        assert_eq!(words, ["a.1x", "a.4x", "a.6x", "a.8x", "b.1x", "b.4x", "b.6x", "b.8x"]);
    }

    #[test]
    fn broken_and_huge_ranges_are_refused() {
        assert_eq!(complaint(expand("a[1-2")), "a[1-2: a `]` is missing");
        assert_eq!(complaint(expand("[2-1]")), "[2-1]: expected LOW-HIGH[/STRIDE]");
        assert_eq!(complaint(expand("[1-2/0]")), "[1-2/0]: expected LOW-HIGH[/STRIDE]");
        assert!(complaint(expand("[0-4294967295]")).ends_with("more than 4096 words"));
    }
}
