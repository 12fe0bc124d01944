// SPDX-License-Identifier: GPL-2.0

//! Hands the target that `FUZZ_TARGET` names to libFuzzer. `scripts/fuzz` builds and runs this.

#![no_main]

use lustre_fuzz::{Target, TARGETS};
use std::{env, sync::LazyLock};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|it| it.0 == name).expect("FUZZ_TARGET names no target").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    TARGET(input);
});
