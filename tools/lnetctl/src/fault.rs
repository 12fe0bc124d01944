// SPDX-License-Identifier: GPL-2.0

//! `lnetctl fault`.

use crate::{
    kernel::{Detail, DELETE},
    yaml::Node,
    Kernel,
};
use anyhow::Result;
use clap::{value_parser, Args, Subcommand, ValueEnum};
use libcfs::control::flags;
use lnet::admin::wire::{command::FAULT, rule_type};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Rules that drop messages
    #[command(subcommand)]
    Drop(Action<Dropping>),
    /// Rules that delay messages
    #[command(subcommand)]
    Delay(Action<Delaying>),
}

#[derive(Subcommand)]
pub(crate) enum Action<E: Effect> {
    /// Add a rule
    Add {
        #[command(flatten)]
        rule: Rule,
        #[command(flatten)]
        effect: E,
    },
    /// Delete rules
    Del {
        /// All of them
        #[arg(short, long, conflicts_with_all = ["source", "dest"])]
        #[arg(required_unless_present_any = ["source", "dest"])]
        all: bool,
        /// Those for this source
        #[arg(short, long)]
        source: Option<String>,
        /// Those for this destination
        #[arg(short, long)]
        dest: Option<String>,
    },
    /// Start the rules' counts afresh
    Reset,
    /// Show the rules and their counts
    Show,
}

#[derive(Args)]
pub(crate) struct Rule {
    /// The sender: a NID, *@NET or *
    #[arg(short, long)]
    source: String,
    /// The final destination, likewise
    #[arg(short, long)]
    dest: String,
    /// The interface that the message comes by, likewise
    #[arg(short = 'o', long = "local_nid")]
    local_nid: Option<String>,
    /// Strike one in this many messages
    #[arg(short, long, conflicts_with = "interval")]
    rate: Option<u32>,
    /// Strike one message in this many seconds
    #[arg(short, long)]
    interval: Option<u32>,
    /// Only messages for this portal; can be repeated
    #[arg(short, long, value_parser = value_parser!(u8).range(0..64))]
    portal: Vec<u8>,
    /// Only messages of this type; can be repeated
    #[arg(short, long, ignore_case = true)]
    message: Vec<MessageType>,
}

/// In the order of their bits.
#[derive(Clone, Copy, ValueEnum)]
#[value(rename_all = "UPPER")]
enum MessageType {
    Ack,
    Put,
    Get,
    Reply,
}

/// What differs between the two kinds of rule.
pub(crate) trait Effect: Args {
    /// What is added to a `rule_type`.
    const KIND: i64;
    /// The keys of the rate and the interval.
    const PACE: [&str; 2];

    fn add_to(&self, rule: Node) -> Node;
}

#[derive(Args)]
pub(crate) struct Dropping {
    /// Drop every message that matches
    #[arg(short = 'x', long = "drop_all")]
    drop_all: bool,
    /// Has no effect, as the moment within an interval is always random
    #[arg(short = 'n', long = "random")]
    _random: bool,
}

impl Effect for Dropping {
    const KIND: i64 = 0;
    const PACE: [&str; 2] = ["da_rate", "da_interval"];

    fn add_to(&self, rule: Node) -> Node {
        rule.with("da_drop_all", Node::scalar(u8::from(self.drop_all)))
    }
}

#[derive(Args)]
pub(crate) struct Delaying {
    /// Seconds to hold a message back
    #[arg(short, long)]
    latency: u32,
}

impl Effect for Delaying {
    const KIND: i64 = rule_type::DELAY;
    const PACE: [&str; 2] = ["la_rate", "la_interval"];

    fn add_to(&self, rule: Node) -> Node {
        rule.with("la_latency", Node::scalar(self.latency))
    }
}

impl Command {
    pub(crate) fn run(self, kernel: &dyn Kernel) -> Result<Node> {
        match self {
            Self::Drop(action) => action.run(kernel),
            Self::Delay(action) => action.run(kernel),
        }
    }
}

impl<E: Effect> Action<E> {
    fn run(self, kernel: &dyn Kernel) -> Result<Node> {
        let order = |verb| Node::map().with("rule_type", Node::scalar(E::KIND + verb));
        let (flags, order) = match self {
            Self::Show => return kernel.dump(FAULT, Detail::Level(1), &order(rule_type::LIST)),
            Self::Reset => (flags::REPLACE, order(rule_type::RESET)),
            Self::Del { source, dest, .. } => {
                let order = order(rule_type::DELETE).with_some("fa_src", source);
                (DELETE, order.with_some("fa_dst", dest))
            }
            Self::Add { rule, effect } => {
                let portals = rule.portal.iter().fold(0i64, |mask, portal| mask | (1 << portal));
                let types = rule.message.iter().fold(0, |mask, &kind| mask | (1 << kind as u8));
                let order = order(rule_type::ADD)
                    .with("fa_src", Node::scalar(rule.source))
                    .with("fa_dst", Node::scalar(rule.dest))
                    .with_some("fa_local_nid", rule.local_nid)
                    .with("fa_ptl_mask", Node::scalar(portals))
                    .with("fa_msg_mask", Node::scalar(types))
                    .with_some(E::PACE[0], rule.rate)
                    .with_some(E::PACE[1], rule.interval);
                (flags::CREATE, effect.add_to(order))
            }
        };
        kernel.change(FAULT, flags, &order).map(|()| Node::map())
    }
}
