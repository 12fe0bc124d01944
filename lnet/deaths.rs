// SPDX-License-Identifier: GPL-2.0

//! Deaths that a fabric reports or a reboot reveals, and how they reach servers on other nets.
//!
//! A router keeps a log of them. A server reads what is new in it after each router ping, and the
//! router nudges those who have read it before. So a lost message only delays the news.

use crate::{
    layouts,
    route::Report,
    wire::{Aim, Command, Header},
    Event, Get, Lnet, Net, Nid, Put, Sink,
};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use libcfs::{
    collections::{Deque, Map},
    payload::Payload,
    prelude::*,
    time::within,
};
use zerocopy::{little_endian::U64, FromBytes, IntoBytes};

/// The deaths that a router remembers, and that a listener may have outstanding.
const MAX_DEATHS: usize = 1 << 16;
const MAX_READERS: usize = 4096;
/// The most in one message.
const BATCH: usize = 2048;
/// The most for a neighbour with a long queue, which could otherwise pin a batch with each read.
const SMALL_BATCH: usize = 16;
const LONG_QUEUE: usize = 256;

/// The match bits of a read or a nudge on the ping portal, below which a read has its position.
const PREFIX: u64 = 0xc0 << POSITION_BITS;
const POSITION_BITS: u32 = 56;

layouts! {
    /// The start of the answer to a read.
    struct Head {
        /// The router's incarnation, as positions count from its start.
        incarnation: U64,
        next: U64,
    }

    struct Entry {
        nid: U64,
        incarnation: U64,
    }
}

/// A node has died.
#[derive(Clone, Copy)]
pub struct Death {
    /// Which.
    pub nid: Nid,
    /// Which boot of it. It may have come back since.
    pub incarnation: u64,
}

/// How far a router's log has been read.
#[derive(Default)]
pub(crate) struct Cursor(Head);

#[derive(Default)]
struct Log {
    recent: Deque<Death>,
    /// Those that came before.
    forgotten: u64,
    /// Those who have read, and whether each has been nudged since.
    readers: Map<Nid, bool>,
}

pub(crate) struct Deaths {
    log: Mutex<Log>,
    has_listener: AtomicBool,
    unheard: Monitor<Deque<Death>>,
}

impl Deaths {
    pub(crate) fn new() -> Result<Self> {
        let (log, unheard) = (new_mutex!(Log::default())?, new_monitor!(Deque::new())?);
        Ok(Self { log, has_listener: false.into(), unheard })
    }

    fn tell_listener(&self, death: Death) -> Result {
        self.unheard.update(|unheard| {
            (unheard.len() < MAX_DEATHS).then_some(()).ok_or(ENOBUFS)?;
            unheard.push_back(death)
        })
    }
}

pub(crate) fn is_aim(aim: Aim) -> bool {
    aim.portal == 0 && aim.match_bits >> POSITION_BITS == PREFIX >> POSITION_BITS
}

fn aim(position: u64) -> Aim {
    Aim { portal: 0, match_bits: PREFIX | (position % (1 << POSITION_BITS)), offset: 0 }
}

impl Lnet {
    /// From now on, [`Self::next_death`] has the deaths that this node or its routers hear of.
    pub fn listen_for_deaths(&self) {
        if !self.deaths.has_listener.swap(true, Relaxed) {
            let routes = self.routes.lock();
            routes.gateways().filter(|it| it.1.relays_deaths()).for_each(|it| it.1.check_now());
        }
    }

    /// Waits for a death. Each router reports it, so it may come several times.
    pub async fn next_death(&self) -> Death {
        self.deaths.unheard.wait_for(Deque::pop_front).await
    }

    /// Whether a listener hears of the deaths on `net`.
    pub fn hears_of_deaths_on(&self, net: Net) -> bool {
        let is_relayed = || {
            let routes = self.routes.lock();
            let mut to_net = routes.routes().map(|route| &route.spec).filter(|it| it.net == net);
            to_net.any(|it| {
                routes.relays_deaths(it.gateway) && routes.is_single_hop(it) == Some(true)
            })
        };
        net.kind().reports_deaths() && (self.interface_on(net).is_some() || is_relayed())
    }

    /// Without memory for it, the death is left to the timers, as one that is not reported.
    pub(crate) fn note_death(this: &Arc<Self>, death: Death) {
        if this.deaths.has_listener.load(Relaxed) {
            let _ = this.deaths.tell_listener(death);
        }
        if !this.is_router() || death.nid.is_large() {
            return;
        }
        let mut log = this.deaths.log.lock();
        if log.recent.len() == MAX_DEATHS {
            log.recent.pop_front();
            log.forgotten += 1;
        }
        let _ = log.recent.push_back(death);
        let unaware = log.readers.iter().filter(|reader| !reader.1).map(|reader| *reader.0);
        let unaware = unaware.try_vec().unwrap_or_default();
        unaware.iter().for_each(|&reader| _ = log.readers.insert(reader, true));
        drop(log);
        for to in unaware {
            let _ = Self::put(
                this,
                Put { from: None, via: None, to, aim: aim(0), payload: Payload::default() },
                None,
            );
        }
    }

    /// Takes a nudge, or returns the answer to a read.
    pub(crate) fn serve_deaths(&self, header: &Header, via: Option<Nid>) -> Result<Payload> {
        let Command::Get { aim, .. } = header.command else {
            self.report(header.source, Report::HasNews);
            return Ok(Payload::default());
        };
        let mut is_slow = false;
        self.each_peer_ni(via.unwrap_or(header.source), |it| is_slow |= it.queued() >= LONG_QUEUE);
        let batch = if is_slow { SMALL_BATCH } else { BATCH };
        let mut log = self.deaths.log.lock();
        if log.readers.len() < MAX_READERS || log.readers.get(&header.source).is_some() {
            log.readers.insert(header.source, false)?;
        }
        let read =
            (aim.match_bits - PREFIX).saturating_sub(log.forgotten).min(log.recent.len() as u64);
        let entry =
            |it: &Death| Entry { nid: it.nid.raw().into(), incarnation: it.incarnation.into() };
        let entries = log.recent.iter().skip(read as usize).take(batch).map(entry).try_vec()?;
        let next = (log.forgotten + read + entries.len() as u64).into();
        let mut bytes =
            Vec::from_slice(Head { incarnation: self.incarnation.into(), next }.as_bytes())?;
        bytes.extend_from_slice(entries.as_bytes())?;
        Payload::from_bytes(bytes)
    }

    pub(crate) fn wants_deaths_from(&self, gateway: Nid) -> bool {
        let routes = self.routes.lock();
        self.deaths.has_listener.load(Relaxed)
            && routes.is_alive(gateway)
            && routes.relays_deaths(gateway)
    }

    pub(crate) async fn fetch_deaths(
        this: &Arc<Self>,
        gateway: Nid,
        cursor: &mut Cursor,
    ) -> Result {
        let sink = Sink::Bytes(size_of::<Head>() + BATCH * size_of::<Entry>());
        for _ in 0..=MAX_DEATHS / SMALL_BATCH {
            let read = Self::get(
                this,
                Get { from: None, via: None, to: gateway, aim: aim(cursor.0.next.get()), sink },
            )?;
            let limit = this.params.router_ping_timeout.seconds();
            let Event::Replied(answer) = within(limit, read.next_event()).await? else {
                return Err(EIO);
            };
            let answer = answer.contiguous()?;
            let (head, rest) =
                Head::read_from_prefix(answer.as_bytes().ok_or(EPROTO)?).or(Err(EPROTO))?;
            if head.incarnation != cursor.0.incarnation && cursor.0.next != 0 {
                *cursor = Cursor::default();
                continue;
            }
            let entries = <[Entry]>::ref_from_bytes(rest).or(Err(EPROTO))?;
            for Entry { nid, incarnation } in entries {
                let (nid, incarnation) = (Nid::from_raw(nid.get()), incarnation.get());
                this.deaths.tell_listener(Death { nid, incarnation })?;
            }
            cursor.0 = head;
            if entries.len() < SMALL_BATCH {
                break;
            }
        }
        Ok(())
    }
}
