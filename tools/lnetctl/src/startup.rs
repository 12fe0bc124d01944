// SPDX-License-Identifier: GPL-2.0

//! `lnetctl lnet`.

use crate::{
    import::File,
    kernel::{is_refused_as, Detail, DELETE},
    yaml::Node,
    Kernel,
};
use anyhow::Result;
use clap::Subcommand;
use libcfs::control::flags::{APPEND, CREATE, EXCLUSIVE, REPLACE};
use lnet::admin::wire::command::{CONFIGURE, NETS};
use std::{
    io::{ErrorKind, Write},
    path::PathBuf,
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Bring LNet up
    Configure {
        /// With the nets and routes of the module's parameters
        #[arg(short, long)]
        all: bool,
        /// Prefer the IPv6 address of an interface
        #[arg(short, long)]
        large: bool,
        /// Import this too. If it has nets, they take the place of the default net of --all
        #[arg(short, long)]
        file: Option<PathBuf>,
    },
    /// Bring LNet down, with all its nets and routes
    Unconfigure,
}

impl Command {
    pub(crate) fn run(self, kernel: &dyn Kernel, notes: &mut dyn Write) -> Result<()> {
        let change = |flags| kernel.change(CONFIGURE, flags, &Node::map());
        let Self::Configure { all, large, file } = self else { return change(DELETE) };
        let configure = |with_parameters: bool| {
            change(
                CREATE
                    | if with_parameters { 0 } else { EXCLUSIVE }
                    | if large { APPEND } else { 0 },
            )
        };
        let Some(path) = file else { return configure(all) };
        let file = File::read(kernel, Some(&path))?;
        let is_unset = |name| kernel.parameter(name).map(|value| value.trim().is_empty());
        let file_has_all_nets = file.has_nets() && is_unset("networks")? && is_unset("ip2nets")?;
        let nets = kernel.dump(NETS, Detail::Level(0), &Node::map());
        let was_down = nets.is_err_and(|error| is_refused_as(&error, ErrorKind::NetworkDown));
        configure(all && !file_has_all_nets)?;
        // Some of `routes=` may lead over nets that only the file has.
        let take_routes = || if all && was_down { change(REPLACE) } else { Ok(()) };
        let outcome = file.add(kernel, notes).and_then(|()| take_routes());
        if outcome.is_err() && was_down {
            // If a module has begun to use LNet, that stays up, and the first error says more.
            _ = change(DELETE);
        }
        outcome
    }
}
