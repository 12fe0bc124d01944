// SPDX-License-Identifier: GPL-2.0

//! `lnetctl peer`.

use crate::{
    configuration::Peer,
    kernel::{Detail, DELETE},
    names::{parse_nids, resolve_some, NidName},
    yaml::Node,
    Kernel, Verbosity,
};
use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use libcfs::control::flags::CREATE;
use lnet::admin::wire::command::PEERS;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Say which NIDs a node has, instead of discovering that
    Add {
        #[command(flatten)]
        which: Which,
        /// Send to it from one interface only
        #[arg(short = 'm', long = "non_mr", alias = "non-mr")]
        non_mr: bool,
        /// Has no effect, as the primary NID of such a peer never changes
        #[arg(short, long = "lock_prim", alias = "lock-prim")]
        lock_prim: bool,
    },
    /// Delete NIDs of a peer, or all of it
    Del {
        #[command(flatten)]
        which: Which,
        /// Has no effect, as any peer can be deleted
        #[arg(short, long)]
        force: bool,
    },
    /// Show the state of peers
    Show {
        /// Only the one that has this NID
        #[arg(short, long)]
        nid: Option<NidName>,
        #[command(flatten)]
        verbosity: Verbosity,
    },
    /// List their primary NIDs
    List,
}

#[derive(Args)]
pub(crate) struct Which {
    /// Its primary NID; without this, the first of --nid
    #[arg(short = 'k', long = "prim_nid", alias = "prim-nid", required_unless_present = "nid")]
    prim_nid: Option<NidName>,
    /// Its other NIDs, such as 10.0.[1-2].7@tcp
    #[arg(short, long)]
    nid: Option<String>,
}

impl Which {
    fn peer(&self, kernel: &dyn Kernel) -> Result<Peer> {
        let nids = self.nid.as_ref().map_or(Ok(Vec::new()), |list| parse_nids(kernel, list))?;
        let primary = resolve_some(kernel, self.prim_nid.as_ref())?.or(nids.first().copied());
        let primary = primary.context("name the peer with --prim_nid")?;
        Ok(Peer { line: 0, primary, nids, is_multi_rail: true })
    }
}

impl Command {
    pub(crate) fn run(self, kernel: &dyn Kernel) -> Result<Node> {
        let (flags, peer) = match self {
            Self::Add { which, non_mr, .. } => {
                (CREATE, Peer { is_multi_rail: !non_mr, ..which.peer(kernel)? })
            }
            Self::Del { which, .. } => (DELETE, which.peer(kernel)?),
            Self::Show { nid, verbosity } => {
                let nid = resolve_some(kernel, nid.as_ref())?;
                let filter = Node::list([Node::map().with_some("primary nid", nid)]);
                return kernel.dump(PEERS, verbosity.detail(), &filter);
            }
            Self::List => {
                let peers = kernel.dump(PEERS, Detail::Level(0), &Node::map())?;
                let peers = peers.items_of("peer").iter();
                let mut nids: Vec<_> = peers.map(|peer| peer.text_of("primary nid")).collect();
                // One with many NIDs comes in several parts.
                nids.dedup();
                let rows = nids.into_iter().map(|nid| Node::map().with_some("nid", nid));
                return Ok(Node::map().with("peer list", Node::list(rows)));
            }
        };
        kernel.change(PEERS, flags, &peer.request()).map(|()| Node::map())
    }
}
