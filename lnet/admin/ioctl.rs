// SPDX-License-Identifier: GPL-2.0

//! The ioctls on `/dev/lnet`: those for which Lustre's tools do not use netlink.
//!
//! An argument starts with its length and a version. The offsets here count from that start.

use super::{routing, Administration};
use crate::{reconfigure::Change, Lnet, Nid};
use libcfs::{
    control::{Argument, Caller, IoctlService, Refusal},
    prelude::*,
};

const TYPE: u8 = b'e';
const VERSIONS: [u32; 2] = [0x0001_000a, 0x0001_000b];
/// More than any of the structures that are served.
const MAX_LEN: usize = 1024;

const GET_NI: u8 = 50;
const CONFIG_ROUTER: u8 = 87;
const ADD_BUFFERS: u8 = 88;
const GET_BUFFERS: u8 = 89;
const GET_STATS: u8 = 91;
const SET_NUMA_RANGE: u8 = 98;
const GET_NUMA_RANGE: u8 = 99;
const GET_UDSP_SIZE: u8 = 107;
const RESET_STATS: u8 = 110;

/// In `libcfs_ioctl_data`.
const NID: usize = 8;
const NID_INDEX: usize = 28;
/// In `lnet_ioctl_config_data`.
const PARTITION: usize = 12;
const ENABLE: usize = 28;
const COUNTS: [usize; 3] = [32, 36, 40];
const POOLS: usize = 180;
/// In `lnet_ioctl_set_value` and `lnet_ioctl_lnet_stats`.
const VALUE: usize = 8;
/// In `lnet_counters_health`: how many counters it has, and which of them are kept here.
const HEALTH_COUNTERS: usize = 15;
const RESENDS: usize = 1;
const NETWORK_TIMEOUTS: usize = 12;

/// A copy of the caller's structure.
struct Structure(Vec<u8>);

impl Structure {
    fn read(argument: &dyn Argument) -> Result<Self> {
        let mut this = Self(Vec::filled(0, 8)?);
        argument.read(&mut this.0)?;
        let len = u32::from_ne_bytes(this.field(0)?) as usize;
        if !(8..=MAX_LEN).contains(&len) || !VERSIONS.contains(&u32::from_ne_bytes(this.field(4)?))
        {
            return Err(EINVAL);
        }
        this.0.resize(len, 0)?;
        argument.read(&mut this.0).map(|()| this)
    }

    fn field(&self, offset: usize) -> Result<[u8; 4]> {
        self.0.get(offset..).and_then(<[u8]>::first_chunk).copied().ok_or(EINVAL)
    }

    fn number(&self, offset: usize) -> Result<i64> {
        Ok(i32::from_ne_bytes(self.field(offset)?).into())
    }

    /// Returns the offset after the bytes.
    fn put(&mut self, offset: usize, bytes: &[u8]) -> Result<usize> {
        self.0.get_mut(offset..offset + bytes.len()).ok_or(EINVAL)?.copy_from_slice(bytes);
        Ok(offset + bytes.len())
    }
}

impl IoctlService for Administration {
    fn ioctl(&self, caller: Caller, command: u32, argument: &mut dyn Argument) -> Result {
        let [number, TYPE, ..] = command.to_le_bytes() else { return Err(ENOTTY) };
        match number {
            GET_NI | GET_BUFFERS | GET_STATS | GET_NUMA_RANGE | GET_UDSP_SIZE => {
                let mut structure = Structure::read(argument)?;
                answer(&self.lnet, number, &mut structure)?;
                argument.write(&structure.0)
            }
            CONFIG_ROUTER | ADD_BUFFERS | SET_NUMA_RANGE | RESET_STATS => {
                if caller != Caller::Administrator {
                    return Err(EPERM);
                }
                let structure = Structure::read(argument)?;
                Lnet::change(&self.lnet, |change| carry_out(change, number, &structure))
                    .map_err(|it| refuse!(it.error, "ioctl {number}: {} {}", it.error, it.reason))
            }
            _ => Err(ENOTTY),
        }
    }
}

fn carry_out(change: &mut Change<'_>, number: u8, structure: &Structure) -> Result<(), Refusal> {
    match number {
        CONFIG_ROUTER => return change.set_routing(structure.number(ENABLE)? != 0),
        ADD_BUFFERS => {
            let [tiny, small, large] = COUNTS.map(|offset| structure.number(offset));
            return change.set_buffers([tiny?, small?, large?]);
        }
        RESET_STATS => change.lnet.stats.reset(),
        _ if structure.number(VALUE)? == 0 => {}
        _ => warn!("numa_range is ignored, as it is always 0"),
    }
    Ok(())
}

fn answer(lnet: &Lnet, number: u8, structure: &mut Structure) -> Result<usize> {
    if lnet.users() == 0 {
        return Err(ENETDOWN);
    }
    match number {
        GET_NI => {
            let (index, interfaces) = (structure.number(NID_INDEX)?, lnet.all_interfaces()?);
            let mut nids = [Nid::LOOPBACK].into_iter().chain(interfaces.iter().map(|it| it.nid()));
            let nid = usize::try_from(index).ok().and_then(|index| nids.nth(index));
            structure.put(NID, &nid.ok_or(ENOENT)?.raw().to_ne_bytes())
        }
        GET_BUFFERS if structure.number(PARTITION)? == 0 => {
            let values = routing::pools(lnet).into_iter().flatten();
            let mut values = values.chain([lnet.is_router().into()]);
            values.try_fold(POOLS, |at, value| structure.put(at, &(value as i32).to_ne_bytes()))
        }
        GET_STATS => {
            // Lustre's counts of messages have 32 bits, and wrap.
            let [in_flight, most, sent, received, routed, dropped, lengths @ ..] = lnet.stats.all();
            let (errors, mut at) = (0, VALUE);
            for count in [in_flight, most, errors, sent, received, routed, dropped] {
                at = structure.put(at, &(count as u32).to_ne_bytes())?;
            }
            at = structure.put(at, lengths.map(u64::to_ne_bytes).as_flattened())?;
            let mut health = [0; HEALTH_COUNTERS];
            health[RESENDS] = lnet.stats.resent.read().0 as u32;
            health[NETWORK_TIMEOUTS] = lnet.stats.timeouts.read().0 as u32;
            structure.put(at, health.map(u32::to_ne_bytes).as_flattened())
        }
        GET_NUMA_RANGE => structure.put(VALUE, &[0; 4]),
        // There is one partition, and no selection policy.
        _ => Err(ENOENT),
    }
}
