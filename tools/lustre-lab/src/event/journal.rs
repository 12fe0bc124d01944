// SPDX-License-Identifier: GPL-2.0

//! Reading events from a node's journal, and placing them on the lab's clock.

use super::*;
use crate::topology::PROGRAM_FILE_SYSTEM;
use anyhow::{bail, Context, Result};
use std::{str::FromStr, time::Duration};

/// Bounds on what must be added to a node's clock to get the lab's, in seconds.
#[derive(Clone, Copy)]
pub struct ClockOffset {
    least: f64,
    most: f64,
}

impl ClockOffset {
    /// The clocks are the same.
    pub const NONE: Self = Self { least: 0.0, most: 0.0 };
    /// Nothing is known yet.
    pub const UNKNOWN: Self = Self { least: f64::MIN, most: f64::MAX };

    /// Narrows the bounds by a journal that was asked for at `asked` and had come by `answered`.
    pub fn narrow(&mut self, journal: &str, asked: Duration, answered: Duration) -> Result<()> {
        let read_at = journal.lines().last().and_then(|line| line.split(' ').next());
        let read_at: f64 = read_at.context("the journal is empty")?.parse()?;
        let seen =
            Self { least: asked.as_secs_f64() - read_at, most: answered.as_secs_f64() - read_at };
        let both = Self { least: self.least.max(seen.least), most: self.most.min(seen.most) };
        // Bounds that exclude each other mean that a clock has drifted, so the old ones are void.
        *self = if both.least <= both.most { both } else { seen };
        Ok(())
    }
}

/// The events in what was read from the journal of `node`.
pub fn parse_journal(node: NodeId, journal: &str, offset: ClockOffset) -> Result<Vec<Event>> {
    let parse_line = |line: &str| -> Result<Option<Event>> {
        let (time, rest) = line.split_once(' ').context("there is no time")?;
        let time = time.parse::<f64>()? + (offset.least + offset.most) / 2.0;
        let at =
            Moment { node, sequence: 0, time, uncertainty: (offset.most - offset.least) / 2.0 };
        Ok(What::parse(rest)?.map(|what| Event { at, what }))
    };
    let events =
        journal.lines().map(|line| parse_line(line).with_context(|| format!("event {line:?}")));
    events.filter_map(Result::transpose).collect()
}

struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    fn all(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0.split_whitespace().filter_map(|field| field.split_once('='))
    }

    fn text(&self, key: &str) -> Result<&'a str> {
        self.all()
            .find(|field| field.0 == key)
            .map(|field| field.1)
            .with_context(|| format!("no {key}"))
    }

    fn get<T: FromStr<Err: std::error::Error + Send + Sync + 'static>>(
        &self,
        key: &str,
    ) -> Result<T> {
        Ok(self.text(key)?.parse()?)
    }

    fn hex(&self, key: &str) -> Result<u64> {
        Ok(u64::from_str_radix(self.text(key)?.trim_start_matches("0x"), 16)?)
    }

    fn object(&self) -> Result<u64> {
        Ok(self.text("object")?.trim_end_matches(":0").parse()?)
    }
}

impl What {
    /// Parses an event without its time. Those that the lab has no use for are `None`.
    pub fn parse(line: &str) -> Result<Option<Self>> {
        let (name, fields) = line.split_once(' ').unwrap_or((line, ""));
        let it = Fields(fields);
        Ok(Some(match name {
            "import.connected" => {
                Self::ImportConnected { target: it.get("target")?, client: it.get("client")? }
            }
            "import.lost" => Self::ImportLost { target: it.get("target")? },
            "import.evicted" => Self::ImportEvicted { target: it.get("target")? },
            "export.evicted" => Self::ExportEvicted {
                target: it.get("target")?,
                client: it.get("client")?,
                reason: it.get("reason")?,
            },
            "export.absent" => {
                Self::ExportAbsent { target: it.get("target")?, client: it.get("client")? }
            }
            "export.rejoined" => {
                Self::ExportRejoined { target: it.get("target")?, client: it.get("client")? }
            }
            "target.started" => {
                Self::TargetStarted { target: it.get("target")?, sequence: it.get("sequence")? }
            }
            "recovery.over" => {
                Self::RecoveryOver { target: it.get("target")?, replayed: it.get("replayed")? }
            }
            "request.delayed" => Self::Delayed,
            "lock.denied" => Self::LockDenied,
            "lock.resumed" => Self::LockResumed,
            "rpc.timeout" => {
                Self::RpcTimeout { opcode: it.get("opcode")?, waited: it.get("waited")? }
            }
            "route.up" | "route.down" => {
                Self::Route { gateway: it.get("gateway")?, is_up: name == "route.up" }
            }
            "route.suspect" | "route.trusted" => {
                Self::Suspicion { gateway: it.get("gateway")?, is_suspect: name == "route.suspect" }
            }
            "rail.up" | "rail.down" => {
                let (local, remote) = (it.get("local")?, it.get("remote")?);
                Self::Rail { local, remote, is_up: name == "rail.up" }
            }
            "rpc.resent" => Self::RpcResent,
            "interface.up" | "interface.down" => {
                Self::Interface { nid: it.get("nid")?, is_up: name == "interface.up" }
            }
            "ast.sent" if it.text("resent")? == "1" => {
                Self::AstResent { client: it.get("client")?, opcode: it.get("opcode")? }
            }
            "fault.drop" => Self::Dropped {
                rule: it.get("rule")?,
                opcode: it.get("opcode")?,
                message: it.get("message")?,
                peer: it.get("peer")?,
            },
            "lock.granted" => {
                let (target, resource) = (it.get("target")?, it.get("resource")?);
                let (mode, bytes, bits) =
                    (it.get("mode")?, (it.get("start")?, it.get("end")?), it.hex("bits")?);
                Self::LockGranted(
                    it.hex("lock")?,
                    Box::new(Lock { target, resource, mode, bytes, bits }),
                )
            }
            "lock.used" => Self::LockUsed(it.hex("lock")?),
            "lock.released" => Self::LockReleased(it.hex("lock")?),
            "op.begin" => Self::OperationBegin,
            "op.end" => Self::OperationEnd { status: it.get("status")? },
            "read.begin" => Self::ReadBegin { object: it.object()? },
            "read.end" => {
                Self::ReadEnd { stamp: it.hex("stamp")?, is_intact: it.text("intact")? == "1" }
            }
            "write.begin" => Self::WriteBegin { object: it.object()?, stamp: it.hex("stamp")? },
            "write.end" => Self::WriteEnd,
            "sync.end" => Self::SyncEnd { status: it.get("status")? },
            "write.applied" => {
                Self::WriteApplied { stamp: it.hex("head")?, sequence: it.get("sequence")? }
            }
            "data.discarded" => Self::DataDiscarded { pages: it.get("pages")? },
            "file.opened" => Self::FileOpened,
            "file.begin" => Self::FileBegin(Box::new(FileCall {
                file: it.get("file")?,
                name: it.get("call")?,
                first: it.get("first")?,
                count: it.get("count")?,
                stamp: it.hex("stamp")?,
            })),
            "file.end" => {
                let cells = it.text("cells")?.split_terminator(',');
                let cells = cells.map(|cell| u64::from_str_radix(cell, 16).ok()).collect();
                Self::FileEnd { status: it.get("status")?, bytes: it.get("bytes")?, cells }
            }
            "name.begin" => Self::NameBegin { name: it.hex("name")?, stamp: it.hex("stamp")? },
            "name.end" => Self::NameEnd { status: it.get("status")? },
            "name.synced" => Self::NameSynced(it.hex("name")?),
            "lookup.begin" => Self::LookupBegin(it.hex("name")?),
            "lookup.end" => Self::LookupEnd { stamp: it.hex("stamp")? },
            // A program may well do the same to a file twice.
            "inode.changed" if it.text("target")?.starts_with(PROGRAM_FILE_SYSTEM) => {
                return Ok(None)
            }
            "inode.changed" => {
                let (operation, fid) = (it.text("operation")?, it.text("fid")?);
                let (uid, links) = (it.text("uid")?, it.text("links")?);
                let effect = format!("{operation} of {fid} (uid {uid}, {links} links)");
                Self::InodeChanged { effect, sequence: it.get("sequence")? }
            }
            "left" => Self::Left(
                it.all()
                    .map(|(key, count)| Ok((key.into(), count.parse()?)))
                    .collect::<Result<_>>()?,
            ),
            "journal.read" if it.text("lost")? != "0" => {
                bail!("the journal overflowed, so the run cannot be checked")
            }
            _ => return Ok(None),
        }))
    }
}
