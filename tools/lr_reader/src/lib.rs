// SPDX-License-Identifier: GPL-2.0

//! Reads the records that Lustre calls `last_rcvd` and `reply_data` from a target's store.

#![forbid(unsafe_code)]

use anyhow::{anyhow, ensure, Context, Result};
use libcfs::{
    disk::Disk,
    host::{read_only_disk, ModuleInfo, World},
};
use osd::Store;
use ptlrpc::{ClientRecord, SavedReply};
use std::{fmt::Write, path::Path};
use tgt::records::{self, Header, FORMAT};

/// What to print besides the target's own record.
#[derive(Clone, Copy, clap::Args)]
pub struct Sections {
    /// Print the clients
    #[arg(short, long = "client")]
    pub clients: bool,
    /// Print the replies that are kept for resent requests
    #[arg(short, long = "reply")]
    pub replies: bool,
}

/// The store in the file `path`, as YAML.
pub fn describe(path: &Path, sections: Sections) -> Result<String> {
    // The store's code is the module's, and needs a machine to be loaded on.
    static MODULES: &[&ModuleInfo] = &[&libcfs::MODULE, &osd::MODULE];
    let world = World::new(0, MODULES);
    let machine = world.add_machine(&[]);
    machine.modprobe("osd")?;
    let read = || read_only_disk(path).map_err(Into::into).and_then(|disk| read(disk, sections));
    machine.enter(read).with_context(|| path.display().to_string())
}

fn read(disk: Disk, sections: Sections) -> Result<String> {
    const UNREADABLE: &str = "its records cannot be read";
    let store = Store::read_only(disk).map_err(|refusal| anyhow!("{refusal}"))?;
    let header = Header::read(&store).context(UNREADABLE)?;
    let header = header.context("no target has been started on it")?;
    ensure!(header.format.get() <= FORMAT, "a newer release has written it");
    let with_replies = |client: libcfs::error::Result<ClientRecord>| {
        client.and_then(|it| Ok((it, records::replies(&store, it.export)?.into_iter().collect())))
    };
    let clients: Vec<(_, Vec<_>)> =
        records::clients(&store).map(with_replies).collect::<Result<_, _>>().context(UNREADABLE)?;
    let replies =
        || clients.iter().flat_map(|(client, all)| all.iter().map(move |it| (client, it)));

    let (uuid, mut out) = (header.uuid().context(UNREADABLE)?, String::new());
    writeln!(out, "last_rcvd:\n  uuid: {uuid}\n  format: {}", header.format)?;
    let last = replies().map(|(_, reply)| reply.response.transno).max();
    writeln!(out, "  last_transaction: {}", last.unwrap_or(0))?;
    if let Some(index) = target_index(uuid.short()) {
        writeln!(out, "  target_index: {index}")?;
    }
    writeln!(out, "  mount_count: {}", header.instance)?;
    for (client, replies) in clients.iter().filter(|_| sections.clients) {
        writeln!(out, "  {}:\n    generation: {}", client.client, client.export.0)?;
        write_outcome(&mut out, replies.iter().max_by_key(|it| it.response.transno))?;
        writeln!(out, "    nid: {}", client.nid)?;
        client.absence.iter().try_for_each(|it| writeln!(out, "    absent_since: {}", it.since))?;
    }
    if sections.replies {
        writeln!(out, "reply_data:")?;
        for (slot, (client, reply)) in replies().enumerate() {
            writeln!(out, "  {slot}:\n    client_generation: {}", client.export.0)?;
            write_outcome(&mut out, Some(reply))?;
            writeln!(out, "    tag: {}", reply.tag)?;
        }
    }
    Ok(out)
}

fn write_outcome(out: &mut String, reply: Option<&SavedReply>) -> std::fmt::Result {
    let (transno, xid, status) =
        reply.map_or((0, 0, 0), |it| (it.response.transno, it.xid, it.response.status));
    writeln!(out, "    last_transaction: {transno}\n    last_xid: {xid}\n    last_result: {status}")
}

/// The number in a name such as `lustre-MDT000a`.
fn target_index(name: &str) -> Option<u16> {
    let (_, index) = name.rsplit_once("-MDT").or(name.rsplit_once("-OST"))?;
    u16::from_str_radix(index, 16).ok()
}
