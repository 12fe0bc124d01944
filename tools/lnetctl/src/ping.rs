// SPDX-License-Identifier: GPL-2.0

//! `lnetctl ping` and `discover`.

use crate::{
    kernel::Detail,
    names::{parse_nids, resolve_some, NidName},
    yaml::Node,
    Kernel,
};
use anyhow::{ensure, Context, Result};
use clap::{value_parser, Args};
use lnet::admin::wire::command::PING;
use std::io::{self, Write};

#[derive(Args)]
pub(crate) struct Command {
    /// Seconds to wait
    #[arg(short, long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=180))]
    timeout: u32,
    /// The NID of this node to ask as
    #[arg(short, long)]
    source: Option<NidName>,
    /// The nodes, such as 10.0.0.[1-4]@tcp
    #[arg(required = true)]
    nids: Vec<String>,
}

#[derive(Args)]
pub(crate) struct Discover {
    /// Has no effect, as the nodes are always asked
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    ping: Command,
}

impl Discover {
    /// LNet learns from the answer to any ping.
    pub(crate) fn run(self, kernel: &dyn Kernel, out: &mut dyn Write) -> Result<()> {
        self.ping.run_as("discover", kernel, out)
    }
}

impl Command {
    pub(crate) fn run(self, kernel: &dyn Kernel, out: &mut dyn Write) -> Result<()> {
        self.run_as("ping", kernel, out)
    }

    fn run_as(self, title: &str, kernel: &dyn Kernel, out: &mut dyn Write) -> Result<()> {
        let nids = self.nids.iter().map(|list| parse_nids(kernel, list));
        let nids = nids.collect::<Result<Vec<_>>>()?.concat();
        let request = Node::map()
            .with_some("source", resolve_some(kernel, self.source.as_ref())?)
            .with("timeout", Node::scalar(self.timeout * 1000))
            .with("nids", Node::list(nids.iter().map(Node::scalar)));
        let answer = kernel.dump(PING, Detail::Level(1), &request)?;
        let (reached, failed) = (answer.items_of("ping"), answer.items_of("manage"));
        let mut document = Node::map();
        if !reached.is_empty() {
            document = document.with(title, Node::list(reached.to_vec()));
        }
        if !failed.is_empty() {
            let failed = failed.iter().map(|it| explain(title, it)).collect::<Result<Vec<_>>>()?;
            document = document.with("manage", Node::list(failed));
        }
        out.write_all(document.render(2).as_bytes())?;
        ensure!(failed.is_empty(), "{} of {} did not answer", failed.len(), nids.len());
        Ok(())
    }
}

fn explain(title: &str, failure: &Node) -> Result<Node> {
    let fields = failure.text_of("errno").zip(failure.text_of("descr"));
    let (status, what) = fields.context("the kernel gave no cause for a failed ping")?;
    let cause = io::Error::from_raw_os_error(status.parse::<i32>()?.saturating_neg()).to_string();
    let cause = cause.split(" (os error").next().unwrap_or_default();
    let node = Node::map().with(title, Node::scalar("")).with("errno", Node::scalar(status));
    Ok(node.with("descr", Node::scalar(format!("{what}: {cause}"))))
}
