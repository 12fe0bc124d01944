// SPDX-License-Identifier: GPL-2.0

//! The commands that concern LNet.

use crate::open_debug_file;
use anyhow::{bail, Context, Result};
use lnetctl::{Linux, NidName};
use std::io::{self, Write};

const DOWN: &str = "LNet is not up; run `lctl network up`";

pub(crate) fn list_nids(out: &mut impl Write, with_loopback: bool) -> Result<()> {
    let table = io::read_to_string(open_debug_file("lnet", "lnet/nis", false)?)?;
    let nids: Vec<_> =
        table.lines().skip(1).filter_map(|row| row.split_whitespace().next()).collect();
    if nids.is_empty() {
        bail!(DOWN);
    }
    for nid in nids.into_iter().filter(|&nid| with_loopback || nid != "0@lo") {
        writeln!(out, "{nid}")?;
    }
    Ok(())
}

pub(crate) fn ping(out: &mut impl Write, nid: &str, timeout: u32) -> Result<()> {
    let nid = nid.trim().trim_start_matches("12345-");
    let nid = nid.parse::<NidName>()?.resolve(&Linux)?;
    let mut file = open_debug_file("lnet", "lnet/ping", true)?;
    match file.write_all(format!("{nid} {timeout}").as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::NetworkDown => bail!(DOWN),
        sent => sent.with_context(|| format!("failed to ping {nid}"))?,
    }
    io::copy(&mut file, out)?;
    Ok(())
}

pub(crate) fn switch(out: &mut impl Write, up: bool) -> Result<()> {
    let (word, outcome) =
        if up { ("up", "LNET configured") } else { ("down", "LNET ready to unload") };
    open_debug_file("lnet", "lnet/network", true)?
        .write_all(word.as_bytes())
        .with_context(|| format!("cannot bring LNet {word} (dmesg says why)"))?;
    Ok(writeln!(out, "{outcome}")?)
}
