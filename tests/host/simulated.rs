// SPDX-License-Identifier: GPL-2.0

//! Stories of several nodes, in the simulator. They are one program, which is quicker to build.

#[path = "simulated"]
mod simulated {
    mod bench;
    mod lab;

    mod admin;
    mod cache;
    mod checker;
    mod manual;
    mod metadata;
    mod network;
    mod o2ib;
    mod o2ib_wire;
    mod recovery;
    mod routing;
    mod rpc;
    mod scenario_files;
}
