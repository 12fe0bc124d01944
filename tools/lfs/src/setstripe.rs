// SPDX-License-Identifier: GPL-2.0

//! `lfs setstripe`.

use crate::{attribute, LAYOUT};
use anyhow::{anyhow, bail, ensure, Context, Result};
use ptlrpc::wire::mds::LayoutWish;
use rustix::{
    fs::{self, FileType, Mode, XattrFlags, CWD},
    io::Errno,
};
use std::{io, path::Path};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// The number of objects; -1 means one on each target, and 0 the default
    #[arg(short = 'c', long, default_value_t = 0, allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(i16).range(-1..=2000))]
    stripe_count: i16,
    /// The bytes that go to one object before the next: a multiple of 64K, or 0 for the default
    #[arg(short = 'S', long, default_value = "0", value_parser = parse_size)]
    stripe_size: u32,
    /// The index of the first object's target; -1 leaves the choice to the server
    #[arg(short = 'i', long, default_value_t = -1, allow_negative_numbers = true)]
    #[arg(value_parser = clap::value_parser!(i32).range(-1..0xffff))]
    stripe_index: i32,
    /// Remove a directory's default
    #[arg(short, long, conflicts_with_all = ["stripe_count", "stripe_size", "stripe_index"])]
    delete: bool,
}

fn parse_size(text: &str) -> Result<u32> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let power = ["", "k", "m", "g"].iter().position(|it| it.eq_ignore_ascii_case(unit));
    let (number, power) =
        digits.parse::<u32>().ok().zip(power).context("expected a size such as 4M")?;
    let size = number.checked_mul(1 << (10 * power)).context("it has to be below 4G")?;
    ensure!(size % LayoutWish::STRIPE_UNIT == 0, "it has to be a multiple of 64K");
    Ok(size)
}

impl Options {
    fn wish(&self) -> LayoutWish {
        LayoutWish {
            stripe_size: Some(self.stripe_size).filter(|&size| size != 0),
            // -1 is the largest count.
            stripe_count: Some(self.stripe_count as u16).filter(|&count| count != 0),
            first_target: self.stripe_index.try_into().ok(),
        }
    }

    pub(crate) fn apply(&self, path: &Path) -> Result<()> {
        ensure!(!self.delete || path.is_dir(), "only a directory has a default to remove");
        let is_new = !path.exists();
        if is_new {
            // An open would give it the default layout.
            let mode = Mode::from_raw_mode(0o666);
            fs::mknodat(CWD, path, FileType::RegularFile, mode, 0).map_err(io::Error::from)?;
        }
        let outcome = self.set(path);
        if is_new && outcome.is_err() {
            let _ = std::fs::remove_file(path);
        }
        outcome
    }

    fn set(&self, path: &Path) -> Result<()> {
        let Err(error) = fs::setxattr(path, LAYOUT, &self.wish().encode()?, XattrFlags::empty())
        else {
            return Ok(());
        };
        match error {
            Errno::EXIST => bail!("it has a layout already, which cannot be changed"),
            Errno::INVAL if self.stripe_index >= 0 => {
                bail!("there is no object target {}", self.stripe_index)
            }
            Errno::OPNOTSUPP => {
                attribute(path, LAYOUT).and(Err(anyhow!("the server does not support this")))
            }
            _ => Err(io::Error::from(error).into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_whole_units_that_fit_the_wire() {
        assert_eq!(
            ["0", "65536", "128k", "3G"].map(|it| parse_size(it).unwrap()),
            [0, 1 << 16, 1 << 17, 3 << 30]
        );
        assert!(["", "M", "4G", "4k", "1T", "1.5M", "-1"].iter().all(|it| parse_size(it).is_err()));
    }
}
