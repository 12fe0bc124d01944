// SPDX-License-Identifier: GPL-2.0

//! Tests that take several guests. `scripts/guest-tests` runs them.

mod admin;
mod failover;
mod lustre_client;
mod lustre_mdt;
mod lustre_ost;
mod modify_rpcs;
mod mount;
mod o2ib;
mod packages;
mod rogue;
mod routed;
mod soak;
mod tcp;
mod timings;
mod unload;

use anyhow::Result;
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

fn trial(&(name, needs, test): &Test) -> Trial {
    let run = move || {
        let pcap = std::env::var_os("LUSTRE_TEST_PCAP");
        let rig = Rig::new(pcap.as_ref().map(AsRef::as_ref))?;
        test(&Lab { rig, ours: Image::find()?, lustre: Image::find_peer()? })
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
        tcp::TESTS,
        o2ib::TESTS,
        modify_rpcs::TESTS,
        timings::TESTS,
        mount::TESTS,
        packages::TESTS,
        soak::TESTS,
    ];
    libtest_mimic::run(&arguments, tests.into_iter().flatten().map(trial).collect()).exit();
}
