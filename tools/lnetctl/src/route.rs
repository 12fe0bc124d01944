// SPDX-License-Identifier: GPL-2.0

//! `lnetctl route`.

use crate::{
    kernel::{Detail, DELETE},
    names::{parse_net, parse_nids},
    yaml::Node,
    Kernel,
};
use anyhow::{ensure, Result};
use clap::{Args, Subcommand};
use libcfs::control::flags;
use lnet::{admin::wire::command::ROUTES, Net};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Add a route for each gateway
    Add(Routes),
    /// Delete the routes through the gateways
    Del(Routes),
    /// Show the routes that match
    Show {
        #[command(flatten)]
        routes: Routes,
        /// With their hops, priority and state
        #[arg(short, long)]
        verbose: bool,
    },
}

#[derive(Args)]
pub(crate) struct Routes {
    /// The remote net, such as tcp1
    #[arg(short, long, value_parser = parse_net)]
    net: Option<Net>,
    /// Routers on a local net, such as 10.0.0.[1-4]@tcp
    #[arg(short, long)]
    gateway: Option<String>,
    /// How many routers lie on the way: 1 to 255
    #[arg(short = 'c', long, visible_alias = "hop-count", allow_negative_numbers = true)]
    hop: Option<i32>,
    /// The lowest wins
    #[arg(short, long)]
    priority: Option<u32>,
    /// Has no effect, as a router is either used in full or not at all
    #[arg(short = 's', long = "health_sensitivity", value_name = "VALUE")]
    _sensitivity: Option<u32>,
}

impl Routes {
    fn describe(&self, kernel: &dyn Kernel) -> Result<Node> {
        let route = |gateway| {
            let route = Node::map().with_some("net", self.net).with_some("gateway", gateway);
            route.with_some("hop", self.hop).with_some("priority", self.priority)
        };
        Ok(match &self.gateway {
            Some(gateways) => {
                Node::list(parse_nids(kernel, gateways)?.into_iter().map(Some).map(route))
            }
            None => Node::list([route(None)]),
        })
    }
}

impl Command {
    pub(crate) fn run(self, kernel: &dyn Kernel) -> Result<Node> {
        let (flags, routes) = match self {
            Self::Show { routes, verbose } => {
                return kernel.dump(
                    ROUTES,
                    Detail::Level(verbose.into()),
                    &routes.describe(kernel)?,
                );
            }
            Self::Add(routes) => (flags::CREATE, routes),
            Self::Del(routes) => (DELETE, routes),
        };
        ensure!(routes.net.is_some() && routes.gateway.is_some(), "give --net and --gateway");
        kernel.change(ROUTES, flags, &routes.describe(kernel)?).map(|()| Node::map())
    }
}
