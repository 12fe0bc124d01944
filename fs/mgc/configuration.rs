// SPDX-License-Identifier: GPL-2.0

//! What a file system consists of, and how that follows from the commands in its log.

use crate::record::{command, Description, Marker, Record};
use core::fmt;
use libcfs::{collections::Map, prelude::*};
use lnet::{config::NodeList, Nid};
use obdclass::Uuid;
use zerocopy::FromBytes;

/// As many as an import takes.
const MAX_NIDS: usize = 32;

/// One target of a file system.
pub struct TargetEntry {
    /// Its UUID. [`Uuid::short`] is its name, such as `lustre-OST0001`.
    pub uuid: Uuid,
    /// Its number among those of its kind, by which layouts name it.
    pub index: u32,
    /// Its own node, and then its failover nodes.
    nodes: NodeList,
    /// Their NIDs, in the order in which they are tried. It has none if all are of kinds that we lack.
    pub nids: Vec<Nid>,
    /// Whether it is in service. One that is not may be gone for good, so nothing should wait for it.
    pub is_active: bool,
}

/// What a file system consists of.
#[derive(Default)]
pub struct Configuration {
    /// Its metadata targets, in the order of their indices.
    pub metadata_targets: Vec<TargetEntry>,
    /// Its object targets, in the order of their indices.
    pub object_targets: Vec<TargetEntry>,
    /// The number of objects that a new file usually has; -1 means one on each target.
    pub stripe_count: i32,
    /// The bytes that usually go to one object before the next.
    pub stripe_size: u64,
}

impl fmt::Display for Configuration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "stripe_count {}\nstripe_size {}", self.stripe_count, self.stripe_size)?;
        for target in self.metadata_targets.iter().chain(&self.object_targets) {
            write!(f, "{} {}", target.uuid.short(), target.index)?;
            if !target.nids.is_empty() {
                write!(f, " {}", target.nodes)?;
            }
            writeln!(f, "{}", if target.is_active { "" } else { " inactive" })?;
        }
        Ok(())
    }
}

/// The name of a device or a node, as a key.
type Name = [u8; 64];

fn name(text: &str) -> Result<Name> {
    let mut name = [0; 64];
    name.get_mut(..text.len()).ok_or(EPROTO)?.copy_from_slice(text.as_bytes());
    Ok(name)
}

/// A device that is the client of one target.
struct Client {
    nodes: Vec<Name>,
    is_active: bool,
}

/// Follows the commands of a log.
#[derive(Default)]
pub(crate) struct Interpreter {
    /// The marker that has started the present step.
    step: Option<Marker>,
    nodes: Map<Name, Vec<Nid>>,
    /// The target of each device.
    devices: Map<Name, Uuid>,
    clients: Map<Uuid, Client>,
    metadata_targets: Map<u32, Uuid>,
    object_targets: Map<u32, Uuid>,
    stripe_count: i32,
    stripe_size: u64,
}

impl Interpreter {
    pub(crate) fn follow(&mut self, record: &Record<'_>) -> Result {
        if record.command == command::MARKER {
            let (marker, _) = Marker::read_from_prefix(record.argument(1)).or(Err(EPROTO))?;
            self.step = Some(marker).filter(|it| it.has(Marker::START) && !it.has(Marker::SKIP));
            return Ok(());
        }
        let Some(is_excluded) = self.step.as_ref().map(|it| it.has(Marker::EXCLUDE)) else {
            return Ok(());
        };
        let index = || record.word(2)?.parse::<u32>().or(Err(EPROTO));
        let target = || Uuid::decode(record.argument(1)).or(Err(EPROTO));
        match record.command {
            command::ADD_NID => {
                let nid = record.nid.or_else(|| record.word(2).ok()?.parse().ok());
                self.add_nid(name(record.word(1)?)?, nid)?
            }
            command::SETUP if record.argument(2).is_empty() => {
                if let Some(striping) = Description::striping_in(record.argument(1)) {
                    (self.stripe_count, self.stripe_size) = striping;
                }
            }
            command::SETUP => {
                let nodes = Vec::from_slice(&[name(record.word(2)?)?])?;
                self.devices.insert(name(record.word(0)?)?, target()?)?;
                self.clients.insert(target()?, Client { nodes, is_active: true })?;
            }
            command::ADD_NODE | command::REMOVE_NODE => self.change_nodes(record)?,
            command::ADD_MDT => _ = self.metadata_targets.insert(index()?, target()?)?,
            command::ADD_OST | command::ADD_INACTIVE_OST => {
                let is_active = record.command == command::ADD_OST && !is_excluded;
                self.clients.get_mut(&target()?).ok_or(EPROTO)?.is_active &= is_active;
                self.object_targets.insert(index()?, target()?)?;
            }
            command::REMOVE_MDT => _ = self.metadata_targets.remove(&index()?),
            command::REMOVE_OST => _ = self.object_targets.remove(&index()?),
            command::PARAMETER => record.words().for_each(|setting| _ = self.set(record, setting)),
            _ => {}
        }
        Ok(())
    }

    fn add_nid(&mut self, node: Name, nid: Option<Nid>) -> Result {
        let Some(nid) = nid.filter(|nid| nid.net().kind().module().is_some()) else {
            return Ok(());
        };
        match self.nodes.get_mut(&node) {
            Some(nids) => add_new(nids, nid),
            None => self.nodes.insert(node, Vec::from_slice(&[nid])?).map(drop),
        }
    }

    /// The client whose device `record` concerns, unless its step has been withdrawn.
    fn client(&mut self, record: &Record<'_>) -> Option<&mut Client> {
        self.clients.get_mut(self.devices.get(&record.word(0).and_then(name).ok()?)?)
    }

    fn change_nodes(&mut self, record: &Record<'_>) -> Result {
        let node = name(record.word(1)?)?;
        match self.client(record) {
            Some(client) if record.command == command::ADD_NODE => {
                add_new(&mut client.nodes, node)?
            }
            Some(client) => client.nodes.retain(|known| *known != node),
            None => {}
        }
        Ok(())
    }

    /// A setting that we lack or cannot read stops no mount, as it stops none of Lustre's.
    fn set(&mut self, record: &Record<'_>, setting: &str) -> Option<()> {
        match setting.split_once('=')? {
            ("lov.stripecount", count) => self.stripe_count = count.parse().ok()?,
            ("lov.stripesize", size) => self.stripe_size = parse_size(size)?,
            ("osc.active" | "mdc.active", flag) => self.client(record)?.is_active = flag != "0",
            _ => {}
        }
        Some(())
    }

    pub(crate) fn finish(&self) -> Result<Configuration> {
        let entries = |targets: &Map<u32, Uuid>| {
            targets.iter().map(|(&index, &uuid)| self.entry(index, uuid)).try_vec_of_results()
        };
        Ok(Configuration {
            metadata_targets: entries(&self.metadata_targets)?,
            object_targets: entries(&self.object_targets)?,
            stripe_count: if self.stripe_count == 0 { 1 } else { self.stripe_count },
            stripe_size: if self.stripe_size == 0 { 1 << 20 } else { self.stripe_size },
        })
    }

    fn entry(&self, index: u32, uuid: Uuid) -> Result<TargetEntry> {
        let client = self.clients.get(&uuid).ok_or(EPROTO)?;
        let known = client.nodes.iter().filter_map(|node| self.nodes.get(node));
        let nodes = NodeList(known.map(|nids| Vec::from_slice(nids)).try_vec_of_results()?);
        let mut nids = Vec::new();
        nodes.in_turns().try_for_each(|nid| add_new(&mut nids, nid))?;
        Ok(TargetEntry { uuid, index, nodes, nids, is_active: client.is_active })
    }
}

/// Adds `item` unless it is there, or an import could not use so many.
fn add_new<T: PartialEq>(list: &mut Vec<T>, item: T) -> Result {
    if list.len() < MAX_NIDS && !list.contains(&item) {
        list.push(item)?;
    }
    Ok(())
}

/// Bytes, or a number with `K`, `M` or `G`.
fn parse_size(text: &str) -> Option<u64> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let shift = match text.as_bytes().get(digits.len()).map(u8::to_ascii_uppercase) {
        None => 0,
        Some(b'K') => 10,
        Some(b'M') => 20,
        Some(b'G') => 30,
        Some(_) => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(1 << shift)
}

#[cfg(test)]
mod tests {
    use super::{command::*, *};
    use crate::record::Argument::{Bytes, Word};
    use zerocopy::IntoBytes;

    fn step(interpreter: &mut Interpreter, flags: u32, commands: &[(u32, &str)]) {
        let mut follow = |contents: Result<Vec<u8>>| {
            interpreter.follow(&Record::decode(&contents.unwrap()).unwrap()).unwrap()
        };
        let marker = |flags| {
            Record::encode(MARKER, None, &[Bytes(b""), Bytes(Marker::new(1, flags, "").as_bytes())])
        };
        follow(marker(Marker::START | flags));
        for &(command, words) in commands {
            let arguments: std::vec::Vec<_> = words.split(' ').map(Word).collect();
            follow(Record::encode(command, words.trim().parse().ok(), &arguments));
        }
        follow(marker(Marker::END | flags));
    }

    #[test]
    fn steps_that_an_administrator_has_changed_count_as_changed() {
        let mut interpreter = Interpreter::default();
        for (index, flags) in [0, Marker::SKIP, Marker::EXCLUDE, 0, 0].into_iter().enumerate() {
            let setup = format!("osc{index} fs-OST000{index}_UUID 1@gni");
            let add = format!("lov fs-OST000{index}_UUID {index} 1");
            step(&mut interpreter, flags, &[(ADD_NID, " 1@gni"), (SETUP, &setup), (ADD_OST, &add)]);
        }
        let changes = [
            (ADD_NID, " 2@gni"),
            (ADD_NODE, "osc0 2@gni"),
            (ADD_NODE, "osc1 2@gni"),
            (PARAMETER, "osc3 osc.active=0"),
            (REMOVE_OST, "lov fs-OST0004_UUID 4 1"),
            (PARAMETER, "lov lov.stripesize=2M lov.stripecount=-1 lov.stripesize=x other"),
        ];
        step(&mut interpreter, 0, &changes);
        assert_eq!(
            interpreter.finish().unwrap().to_string(),
            "stripe_count -1\nstripe_size 2097152\nfs-OST0000 0 1@gni:2@gni\n\
             fs-OST0002 2 1@gni inactive\nfs-OST0003 3 1@gni inactive\n"
        );
    }

    #[test]
    fn a_record_that_is_cut_short_is_refused() {
        let contents = Record::encode(SETUP, None, &[Word("device"), Word("1234567")]).unwrap();
        assert_eq!(Record::decode(&contents).unwrap().word(1), Ok("1234567"));
        assert!((0..contents.len()).all(|len| Record::decode(&contents[..len]).is_err()));
    }
}
