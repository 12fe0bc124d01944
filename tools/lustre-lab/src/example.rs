// SPDX-License-Identifier: GPL-2.0

//! The demo, built in so that an installed `lustre-lab` has a scenario to run.

use crate::scenario::Scenario;
use anyhow::Result;
use std::fs;

/// What the scenario's file is called.
pub const NAME: &str = "demo.toml";

const FILES: [(&str, &str); 2] = [
    (NAME, include_str!("../../../tests/scenarios/demo.toml")),
    ("short-timers.conf", include_str!("../../../tests/scenarios/short-timers.conf")),
];

/// The scenario.
pub fn load() -> Result<Scenario> {
    let directory = tempfile::tempdir()?;
    FILES.iter().try_for_each(|(name, text)| fs::write(directory.path().join(name), text))?;
    Ok(Scenario::load(&directory.path().join(NAME))?)
}
