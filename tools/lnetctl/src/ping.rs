// SPDX-License-Identifier: GPL-2.0

//! `lnetctl ping`.

use crate::{kernel::Detail, parse_nid, parse_nids, yaml::Node, Kernel};
use anyhow::{ensure, Context, Result};
use clap::{value_parser, Args};
use lnet::{admin::wire::command::PING, Nid};
use std::io::{self, Write};

#[derive(Args)]
pub(crate) struct Command {
    /// Seconds to wait
    #[arg(short, long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=180))]
    timeout: u32,
    /// The NID of this node to ask as
    #[arg(short, long, value_parser = parse_nid)]
    source: Option<Nid>,
    /// The nodes, such as 10.0.0.[1-4]@tcp
    #[arg(required = true)]
    nids: Vec<String>,
}

impl Command {
    pub(crate) fn run(self, kernel: &dyn Kernel, out: &mut dyn Write) -> Result<()> {
        let nids =
            self.nids.iter().map(|list| parse_nids(list)).collect::<Result<Vec<_>>>()?.concat();
        let request = Node::map()
            .with_some("source", self.source)
            .with("timeout", Node::scalar(self.timeout * 1000))
            .with("nids", Node::list(nids.iter().map(Node::scalar)));
        let answer = kernel.dump(PING, Detail::Level(1), &request)?;
        let (reached, failed) = (answer.items_of("ping"), answer.items_of("manage"));
        let mut document = Node::map();
        if !reached.is_empty() {
            document = document.with("ping", Node::list(reached.to_vec()));
        }
        if !failed.is_empty() {
            let failed = failed.iter().map(explain).collect::<Result<Vec<_>>>()?;
            document = document.with("manage", Node::list(failed));
        }
        out.write_all(document.render(2).as_bytes())?;
        ensure!(failed.is_empty(), "{} of {} did not answer", failed.len(), nids.len());
        Ok(())
    }
}

fn explain(failure: &Node) -> Result<Node> {
    let fields = failure.text_of("errno").zip(failure.text_of("descr"));
    let (status, what) = fields.context("the kernel gave no cause for a failed ping")?;
    let cause = io::Error::from_raw_os_error(status.parse::<i32>()?.saturating_neg()).to_string();
    let cause = cause.split(" (os error").next().unwrap_or_default();
    let node = Node::map().with("ping", Node::scalar("")).with("errno", Node::scalar(status));
    Ok(node.with("descr", Node::scalar(format!("{what}: {cause}"))))
}
