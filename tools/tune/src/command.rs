// SPDX-License-Identifier: GPL-2.0

//! The command line.

use crate::{
    advice::{Advice, Quiescent},
    correct,
    input::Result,
    log,
    site::Site,
};
use std::path::PathBuf;

/// What Horn measured on an XC30 of 19 cabinets.
const USUAL_QUIESCENT: u64 = 140;

/// What to check.
#[derive(clap::Args)]
pub struct Arguments {
    /// The clients' modprobe.d file or directory; may be repeated
    #[arg(long, value_name = "PATH", required = true)]
    client: Vec<PathBuf>,
    /// The routers', unless there are none
    #[arg(long, value_name = "PATH")]
    router: Vec<PathBuf>,
    /// The servers'
    #[arg(long, value_name = "PATH", required = true)]
    server: Vec<PathBuf>,
    /// The time from the start of a quiesce until all clients have reconnected [default: 140]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds, allow_negative_numbers = true)]
    quiescent: Option<u64>,
    /// Measure that time in a console log: dmesg, syslog or journal output
    #[arg(long, value_name = "FILE", conflicts_with = "quiescent")]
    log: Option<PathBuf>,
    /// Write corrected files to DIR/client, DIR/router and DIR/server
    #[arg(long, value_name = "DIR")]
    write: Option<PathBuf>,
    /// Print the result as one JSON object
    #[arg(long)]
    pub json: bool,
}

fn parse_seconds(text: &str) -> std::result::Result<u64, &'static str> {
    let seconds = text.trim().parse().ok().filter(|seconds| (0.0..=86_400.0).contains(seconds));
    seconds.map(|seconds: f64| seconds.ceil() as u64).ok_or("expected 0 to 86400 seconds")
}

impl Arguments {
    /// Checks the site, and writes corrected files if they were asked for.
    pub fn run(&self) -> Result<Advice> {
        let site = Site::read(&self.client, &self.router, &self.server)?;
        let (seconds, source, warnings) = match (&self.log, self.quiescent) {
            (Some(path), _) => log::measure(path).map(|it| (it.seconds, it.source, it.warnings))?,
            (None, Some(seconds)) => (seconds, "given".into(), Vec::new()),
            (None, None) => {
                (USUAL_QUIESCENT, "assumed; see --quiescent and --log".into(), Vec::new())
            }
        };
        let mut advice = Advice::new(&site, Quiescent { seconds, source }, warnings);
        if let Some(directory) = &self.write {
            advice.written = correct::write(&site, &advice.findings, directory)?;
        }
        Ok(advice)
    }
}
