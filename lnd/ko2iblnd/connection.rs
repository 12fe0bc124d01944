// SPDX-License-Identifier: GPL-2.0

//! One connection: a task that feeds its [`Channel`] until something goes wrong.

use crate::{
    channel::{Arrival, Channel},
    credits::Credits,
    params::Params,
    sender::{Purpose, Sender},
    wire::{Body, End},
};
use core::{convert::Infallible, future::pending, pin::pin};
use libcfs::{
    future::{race, yield_now, Either::*},
    param,
    prelude::*,
};
use lnet::{
    driver::{Connection, Incoming, Interface, Role},
    wire::Header,
};
use rdma::QueuePair;

/// Events in a row before other tasks get a turn.
const BATCH: usize = 32;

pub(crate) fn local_end(interface: &Interface) -> End {
    End { nid: interface.nid(), incarnation: interface.incarnation() }
}

/// Puts `queue_pair` to work for `peer`, with `depth` credits each way.
pub(crate) fn start(
    interface: &Arc<Interface>,
    queue_pair: QueuePair,
    peer: End,
    depth: u16,
) -> Result {
    let params = Params::get();
    let credits = Credits::new(depth, params.high_water(depth));
    let sender = Sender::new(queue_pair, credits, local_end(interface), peer);
    let connection = Interface::join(interface, peer.nid, peer.incarnation, Role::Both)?;
    interface.tasks().spawn(async move {
        let mut channel = Channel::new(sender, &connection);
        match race(connection.until_obsolete(), serve(&mut channel, &connection, &params)).await {
            // The peer has closed or restarted, which is its right.
            First(()) | Second(Err(ECONNRESET)) => {}
            Second(Err(error)) => warn!("Closing the connection to {}: {error}", peer.nid),
        };
    })
}

async fn find_room(connection: &Connection, header: Option<Header>) -> Result<Incoming> {
    match header {
        Some(header) => connection.receive(header).await,
        None => pending().await,
    }
}

async fn serve(
    channel: &mut Channel<'_>,
    connection: &Connection,
    params: &Params,
) -> Result<Infallible> {
    // These two outlive each turn, so that they keep their places in LNet's queues. Completions go
    // on meanwhile: they are what frees the router buffer that `room` may be waiting for.
    let mut outgoing = pin!(connection.next_message());
    let mut room = pin!(find_room(connection, None));
    let mut admitting: Option<Arrival> = None;
    loop {
        for _ in 0..BATCH {
            if admitting.is_none() {
                let (header, arrival) = channel.next_arrival().unzip();
                admitting = arrival;
                room.set(find_room(connection, header));
            }
            let deadline = |since: Option<Instant>| {
                since.map_or(Instant::NEVER, |since| since + params.patience())
            };
            let since = channel.waiting_since();
            if now() >= deadline(since) {
                return Err(ETIMEDOUT);
            }
            let no_op = channel.sender.no_op();
            let alarm =
                param::sleep_until(|| deadline(since).min(no_op.due(params.keepalive.seconds())));
            let device = race(alarm, channel.sender.queue_pair.next_completion());
            // LNet comes first, as a message of its own would make a no-op needless.
            match race(race(room.as_mut(), outgoing.as_mut()), device).await {
                First(First(incoming)) => {
                    channel.admit(incoming?, admitting.take().ok_or(EIO)?)?;
                }
                First(Second(message)) => {
                    outgoing.set(connection.next_message());
                    channel.transmit(message)?;
                }
                Second(First(())) if now() >= no_op.due(params.keepalive.seconds()) => {
                    channel.sender.send(Body::NoOp, Purpose::NoOp)?;
                }
                Second(First(())) => {}
                Second(Second(completion)) => channel.complete(completion?)?,
            }
        }
        yield_now().await;
    }
}
