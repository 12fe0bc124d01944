// SPDX-License-Identifier: GPL-2.0

//! `lnetctl import`.
//!
//! The whole file is checked first. If the kernel then refuses a step, the earlier ones are undone.

use crate::{
    configuration::{numbers, Configuration, LocalNet},
    export,
    kernel::DELETE,
    settings::{check_global, POOLS},
    yaml::{self, Node},
    Kernel, Refused,
};
use anyhow::{anyhow, ensure, Context, Result};
use clap::Args;
use libcfs::control::flags::CREATE;
use lnet::admin::wire::command::{BUFFERS, NETS, ROUTES, ROUTING};
use std::{
    fs,
    io::{self, Read, Write},
    path::PathBuf,
};

#[derive(Args)]
pub(crate) struct Command {
    /// Add what the file lists; this is the default
    #[arg(short, long = "add")]
    _add: bool,
    /// Delete what the file lists
    #[arg(short, long, conflicts_with = "_add")]
    del: bool,
    /// The file, instead of standard input
    file: Option<PathBuf>,
}

/// A request: its command, flags and body.
type Step = (u8, u16, Node);

struct Transaction<'a> {
    kernel: &'a dyn Kernel,
    before: Configuration,
    /// To be taken from the end.
    undo: Vec<Step>,
}

impl Command {
    pub(crate) fn run(self, kernel: &dyn Kernel, notes: &mut dyn Write) -> Result<()> {
        let name =
            self.file.as_ref().map_or("standard input".into(), |it| it.display().to_string());
        self.import(kernel).with_context(|| name.clone())?.into_iter().try_for_each(
            |(line, note)| Ok(writeln!(notes, "lnetctl: {name}: line {line} is ignored: {note}")?),
        )
    }

    /// Returns the lines that had no effect, each with the reason.
    fn import(&self, kernel: &dyn Kernel) -> Result<Vec<(usize, String)>> {
        let mut bytes = Vec::new();
        match &self.file {
            Some(path) => bytes = fs::read(path)?,
            None => drop(io::stdin().read_to_end(&mut bytes)?),
        }
        let documents = yaml::read(&bytes)?;
        ensure!(documents.iter().any(|it| it.text() != Some("")), "there is nothing to import");
        let wanted = Configuration::read(&documents)?;
        let mut transaction = Transaction { kernel, before: current(kernel)?, undo: Vec::new() };
        let outcome = if self.del { transaction.delete(&wanted) } else { transaction.add(&wanted) };
        outcome.map_err(|error| transaction.roll_back(error))?;

        let lacking = |&(line, what)| (line, format!("this LNet does without {what}"));
        let mut notes: Vec<_> = wanted.ignored.iter().map(lacking).collect();
        for (line, name, value) in &wanted.globals {
            notes
                .extend(check_global(kernel, name, *value).err().map(|it| (*line, it.to_string())));
        }
        Ok(if self.del { Vec::new() } else { notes })
    }
}

fn current(kernel: &dyn Kernel) -> Result<Configuration> {
    let mut current = Configuration::read(&yaml::read(export(kernel, true)?.as_bytes())?)?;
    // These tell a default from a count that happens to equal it.
    for pool in POOLS {
        let count = kernel.parameter(&format!("{pool}_router_buffers"))?;
        current.buffers.insert(pool.into(), count.trim().parse()?);
    }
    Ok(current)
}

fn switch(is_on: bool) -> Step {
    (ROUTING, CREATE, Node::map().with("enable", Node::scalar(u8::from(is_on))))
}

fn name_of(net: &LocalNet) -> Node {
    Node::list([Node::map().with("net type", Node::scalar(net.net))])
}

impl Transaction<'_> {
    fn apply(&mut self, (command, flags, body): Step, undo: Vec<Step>) -> Result<()> {
        self.kernel.change(command, flags, &body)?;
        self.undo.extend(undo);
        Ok(())
    }

    fn roll_back(self, error: anyhow::Error) -> anyhow::Error {
        let undo = |(command, flags, body): &Step| self.kernel.change(*command, *flags, body).err();
        match &self.undo.iter().rev().filter_map(undo).collect::<Vec<_>>()[..] {
            [] => anyhow!("{error:#}; nothing was changed"),
            [failure, ..] => anyhow!("{error:#}; and not all could be undone: {failure:#}"),
        }
    }

    fn add(&mut self, wanted: &Configuration) -> Result<()> {
        let mut chosen = Vec::new();
        for net in &wanted.nets {
            // Among the rules for one net, the first that matches wins.
            let is_settled = !net.ranges.is_empty() && chosen.contains(&net.net);
            if !is_settled && self.add_net(net).with_context(|| format!("line {}", net.line))? {
                chosen.push(net.net);
            }
        }
        ensure!(
            wanted.nets.is_empty() || !chosen.is_empty(),
            "no ip-range matches an address of this node"
        );
        for route in &wanted.routes {
            let mut known = self.before.routes.iter();
            let is_known = known.any(|it| (it.net, it.gateway) == (route.net, route.gateway));
            let undo = (!is_known).then(|| (ROUTES, DELETE, route.request()));
            let step = (ROUTES, CREATE, route.request());
            self.apply(step, Vec::from_iter(undo))
                .with_context(|| format!("line {}", route.line))?;
            if !is_known {
                self.before.routes.push(*route);
            }
        }
        self.set_router(wanted, CREATE)
    }

    /// Returns whether the net is one for this node.
    fn add_net(&mut self, net: &LocalNet) -> Result<bool> {
        if let Some(known) = self.before.nets.iter().find(|known| known.net == net.net) {
            // These ask for the default.
            let is_default = |key: &str, value| value < 0 || (value == 0 && key != "peer_timeout");
            let agrees = |(key, &value): (&String, &i64)| {
                is_default(key, value) || known.tunables.get(key) == Some(&value)
            };
            let is_same = net.device.as_ref().is_none_or(|it| Some(it) == known.device.as_ref())
                && net.tunables.iter().all(agrees);
            if is_same && (net.device.is_some() || net.nid.is_none()) {
                return Ok(true);
            }
        }
        self.apply_rule(net, CREATE, (NETS, DELETE, name_of(net)))
    }

    /// Returns false, and changes nothing, if `net` is a rule that matches no address of this node.
    fn apply_rule(&mut self, net: &LocalNet, flags: u16, undo: Step) -> Result<bool> {
        let is_no_match = |it: &Refused| {
            it.cause().kind() == io::ErrorKind::AddrNotAvailable && net.nid.is_none()
        };
        match self.apply((NETS, flags, net.request()), vec![undo]) {
            Err(error)
                if !net.ranges.is_empty() && error.downcast_ref().is_some_and(is_no_match) =>
            {
                Ok(false)
            }
            result => result.map(|()| true),
        }
    }

    fn set_router(&mut self, wanted: &Configuration, flags: u16) -> Result<()> {
        if !wanted.buffers.is_empty() {
            let undo = vec![(BUFFERS, CREATE, numbers(&self.before.buffers))];
            self.apply((BUFFERS, flags, numbers(&wanted.buffers)), undo).context("buffers")?;
        }
        if let Some(is_on) = wanted.routing {
            let undo = Vec::from_iter(self.before.routing.map(switch));
            self.apply(switch(is_on && flags == CREATE), undo).context("routing")?;
        }
        Ok(())
    }

    /// What is gone already is no mistake.
    fn delete(&mut self, wanted: &Configuration) -> Result<()> {
        let goes = |net| wanted.nets.iter().any(|it| it.net == net);
        for route in self.before.routes.clone() {
            let mut listed = wanted.routes.iter();
            if goes(route.gateway.net())
                || listed.any(|it| (it.net, it.gateway) == (route.net, route.gateway))
            {
                let undo = vec![(ROUTES, CREATE, route.request())];
                self.apply((ROUTES, DELETE, route.request()), undo)?;
            }
        }
        for known in self.before.nets.clone() {
            for net in wanted.nets.iter().filter(|net| net.net == known.net) {
                let is_gone = self.apply_rule(net, DELETE, (NETS, CREATE, known.request()));
                if is_gone.with_context(|| format!("line {}", net.line))? {
                    break;
                }
            }
        }
        self.set_router(wanted, DELETE)
    }
}
