// SPDX-License-Identifier: GPL-2.0

//! One connection: a task that feeds its [`Channel`] until something goes wrong.

use crate::{
    channel::{Arrival, Channel},
    credits::Credits,
    params::Params,
    sender::{Purpose, Sender},
    wire::{Body, End},
};
use core::{
    convert::Infallible,
    future::{poll_fn, Future},
    pin::{pin, Pin},
    task::Poll,
};
use libcfs::{
    future::{race, yield_now, Either::*},
    param,
    prelude::*,
    time::sleep_until,
};
use lnet::driver::{Connection, Interface, Role};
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

/// Never completes if there is no future.
fn if_any<F: Future>(mut future: Pin<&mut Option<F>>) -> impl Future<Output = F::Output> + '_ {
    poll_fn(move |context| {
        future.as_mut().as_pin_mut().map_or(Poll::Pending, |it| it.poll(context))
    })
}

async fn serve(
    channel: &mut Channel<'_>,
    connection: &Connection,
    params: &Params,
) -> Result<Infallible> {
    // These outlive each turn, so that they keep their places in LNet's queues. Completions go
    // on meanwhile: they are what frees the router buffer that `room` may be waiting for.
    let mut outgoing = pin!(connection.next_message());
    let mut room = pin!(None);
    let mut written = pin!(param::until_written());
    let mut admitting: Option<Arrival> = None;
    loop {
        for _ in 0..BATCH {
            if admitting.is_none() {
                if let Some((header, arrival)) = channel.next_arrival() {
                    admitting = Some(arrival);
                    room.set(Some(connection.receive(header)));
                }
            }
            let deadline = channel.waiting_since() + params.patience();
            if now() >= deadline {
                return Err(ETIMEDOUT);
            }
            let no_op = channel.sender.no_op();
            let due = deadline.min(no_op.due(params.keepalive.seconds()));
            let alarm = race(sleep_until(due), written.as_mut());
            let device = race(alarm, channel.sender.queue_pair.next_completion());
            // LNet comes first, as a message of its own would make a no-op needless.
            match race(race(if_any(room.as_mut()), outgoing.as_mut()), device).await {
                First(First(incoming)) => {
                    room.set(None);
                    channel.admit(incoming?, admitting.take().ok_or(EIO)?)?;
                }
                First(Second(message)) => {
                    outgoing.set(connection.next_message());
                    channel.transmit(message)?;
                }
                Second(First(First(()))) if now() >= no_op.due(params.keepalive.seconds()) => {
                    channel.sender.send(Body::NoOp, Purpose::NoOp)?;
                }
                Second(First(First(()))) => {}
                Second(First(Second(()))) => written.set(param::until_written()),
                Second(Second(completion)) => channel.complete(completion?)?,
            }
        }
        yield_now().await;
    }
}
