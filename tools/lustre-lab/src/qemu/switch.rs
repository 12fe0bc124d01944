// SPDX-License-Identifier: GPL-2.0

//! An Ethernet switch for the guests, on unix sockets. No frame reaches the host's network.

use super::{guest::Nic, pace::Pace, pcap::Capture};
use crate::topology::NodeId;
use anyhow::{ensure, Result};
use std::{
    collections::{BTreeMap, BTreeSet},
    io::{BufReader, Read, Write},
    os::unix::net::{UnixListener, UnixStream},
    path::Path,
    sync::{
        mpsc::{self, SyncSender},
        Arc, Mutex, MutexGuard,
    },
    thread,
};
use tempfile::TempDir;

/// Frames that wait for a slow guest. Like a real switch, this one drops the rest.
const QUEUE: usize = 4096;
/// Frames that go to a guest in one system call.
const BATCH: usize = 32;
const MAX_FRAME: usize = 70_000;

type Mac = [u8; 6];

#[derive(Clone, Copy)]
struct Jack {
    node: NodeId,
    wire: usize,
    mac: Mac,
}

#[derive(Default)]
struct Fabric {
    ports: BTreeMap<Mac, (Jack, SyncSender<Vec<u8>>)>,
    isolated: BTreeSet<NodeId>,
    silent: BTreeSet<Mac>,
    capture: Option<Capture>,
    /// The node, and the byte, of which the next run in a frame is damaged.
    damage: Option<(NodeId, u8)>,
}

pub(super) fn mac_of(node: NodeId, index: u8) -> Mac {
    [0x52, 0x54, 0, 0, node as u8, index]
}

fn set_member<T: Ord>(set: &mut BTreeSet<T>, item: T, is_member: bool) {
    if is_member {
        set.insert(item);
    } else {
        set.remove(&item);
    }
}

/// Changes a bit in a run of `byte` in a TCP segment, and makes its checksum fit, as a router with
/// bad memory would. Returns whether there is such a run.
fn flip_bit(frame: &mut [u8], byte: u8) -> bool {
    /// Behind the Ethernet header, an IP header without options, and 16 bytes of TCP's.
    const CHECKSUM: usize = 50;
    let run = frame.windows(64).position(|bytes| bytes == [byte; 64]);
    let Some(start) = run.filter(|&start| start > CHECKSUM) else { return false };
    // The low byte of a word, so the sum changes by as much.
    frame[start | 1] ^= 1;
    let checksum = u16::from_be_bytes([frame[CHECKSUM], frame[CHECKSUM + 1]]);
    let checksum = (u32::from(checksum) + 0xffff + u32::from(byte) - u32::from(byte ^ 1)) % 0xffff;
    frame[CHECKSUM..][..2].copy_from_slice(&(checksum as u16).to_be_bytes());
    true
}

impl Fabric {
    fn works(&self, jack: &Jack) -> bool {
        !self.isolated.contains(&jack.node) && !self.silent.contains(&jack.mac)
    }

    fn forward(&mut self, from: Jack, frame: &mut [u8]) -> Result<()> {
        self.damage.take_if(|&mut (node, byte)| node == from.node && flip_bit(frame, byte));
        let Some(destination) = frame.first_chunk::<6>().filter(|_| self.works(&from)) else {
            return Ok(());
        };
        let is_broadcast = destination[0] & 1 != 0;
        let can_pass = |to: &Jack| {
            (to.wire == from.wire && to.mac != from.mac && (is_broadcast || to.mac == *destination))
                && self.works(to)
        };
        for (_, queue) in self.ports.values().filter(|(to, _)| can_pass(to)) {
            let _ = queue.try_send([&(frame.len() as u32).to_be_bytes(), &*frame].concat());
        }
        self.capture.as_mut().map_or(Ok(()), |capture| capture.add(frame))
    }
}

#[derive(Clone)]
struct Shared(Arc<Mutex<Fabric>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Fabric> {
        self.0.lock().expect("forwarding does not panic")
    }

    /// Serves one NIC, whose frames each follow their length, until its guest goes.
    fn serve(&self, jack: Jack, stream: UnixStream, pace: Arc<Pace>) -> Result<()> {
        let ((queue, frames), mut output) =
            (mpsc::sync_channel::<Vec<u8>>(QUEUE), stream.try_clone()?);
        let output_pace = pace.clone();
        thread::spawn(move || {
            frames.iter().try_for_each(|mut batch| {
                frames.try_iter().take(BATCH).for_each(|frame| batch.extend_from_slice(&frame));
                output_pace.pass(batch.len());
                output.write_all(&batch)
            })
        });
        self.lock().ports.insert(jack.mac, (jack, queue));
        let mut input = BufReader::with_capacity(MAX_FRAME, stream);
        let (mut length, mut frame) = ([0; 4], Vec::new());
        loop {
            input.read_exact(&mut length)?;
            let length = u32::from_be_bytes(length) as usize;
            ensure!(length <= MAX_FRAME, "QEMU sent a frame of {length} bytes");
            frame.resize(length, 0);
            input.read_exact(&mut frame)?;
            pace.pass(length);
            let mut fabric = self.lock();
            if let Err(error) = fabric.forward(jack, &mut frame) {
                eprintln!("lustre-lab: the capture is incomplete: {error}");
                fabric.capture = None;
            }
        }
    }
}

pub(super) struct Switch {
    fabric: Shared,
    sockets: TempDir,
}

impl Switch {
    pub(super) fn new(pcap: Option<&Path>) -> Result<Self> {
        let fabric =
            Fabric { capture: pcap.map(Capture::create).transpose()?, ..Fabric::default() };
        let sockets = tempfile::Builder::new().prefix("lustre-lab-").tempdir()?;
        Ok(Self { fabric: Shared(Arc::new(Mutex::new(fabric))), sockets })
    }

    /// A socket on `wire` for NIC number `index` of `node`. `bandwidth` is in bytes per second.
    pub(super) fn plug(
        &self,
        node: NodeId,
        index: u8,
        wire: usize,
        bandwidth: Option<u64>,
    ) -> Result<Nic> {
        let jack = Jack { node, wire, mac: mac_of(node, index) };
        let socket = self.sockets.path().join(format!("{node}-{index}"));
        // From before a crash, if it is there.
        let _ = std::fs::remove_file(&socket);
        let (listener, fabric) = (UnixListener::bind(&socket)?, self.fabric.clone());
        thread::spawn(move || {
            fabric.serve(jack, listener.accept()?.0, Pace::new(bandwidth).into())
        });
        Ok(Nic { mac: jack.mac, socket, listens: false })
    }

    pub(super) fn set_isolated(&self, node: NodeId, isolated: bool) {
        set_member(&mut self.fabric.lock().isolated, node, isolated);
    }

    pub(super) fn damage_next(&self, node: NodeId, byte: u8) {
        self.fabric.lock().damage = Some((node, byte));
    }

    pub(super) fn set_silent(&self, node: NodeId, index: usize, silent: bool) {
        set_member(&mut self.fabric.lock().silent, mac_of(node, index as u8), silent);
    }
}
