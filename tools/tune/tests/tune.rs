// SPDX-License-Identifier: GPL-2.0

//! `lustre-lab tune`, from its arguments to its JSON.

#[path = "tune"]
mod tune {
    mod site;

    mod files;
    mod logs;
    mod rules;
}
