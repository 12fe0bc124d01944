// SPDX-License-Identifier: GPL-2.0

//! Lustre's interface for administrators: the netlink family `lnet`, and `/dev/lnet`.

pub mod wire;

mod faults;
mod figures;
mod ioctl;
mod nets;
mod peers;
mod ping;
mod routes;
mod routing;
mod table;
mod words;

use crate::{reconfigure::not_up, startup::Nets, Lnet, Network};
use core::sync::atomic::Ordering::Relaxed;
use libcfs::{
    control::{flags, Caller, Message, NetlinkService, Refusal, Request},
    prelude::*,
    refusal,
};
use wire::command;
use words::Words;

/// The administrator's side of an LNet.
pub(crate) struct Administration {
    pub(crate) lnet: Arc<Lnet>,
    /// The administrator's own hold on the network, beside those of other modules.
    held: Mutex<Option<Network>>,
}

/// What a request does with the things that it lists.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verb {
    Add,
    Set,
    Delete,
}

/// How much a dump is to say.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Detail {
    Brief,
    Verbose,
    /// With the figures of health too.
    Full,
    /// Only what it takes to configure the same again.
    Backup,
}

impl Administration {
    pub(crate) fn new(lnet: Arc<Lnet>) -> Result<Arc<Self>> {
        new_arc(Self { lnet, held: new_mutex!(None)? })
    }

    /// Brings LNet up, unless it is up, and keeps it so.
    pub(crate) fn configure(&self, nets: Nets) -> Result {
        let mut held = self.held.lock();
        *held = Some(Network::up_with(self.lnet.clone(), nets)?);
        Ok(())
    }

    pub(crate) fn unconfigure(&self) -> Result<(), Refusal> {
        let mut held = self.held.lock();
        if self.lnet.users() > usize::from(held.is_some()) {
            return Err(refusal!(EBUSY, "another module is using LNet"));
        }
        Lnet::drain(&self.lnet, || *held = None);
        Ok(())
    }

    fn carry_out(&self, request: Request<'_>) -> Result<(), Refusal> {
        let has = |flag| request.flags & flag != 0;
        let verb = match (has(flags::CREATE), has(flags::REPLACE)) {
            (true, _) => Verb::Add,
            (false, true) => Verb::Set,
            (false, false) => Verb::Delete,
        };
        let words = Words::new(request.attributes)?;
        match (request.command, verb) {
            (command::CONFIGURE, Verb::Add) => {
                // That is how `lnetctl lnet configure --large` comes.
                self.lnet.prefers_ipv6.fetch_or(has(flags::APPEND), Relaxed);
                let nets = if has(flags::EXCLUSIVE) { Nets::None } else { Nets::FromParameters };
                let refused =
                    |error| refusal!(error, "cannot start LNet ({error}); dmesg says why");
                self.configure(nets).map_err(refused)
            }
            (command::CONFIGURE, Verb::Delete) => self.unconfigure(),
            _ => Lnet::change(&self.lnet, |change| match (request.command, verb) {
                (command::CONFIGURE, Verb::Set) => change.adopt_routes(),
                (command::NETS, Verb::Add) => change.add_nets(nets::parse(words)?),
                (command::NETS, Verb::Delete) => change.delete_nets(&nets::parse(words)?),
                (command::ROUTES, Verb::Add) => change.add_routes(&routes::parse(words)?),
                (command::ROUTES, Verb::Delete) => change.delete_routes(&routes::parse(words)?),
                (command::PEERS, Verb::Add) => change.lnet.add_peers(&peers::parse(words)?),
                (command::PEERS, Verb::Delete) => change.lnet.delete_peers(&peers::parse(words)?),
                (command::FAULT, _) => faults::change(change.lnet, words),
                (command::ROUTING, Verb::Add) => change.set_routing(routing::parse_switch(words)?),
                (command::ROUTING, Verb::Delete) => change.set_routing(false),
                (command::BUFFERS, Verb::Add) => change.set_buffers(routing::parse_counts(words)?),
                (command::BUFFERS, Verb::Delete) => change.set_buffers([0; 3]),
                (command::STATS, Verb::Set) => {
                    change.lnet.stats.reset();
                    Ok(())
                }
                _ => Err(unsupported()),
            }),
        }
    }
}

fn unsupported() -> Refusal {
    refusal!(EOPNOTSUPP, "this LNet does not support that command")
}

fn require_administrator(caller: Caller) -> Result<(), Refusal> {
    match caller {
        Caller::Administrator => Ok(()),
        Caller::Ordinary => Err(refusal!(EPERM, "that needs CAP_SYS_ADMIN")),
    }
}

impl NetlinkService for Administration {
    fn change(&self, caller: Caller, request: Request<'_>) -> Result<(), Refusal> {
        require_administrator(caller)?;
        // Lustre's `lnetctl import` reads only the first of its answers.
        self.carry_out(request).inspect_err(|Refusal { error, reason }| {
            error!("A request is refused with {error}: {reason}");
        })
    }

    fn dump(&self, caller: Caller, request: Request<'_>) -> Result<Vec<Message>, Refusal> {
        // The others send messages, or have long answers that a slow reader could pin.
        if !matches!(request.command, command::NETS | command::ROUTING | command::STATS) {
            require_administrator(caller)?;
        }
        let (lnet, words) = (&self.lnet, Words::new(request.attributes)?);
        if lnet.users() == 0 {
            return Err(not_up());
        }
        // Lustre's tools put their level of verbosity where the version belongs.
        let detail = match request.version {
            _ if request.flags & flags::FILTERED != 0 => Detail::Backup,
            0 => Detail::Brief,
            1 => Detail::Verbose,
            _ => Detail::Full,
        };
        match request.command {
            command::NETS => nets::show(lnet, words, detail),
            command::ROUTES => routes::show(lnet, words, detail),
            command::PEERS => peers::show(lnet, words, detail),
            command::PING => ping::run(lnet, words),
            command::FAULT => faults::show(lnet, words),
            command::ROUTING => Ok(routing::show(lnet)?),
            command::STATS => Ok(routing::show_stats(lnet)?),
            _ => Err(unsupported()),
        }
    }
}
