// SPDX-License-Identifier: GPL-2.0

//! Runs a cluster through faults, simulated or on real kernels, and checks what it did.

#![forbid(unsafe_code)]

pub mod checker;
pub mod cluster;
pub mod event;
pub mod example;
pub mod one_node;
pub mod page;
pub mod progress;
pub mod qemu;
pub mod random;
pub mod report;
pub mod run;
pub mod scenario;
pub mod sim;
pub mod sweep;
pub mod timeline;
pub mod topology;

mod parallel;

use libcfs::host::ModuleInfo;

/// Every module, each after those that it needs.
pub static MODULES: &[&ModuleInfo] = &[
    &libcfs::MODULE,
    &lnet::MODULE,
    &ksocklnd::MODULE,
    &ko2iblnd::MODULE,
    &kgnilnd::MODULE,
    &lnet_load::MODULE,
    &obdclass::MODULE,
    &ptlrpc::MODULE,
    &ldlm::MODULE,
    &osd::MODULE,
    &tgt::MODULE,
    &ost::MODULE,
    &osc::MODULE,
    &mdt::MODULE,
    &mdc::MODULE,
    &lov::MODULE,
    &mgc::MODULE,
    &mgs::MODULE,
    &lustre::MODULE,
    &lustre_workload::MODULE,
];
