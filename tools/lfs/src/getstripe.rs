// SPDX-License-Identifier: GPL-2.0

//! `lfs getstripe`.

use crate::{attribute, LAYOUT};
use anyhow::{anyhow, Result};
use libcfs::error::Error;
use ptlrpc::wire::mds::{Layout, LayoutWish};
use std::{io::Write, path::Path};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Show only the number of objects
    #[arg(short = 'c', long)]
    stripe_count: bool,
    /// Show only the bytes in a stripe
    #[arg(short = 'S', long)]
    stripe_size: bool,
    /// Show only the index of the first object's target
    #[arg(short = 'i', long)]
    stripe_index: bool,
    /// Accepted for Lustre's sake: a directory is always shown without its files
    #[arg(short, long)]
    directory: bool,
}

fn not_understood(_: Error) -> anyhow::Error {
    anyhow!("its layout is not supported; only plain striping is")
}

impl Options {
    pub(crate) fn show(&self, out: &mut impl Write, path: &Path) -> Result<()> {
        let (bytes, name) = (attribute(path, LAYOUT)?, path.display());
        if path.is_dir() {
            let wish =
                bytes.as_deref().map(LayoutWish::decode).transpose().map_err(not_understood)?;
            let LayoutWish { stripe_size, stripe_count, first_target } = wish.unwrap_or_default();
            let count = stripe_count.map_or(0, |count| i64::from(count as i16));
            let (size, first) =
                (stripe_size.map_or(0, i64::from), first_target.map_or(-1, i64::from));
            if !self.show_chosen(out, [count, size, first])? {
                writeln!(out, "{name}\nstripe_count:  {count} stripe_size:   {size} pattern:       raid0 stripe_offset: {first}\n")?;
            }
            return Ok(());
        }
        let Some(bytes) = bytes else { return Ok(writeln!(out, "{name} has no stripe info")?) };
        let Layout { stripe_size, stripes } = Layout::decode(&bytes).map_err(not_understood)?;
        let (count, first) = (stripes.len(), stripes[0].target());
        if self.show_chosen(out, [count as i64, stripe_size.into(), first.into()])? {
            return Ok(());
        }
        writeln!(out, "{name}\nlmm_stripe_count:  {count}\nlmm_stripe_size:   {stripe_size}")?;
        writeln!(out, "lmm_pattern:       raid0\nlmm_stripe_offset: {first}")?;
        writeln!(out, "\tobdidx\t\t objid\t\t objid\t\t group")?;
        for stripe in stripes {
            let (number, sequence) = match stripe.object().0 {
                [number, 0] => (number, 0),
                [sequence, number] => (number, sequence),
            };
            writeln!(out, "\t{:6}\t{number:14}\t{number:#14x}\t{sequence:#14x}", stripe.target())?;
        }
        Ok(writeln!(out)?)
    }

    /// Shows those of a count, a size and an index that have been asked for, and says if any has.
    fn show_chosen(&self, out: &mut impl Write, values: [i64; 3]) -> Result<bool> {
        let chosen = [self.stripe_count, self.stripe_size, self.stripe_index];
        for (value, _) in values.iter().zip(chosen).filter(|(_, is_chosen)| *is_chosen) {
            writeln!(out, "{value}")?;
        }
        Ok(chosen.contains(&true))
    }
}
