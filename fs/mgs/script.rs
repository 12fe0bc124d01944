// SPDX-License-Identifier: GPL-2.0

//! The commands that set up a client of one file system, with the devices that Lustre's expects.

use crate::log::Log;
use libcfs::prelude::*;
use lnet::Nid;
use mgc::{
    llog,
    record::{
        command,
        Argument::{self, Bytes, Word},
        Description, Marker, Record,
    },
    FileSystemName,
};
use obdclass::Uuid;
use ptlrpc::ImportSpec;
use zerocopy::IntoBytes;

const NO_DEVICE: Argument<'static> = Bytes(b"");

/// A target as an administrator gives it.
struct NewTarget<'a> {
    name: &'a str,
    is_metadata: bool,
    index: u16,
    /// Its nodes between colons, and the NIDs of each between commas.
    nodes: &'a str,
}

impl<'a> NewTarget<'a> {
    fn parse(file_system: FileSystemName, name: &'a str, nodes: &'a str) -> Result<Self> {
        let parse = || {
            let own = name.strip_prefix(file_system.as_str())?.strip_prefix('-')?;
            let (kind, digits) = own.split_at_checked(3)?;
            let is_digit = |c: char| c.is_ascii_digit() || ('a'..='f').contains(&c);
            let index = u16::from_str_radix(digits, 16).ok().filter(|&index| index < u16::MAX)?;
            (digits.len() == 4 && digits.chars().all(is_digit) && matches!(kind, "MDT" | "OST"))
                .then_some(Self { name, is_metadata: kind == "MDT", index, nodes })
        };
        let target = parse().ok_or_else(|| {
            let rule = "-MDT or -OST, and an index from 0000 to fffe";
            refuse!(EINVAL, "mgs: {name:?} is refused: expected {file_system}, {rule}")
        })?;
        ImportSpec::parse_nids(nodes).map(|_| target)
    }
}

pub(crate) struct Script {
    name: FileSystemName,
    pub(crate) log: Log,
    /// A line for each target.
    pub(crate) targets: Text,
    pub(crate) stripe_count: u32,
    pub(crate) stripe_size_kb: u32,
}

fn put(log: &mut Log, command: u32, arguments: &[Argument<'_>]) -> Result {
    log.append(&Record::encode(command, None, arguments)?)
}

/// Puts what `write` does between markers.
fn step(log: &mut Log, subject: &str, write: impl FnOnce(&mut Log) -> Result) -> Result {
    let number = log.last() + 1;
    let mark = |log: &mut Log, flags| {
        let marker = Marker::new(number, flags, subject);
        put(log, command::MARKER, &[NO_DEVICE, Bytes(marker.as_bytes())])
    };
    log.extend(|log| {
        mark(log, Marker::START)?;
        write(log)?;
        mark(log, Marker::END)
    })
}

/// The device that stands for all targets of a kind: `lov` for objects, and `lmv` for metadata.
fn group(name: FileSystemName, kind: &str) -> Result<Text> {
    text!("{name}-cli{kind}")
}

impl Script {
    /// A file system without targets, with the striping that a metadata target starts with.
    pub(crate) fn new(name: FileSystemName) -> Result<Self> {
        let (mut log, stripe_count, stripe_size_kb) = (Log::default(), 1, 1024);
        for kind in ["lov", "lmv"] {
            let device = group(name, kind)?;
            let uuid = text!("{device}_UUID")?;
            let description = match kind {
                "lov" => Description::of_objects(&uuid, 1, u64::from(stripe_size_kb) << 10),
                _ => Description::of_metadata(&uuid),
            };
            step(&mut log, &device, |log| {
                put(log, command::ATTACH, &[Word(&device), Word(kind), Word(&uuid)])?;
                put(log, command::SETUP, &[Word(&device), Bytes(description.as_bytes())])
            })?;
        }
        let profile = text!("{name}{}", llog::CLIENT_SUFFIX)?;
        let (lov, lmv) = (group(name, "lov")?, group(name, "lmv")?);
        step(&mut log, &profile, |log| {
            put(log, command::PROFILE, &[NO_DEVICE, Word(&profile), Word(&lov), Word(&lmv)])
        })?;
        Ok(Self { name, log, targets: Text::new(), stripe_count, stripe_size_kb })
    }

    /// Adds all of `list`, which has a target's name and its NIDs in turn, or none.
    pub(crate) fn add_targets(&mut self, list: &str) -> Result {
        let (name, mut words) = (self.name, list.split_whitespace());
        let mut targets = Text::copy(&self.targets)?;
        self.log.extend(|log| {
            while let Some(target) = words.next() {
                let nodes = words.next().ok_or_else(|| {
                    refuse!(EINVAL, "mgs: {target:?} is refused: expected TARGET NID[:NID...]")
                })?;
                let new = NewTarget::parse(name, target, nodes)?;
                if targets.lines().any(|line| line.starts_with(target)) {
                    return Err(refuse!(EEXIST, "mgs: {name} has a target {target} already"));
                }
                step(log, target, |log| add_target(log, name, &new))?;
                writeln!(targets, "{target} {nodes}")?;
            }
            Ok(())
        })?;
        self.targets = targets;
        Ok(())
    }

    pub(crate) fn set_stripe_count(&mut self, count: u32) -> Result {
        self.set(&text!("lov.stripecount={count}")?).map(|()| self.stripe_count = count)
    }

    pub(crate) fn set_stripe_size_kb(&mut self, size: u32) -> Result {
        let setting = text!("lov.stripesize={}", u64::from(size) << 10)?;
        self.set(&setting).map(|()| self.stripe_size_kb = size)
    }

    fn set(&mut self, setting: &str) -> Result {
        let lov = group(self.name, "lov")?;
        step(&mut self.log, &lov, |log| put(log, command::PARAMETER, &[Word(&lov), Word(setting)]))
    }
}

fn add_target(log: &mut Log, name: FileSystemName, target: &NewTarget<'_>) -> Result {
    let (kind, group) = match target.is_metadata {
        true => ("mdc", group(name, "lmv")?),
        false => ("osc", group(name, "lov")?),
    };
    let (device, uuid) = (text!("{}-{kind}", target.name)?, Uuid::of_target(target.name)?);
    put(log, command::ATTACH, &[Word(&device), Word(kind), Word(&text!("{group}_UUID")?)])?;
    for (place, nids) in ImportSpec::parse_nodes(target.nodes)?.0.iter().enumerate() {
        let node = add_node(log, nids)?;
        match place {
            0 => put(log, command::SETUP, &[Word(&device), Word(uuid.as_str()), Word(&node)])?,
            _ => put(log, command::ADD_NODE, &[Word(&device), Word(&node)])?,
        }
    }
    let (index, client) = (text!("{}", target.index)?, text!("{device}_UUID")?);
    let arguments = [&*group, uuid.as_str(), &index, "1", &client].map(Word);
    match target.is_metadata {
        true => put(log, command::ADD_MDT, &arguments),
        false => put(log, command::ADD_OST, &arguments[..4]),
    }
}

/// Returns the node's name, which is its first NID.
fn add_node(log: &mut Log, nids: &[Nid]) -> Result<Text> {
    let node = text!("{}", nids.first().ok_or(EINVAL)?)?;
    for &nid in nids {
        let spelt = text!("{nid}")?;
        let arguments = [NO_DEVICE, Word(&node), Word(&spelt)];
        log.append(&match nid.is_large() {
            true => Record::encode(command::ADD_NID, None, &arguments)?,
            false => Record::encode(command::ADD_NID, Some(nid), &arguments[..2])?,
        })?;
    }
    Ok(node)
}
