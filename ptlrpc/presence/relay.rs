// SPDX-License-Identifier: GPL-2.0

//! The ping service: a server passes its clients' pings on to the other servers, many at a time.
//!
//! A client is told that a target has heard it only once that target has said so, after the ping
//! was sent. So the service can delay a ping window's renewal, but never stretch it.

use super::TIMEOUT;
use crate::{
    wire::presence::{Ping, MAX_PINGS},
    Incoming, Ptlrpc,
};
use libcfs::{
    collections::Map,
    prelude::*,
    sync::{Permit, Semaphore},
    task::Spawner,
    time::{before, sleep},
};
use lnet::Nid;
use obdclass::Handle;

/// The batches that can be gathered or await their answer at a time.
const MAX_BATCHES: u32 = 4096;
const MAX_GATHERING: Duration = seconds(2);

/// The answer to the pings that went to one server together, once it has come.
type Answer = Monitor<Option<Vec<u8>>>;

struct Batch {
    pings: Vec<Ping>,
    answer: Arc<Answer>,
}

pub(super) struct Relay {
    rpc: Arc<Ptlrpc>,
    tasks: Spawner,
    /// By server, and by how many full batches there are before each.
    gathering: Mutex<Map<(u64, usize), Batch>>,
    places: Semaphore,
}

impl Relay {
    pub(super) fn new(rpc: Arc<Ptlrpc>, tasks: Spawner) -> Result<Arc<Self>> {
        let (gathering, places) = (new_mutex!(Map::new())?, Semaphore::new(MAX_BATCHES)?);
        new_arc(Self { rpc, tasks, gathering, places })
    }

    /// For each ping, 1 if its target has heard it. Only a client's pings are passed on.
    pub(super) async fn answer(
        this: &Arc<Self>,
        request: &Incoming,
        pings: &[Ping],
    ) -> Result<Vec<u8>> {
        let timeout = seconds(request.message.body.timeout.get());
        let gathering =
            (this.rpc.obd_params.ping_interval() / 10).min(timeout / 4).min(MAX_GATHERING);
        let (mut heard, mut passed_on) = (Vec::filled(0, pings.len())?, Vec::new());
        for (index, ping) in pings.iter().enumerate() {
            heard[index] = u8::from(this.hear(ping));
            let is_elsewhere = !this.rpc.lnet().is_own(Nid::from_raw(ping.server.get()));
            if heard[index] == 0 && is_elsewhere && request.export().is_ok() {
                passed_on.push((index, Self::pass_on(this, ping, gathering)?))?;
            }
        }
        let deadline = request.arrived + (timeout / 2).min(gathering + seconds(TIMEOUT));
        for (index, (answer, place)) in passed_on {
            let said = answer.wait_for(|answer| Some(answer.as_ref()?.get(place) == Some(&1)));
            heard[index] = u8::from(request.while_parked(before(deadline, said)).await == Ok(true));
        }
        Ok(heard)
    }

    fn hear(&self, ping: &Ping) -> bool {
        self.rpc.exports.get(Handle(ping.export.get())).is_some_and(|export| {
            let session = export.session.lock();
            export.target.hear(&session);
            session.is_on(ping.connection.get())
        })
    }

    /// Returns where the answer will be.
    fn pass_on(this: &Arc<Self>, ping: &Ping, gathering: Duration) -> Result<(Arc<Answer>, usize)> {
        let mut batches = this.gathering.lock();
        let has_room =
            |key: &_| batches.get(key).is_none_or(|it: &Batch| it.pings.len() < MAX_PINGS);
        let key = (0..).map(|number| (ping.server.get(), number)).find(has_room).ok_or(EBUSY)?;
        if batches.get(&key).is_none() {
            let place = this.places.try_acquire().ok_or(EBUSY)?;
            batches
                .insert(key, Batch { pings: Vec::new(), answer: new_arc(new_monitor!(None)?)? })?;
            let started = this.tasks.spawn(Self::send(this.clone(), key, gathering, place));
            started.inspect_err(|_| drop(batches.remove(&key)))?;
        }
        let batch = batches.get_mut(&key).ok_or(ENOENT)?;
        batch.pings.push(*ping)?;
        Ok((batch.answer.clone(), batch.pings.len() - 1))
    }

    async fn send(this: Arc<Self>, key: (u64, usize), gathering: Duration, _place: Permit) {
        sleep(gathering).await;
        let Some(batch) = this.gathering.lock().remove(&key) else { return };
        let heard = this.rpc.send_pings(&batch.pings, false, TIMEOUT).await.unwrap_or_default();
        batch.answer.update(|answer| *answer = Some(heard));
    }
}
