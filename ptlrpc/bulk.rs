// SPDX-License-Identifier: GPL-2.0

//! A server's side of a bulk transfer. The client only offers memory.
//!
//! A transfer that fails gives `EINPROGRESS`, which has the client send its request anew, or
//! `ESTALE` if the client has reconnected and so is sending it again already.

use crate::{exchange::Failover, Incoming};
use libcfs::{
    future::{first_of, race, Either},
    payload::Payload,
    prelude::*,
    time::within,
};
use lnet::{wire::Aim, Descriptor, Event, Get, Lnet, Nid, Put, Sink};

/// Starts a transfer, through a given router if it can.
type Start<'a> = &'a (dyn Fn(Option<Nid>) -> Result<Descriptor> + Sync);

impl Incoming {
    /// Fetches the `len` bytes that the client offers on `portal`.
    pub async fn fetch_bulk(&self, portal: u32, len: usize) -> Result<Payload> {
        let (from, to, aim) = (Some(self.destination), self.source, self.bulk_aim(portal));
        let sink = Sink::Pages(len);
        match self
            .transfer(&|via| Lnet::get(self.rpc.lnet(), Get { from, via, to, aim, sink }))
            .await?
        {
            Event::Replied(data) if data.len() == len => Ok(data),
            _ => Err(EPROTO),
        }
    }

    /// Sends `payload` to the room that the client offers on `portal`.
    pub async fn send_bulk(&self, portal: u32, payload: Payload) -> Result {
        let (from, to, aim) = (Some(self.destination), self.source, self.bulk_aim(portal));
        let put = |via| Put { from, via, to, aim, payload: payload.clone() };
        match self.transfer(&|via| Lnet::put_with_ack(self.rpc.lnet(), put(via))).await? {
            Event::Acked => Ok(()),
            _ => Err(EPROTO),
        }
    }

    fn bulk_aim(&self, portal: u32) -> Aim {
        Aim { portal, match_bits: self.bulk_bits, offset: 0 }
    }

    /// Starts the transfer through the request's router, and again whenever its route fails. Our
    /// clients offer the same bytes each time, and only for this attempt at the request.
    async fn until_moved(&self, start: Start<'_>, failover: Failover) -> Result<Event> {
        let mut via = self.via;
        loop {
            let transfer = start(via.take())?;
            match race(transfer.next_event(), failover.until_due(self.rpc.lnet(), transfer.way()))
                .await
            {
                Either::First(Event::SendFailed(error)) => return Err(error),
                Either::First(event) => return Ok(event),
                Either::Second(()) => {}
            }
        }
    }

    async fn transfer(&self, start: Start<'_>) -> Result<Event> {
        let (export, body) = (self.export()?, &self.message.body);
        // Waiting for longer than the client meant to is of no use.
        let limit = seconds(body.timeout.get().clamp(1, self.rpc.obd_params.bulk_timeout.get()));
        let failover = Failover::towards(&export.session.lock().link.agreed);
        let ended = async {
            export.until_disconnected(body.connection.get()).await;
            Err(ESTALE)
        };
        let error = match within(limit, first_of(self.until_moved(start, failover), ended)).await {
            Ok(outcome @ (Ok(_) | Err(ESTALE))) => return outcome,
            Ok(Err(error)) | Err(error) => error,
        };
        let (target, opcode, client) = (export.target().name(), self.opcode(), self.source);
        warn!("{target}: Bulk IO of {opcode} with {client} failed, client will retry: {error}");
        event!("bulk.failed opcode={opcode} peer={client} cause={error}");
        Err(EINPROGRESS)
    }
}
