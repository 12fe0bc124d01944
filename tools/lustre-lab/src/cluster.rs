// SPDX-License-Identifier: GPL-2.0

//! What the lab needs of a cluster, whether it is simulated or made of guests.

use crate::{event::Event, topology::NodeId};
use anyhow::{bail, Result};
use libcfs::host::Link;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Reading it takes the events that the modules have recorded.
pub const EVENTS: &str = "/sys/kernel/debug/libcfs/events";

/// Something that an administrator does on a node.
#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    /// Loads a module and those that it needs.
    Modprobe(String),
    /// Unloads one module, if it is loaded.
    Rmmod(String),
    /// Reads a file.
    Read(String),
    /// Writes a value to a file.
    Write(String, String),
    /// `lctl set_param`.
    SetParam(String),
    /// Runs a script with `bash -e`, if the cluster [runs programs](Cluster::runs_programs).
    Shell(String),
}

/// What an order printed, or why the node refused it.
pub type Outcome = Result<String, String>;

/// A set of nodes. An error from any method means that the run cannot go on.
pub trait Cluster {
    /// What it is made of, for labelling figures.
    fn description(&self) -> String;

    /// Whether its nodes have processes, and can mount a file system.
    fn runs_programs(&self) -> bool {
        false
    }

    /// The time since it was made.
    fn now(&self) -> Duration;

    /// How soon it is worth looking again for something that is awaited.
    fn tick(&self) -> Duration;

    /// Lets it run until `time`.
    fn advance(&mut self, time: Duration) -> Result<()>;

    /// Starts to boot `node`.
    fn power_on(&mut self, node: NodeId) -> Result<()>;

    /// Whether `node` has booted, and takes orders.
    fn has_booted(&mut self, node: NodeId) -> Result<bool>;

    /// Cuts the power of `node`.
    fn power_off(&mut self, node: NodeId) -> Result<()>;

    /// Stops `node`, whose clock runs on, or lets it carry on. An order wakes it for a moment.
    fn set_frozen(&mut self, node: NodeId, frozen: bool) -> Result<()>;

    /// Cuts `node` off from all others, or joins it to them again.
    fn set_isolated(&mut self, node: NodeId, isolated: bool);

    /// Changes the state of the cable in interface number `index` of `node`.
    fn set_link(&mut self, node: NodeId, index: usize, link: Link) -> Result<()>;

    /// Mounts the drive of the server `owner` at `directory` on `node`. No other node has it.
    fn mount(&mut self, node: NodeId, directory: &str, owner: NodeId) -> Result<()>;

    /// Has `node`, which runs real Lustre, start the targets of the program's file system.
    fn start_lustre_targets(&mut self, _node: NodeId) -> Result<()> {
        bail!("only guests can run real Lustre")
    }

    /// Carries out `order` on `node`.
    fn order(&mut self, node: NodeId, order: Order) -> Result<Outcome>;

    /// The events that nodes have recorded since the last call, each node's in order.
    fn take_events(&mut self) -> Result<Vec<Event>>;
}
