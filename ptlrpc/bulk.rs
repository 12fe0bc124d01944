// SPDX-License-Identifier: GPL-2.0

//! A server's side of a bulk transfer. The client only offers memory.
//!
//! A transfer that fails gives `EINPROGRESS`, which has the client send its request anew, or
//! `ESTALE` if the client has reconnected and so is sending it again already.

use crate::Incoming;
use libcfs::{
    future::{race, Either},
    payload::Payload,
    prelude::*,
    time::within,
};
use lnet::{wire::Aim, Descriptor, Event, Get, Lnet, Put, Sink};

impl Incoming {
    /// Fetches the `len` bytes that the client offers on `portal`.
    pub async fn fetch_bulk(&self, portal: u32, len: usize) -> Result<Payload> {
        let (from, to, aim) = (Some(self.destination), self.source, self.bulk_aim(portal));
        let transfer = Lnet::get(self.rpc.lnet(), Get { from, to, aim, sink: Sink::Pages(len) });
        match self.finish(transfer).await? {
            Event::Replied(data) if data.len() == len => Ok(data),
            _ => Err(EPROTO),
        }
    }

    /// Sends `payload` to the room that the client offers on `portal`.
    pub async fn send_bulk(&self, portal: u32, payload: Payload) -> Result {
        let (from, to, aim) = (Some(self.destination), self.source, self.bulk_aim(portal));
        match self
            .finish(Lnet::put_with_ack(self.rpc.lnet(), Put { from, to, aim, payload }))
            .await?
        {
            Event::Acked => Ok(()),
            _ => Err(EPROTO),
        }
    }

    fn bulk_aim(&self, portal: u32) -> Aim {
        Aim { portal, match_bits: self.bulk_bits, offset: 0 }
    }

    async fn finish(&self, transfer: Result<Descriptor>) -> Result<Event> {
        let (export, body) = (self.export()?, &self.message.body);
        // Bulk is never resent, so waiting for longer than the client meant to is of no use.
        let limit = seconds(body.timeout.get().clamp(1, self.rpc.obd_params.bulk_timeout.get()));
        let ended = export.until_disconnected(body.connection.get());
        let error = match transfer {
            Ok(transfer) => match within(limit, race(transfer.next_event(), ended)).await {
                Ok(Either::First(Event::SendFailed(error))) | Err(error) => error,
                Ok(Either::First(event)) => return Ok(event),
                Ok(Either::Second(())) => return Err(ESTALE),
            },
            Err(error) => error,
        };
        let (target, opcode, client) = (export.target().name(), self.opcode(), self.source);
        warn!("{target}: Bulk IO of {opcode} with {client} failed, client will retry: {error}");
        event!("bulk.failed opcode={opcode} peer={client} cause={error}");
        Err(EINPROGRESS)
    }
}
