// SPDX-License-Identifier: GPL-2.0

//! `lnetctl net`.

use crate::{
    kernel::DELETE,
    names::{parse_interfaces, parse_net, resolve_some, NidName},
    yaml::Node,
    Kernel, Verbosity,
};
use anyhow::{ensure, Result};
use clap::{Args, Subcommand};
use libcfs::control::flags;
use lnet::{admin::wire::command::NETS, Net, Nid};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Add interfaces to a net
    Add(Add),
    /// Delete interfaces, or a whole net and the routes through gateways on it
    Del {
        #[command(flatten)]
        which: Which,
    },
    /// Show the nets
    Show {
        /// Only this one
        #[arg(short, long, value_parser = parse_net)]
        net: Option<Net>,
        #[command(flatten)]
        verbosity: Verbosity,
    },
}

#[derive(Args)]
pub(crate) struct Which {
    /// The net, such as tcp1
    #[arg(short, long, value_parser = parse_net)]
    net: Option<Net>,
    /// Its interfaces, such as eth0,eth1
    #[arg(short, long = "if", value_name = "INTERFACE")]
    interface: Option<String>,
    /// Its NID, instead of both
    #[arg(long)]
    nid: Option<NidName>,
}

#[derive(Args)]
pub(crate) struct Add {
    #[command(flatten)]
    which: Which,
    /// Nets chosen by IP address, such as "tcp(eth0) 10.0.*.*"
    #[arg(short = 'p', long, conflicts_with_all = ["net", "interface", "nid"])]
    ip2net: Option<String>,
    /// Seconds of silence after which a router takes a peer for dead
    #[arg(short = 't', long)]
    peer_timeout: Option<u32>,
    /// Sends in flight to one peer
    #[arg(short = 'c', long)]
    peer_credits: Option<u32>,
    /// Router buffers that one peer may fill
    #[arg(short = 'b', long)]
    peer_buffer_credits: Option<u32>,
    /// Sends in flight on the interface
    #[arg(short = 'r', long)]
    credits: Option<u32>,
    /// Has no effect, as tasks run on any CPU
    #[arg(short = 's', long = "cpt", value_name = "PARTITIONS")]
    _partitions: Option<String>,
    /// Has no effect, as no IP route is ever added
    #[arg(short = 'k', long = "skip-mr-route-setup")]
    _skip_route_setup: bool,
}

impl Which {
    fn describe(&self, kernel: &dyn Kernel) -> Result<Node> {
        let nid = resolve_some(kernel, self.nid.as_ref())?;
        let net = self.net.or(nid.map(Nid::net));
        ensure!(net.is_some(), "name the net with --net or --nid");
        let names = self.interface.as_deref().map(parse_interfaces);
        ensure!(names.as_ref().is_none_or(|it| !it.is_empty()), "--if names no interface");
        let node = Node::map().with_some("net type", net).with_some("nid", nid);
        Ok(node.with("interfaces", Node::numbered(names.iter().flatten())))
    }
}

impl Command {
    pub(crate) fn run(self, kernel: &dyn Kernel) -> Result<Node> {
        let (flags, net) = match self {
            Self::Show { net, verbosity } => {
                let filter = Node::list([Node::map().with_some("net type", net)]);
                return kernel.dump(NETS, verbosity.detail(), &filter);
            }
            Self::Del { which } => (DELETE, which.describe(kernel)?),
            Self::Add(add) => {
                let net = match add.ip2net {
                    Some(rules) => Node::map().with("ip2net", Node::scalar(rules)),
                    None => add.which.describe(kernel)?,
                };
                let tunables = Node::map()
                    .with_some("peer_timeout", add.peer_timeout)
                    .with_some("peer_credits", add.peer_credits)
                    .with_some("peer_buffer_credits", add.peer_buffer_credits)
                    .with_some("credits", add.credits);
                (flags::CREATE, net.with("tunables", tunables))
            }
        };
        kernel.change(NETS, flags, &Node::list([net])).map(|()| Node::map())
    }
}
