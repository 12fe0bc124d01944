// SPDX-License-Identifier: GPL-2.0

//! Tests that take several guests. `scripts/guest-tests` runs them.

mod admin;
mod checksums;
mod exercisers;
mod failover;
mod job;
mod lustre_client;
mod lustre_log;
mod lustre_mdt;
mod lustre_mount;
mod lustre_ost;
mod lustre_site;
mod modify_rpcs;
mod mount;
mod o2ib;
mod outages;
mod packages;
mod programs;
mod rails;
mod rogue;
mod routed;
mod soak;
mod stalls;
mod tcp;
mod timings;
mod unload;

use anyhow::{Context, Result};
use libtest_mimic::{Arguments, Trial};
use lustre_lab::qemu::{Image, Rig};

/// What a test builds its cluster from.
struct Lab {
    rig: Rig,
    ours: Image,
    lustre: Option<Image>,
}

impl Lab {
    /// Real Lustre, for a test that has said that it needs it.
    fn lustre(&self) -> &Image {
        self.lustre.as_ref().expect("this test needs real Lustre, which LUSTRE_PEER has to name")
    }
}

/// Whether a test is skipped.
#[derive(Clone, Copy, PartialEq)]
enum Needs {
    OnlyOurs,
    /// Without `LUSTRE_PEER`.
    RealLustre,
    /// A benchmark, which runs only with `--ignored`.
    IdleHost,
    /// A long test, which also runs only with `--ignored`.
    Patience,
    /// The same, and fails without `LUSTRE_PEER`.
    PatienceAndLustre,
}

type Test = (&'static str, Needs, fn(&Lab) -> Result<()>);

/// The value of the environment variable `name`, if it is set.
fn number_from(name: &str, default: usize) -> Result<usize> {
    let Ok(text) = std::env::var(name) else { return Ok(default) };
    let number = text.parse().ok().filter(|&number| number > 0);
    number.with_context(|| format!("{name} is {text:?}, and not a number above 0"))
}

fn trial(&(name, needs, test): &Test) -> Trial {
    let run = move || {
        let pcap = std::env::var_os("LUSTRE_TEST_PCAP");
        let rig = Rig::new(pcap.as_ref().map(AsRef::as_ref))?;
        let ours = Image::find()?.with_fast_clock();
        test(&Lab { rig, ours, lustre: Image::find_peer()?.map(Image::with_fast_clock) })
    };
    let is_skipped = matches!(needs, Needs::IdleHost | Needs::Patience | Needs::PatienceAndLustre)
        || (needs == Needs::RealLustre && !Image::has_peer());
    Trial::test(name, move || run().map_err(|error| format!("{error:#}").into()))
        .with_ignored_flag(is_skipped)
}

fn main() {
    // The guests of one test need all the CPUs that there are.
    let arguments = Arguments { test_threads: Some(1), ..Arguments::from_args() };
    let tests = [
        admin::TESTS,
        unload::TESTS,
        failover::TESTS,
        rogue::TESTS,
        lustre_client::TESTS,
        lustre_mdt::TESTS,
        lustre_ost::TESTS,
        checksums::TESTS,
        tcp::TESTS,
        o2ib::TESTS,
        modify_rpcs::TESTS,
        rails::TESTS,
        timings::TESTS,
        stalls::TESTS,
        mount::TESTS,
        lustre_mount::TESTS,
        outages::TESTS,
        exercisers::TESTS,
        packages::TESTS,
        soak::TESTS,
    ];
    libtest_mimic::run(&arguments, tests.into_iter().flatten().map(trial).collect()).exit();
}
