// SPDX-License-Identifier: GPL-2.0

//! Stories of several nodes, in the simulator. They are one program, which is quicker to build.

#[path = "simulated"]
mod simulated {
    mod bench;
    mod lab;

    mod admin;
    mod cache;
    mod checker;
    mod checksums;
    mod contention;
    mod failover;
    mod foreign;
    mod idle;
    mod lock_manager;
    mod management;
    mod manual;
    mod metadata;
    mod network;
    mod o2ib;
    mod o2ib_wire;
    mod outages;
    mod page;
    mod pings;
    mod rails;
    mod recovery;
    mod restart;
    mod routing;
    mod rpc;
    mod scenario_files;
    mod scenarios;
    mod shortcuts;
    mod space;
    mod status_files;
    mod striping;
    mod sweep;
    mod timeouts;
}
