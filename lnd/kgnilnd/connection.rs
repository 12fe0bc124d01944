// SPDX-License-Identifier: GPL-2.0

//! Connections: how they are made, kept alive, suspended and timed out.

use crate::{
    fabric::{Channel, Door, Fabric},
    params::keepalive_for,
    wire::{Frame, Hello},
    Gni,
};
use core::convert::Infallible;
use libcfs::{
    future::{boxed, first_of, race, yield_now, Either},
    payload::Payload,
    prelude::*,
    sync::Semaphore,
    time::{sleep, within},
};
use lnet::{
    driver::{Connection, Interface, Role, Transmit},
    wire::Header,
    Nid,
};

/// Messages in a row before other tasks get a turn.
const BATCH: usize = 16;
/// Channels that have not said hello yet. More wait in the fabric.
const MAX_HANDSHAKES: u32 = 1024;
const PAUSE_AFTER_ERROR: Duration = seconds(1);

pub(crate) async fn dial(
    gni: &Arc<Gni>,
    interface: &Arc<Interface>,
    fabric: Fabric,
    peer: Nid,
) -> Result {
    if gni.health.is_quiesced() {
        return Err(ENETDOWN);
    }
    if gni.health.is_down(peer.address()) {
        return Err(EHOSTUNREACH);
    }
    let attempt =
        async { greet(gni, interface, fabric.connect(peer.address()).await?, peer).await };
    within(gni.params.timeout.seconds(), attempt).await?
}

pub(crate) fn accept_all(gni: &Arc<Gni>, interface: &Arc<Interface>, door: Door) -> Result {
    let (gni, owner, handshakes) =
        (gni.clone(), interface.clone(), Semaphore::new(MAX_HANDSHAKES)?);
    interface.tasks().spawn(async move {
        loop {
            let permit = handshakes.acquire().await;
            let (gni, interface) = (gni.clone(), owner.clone());
            match door.accept().await {
                Ok(Some((channel, node))) => {
                    // If this fails, the other end sees its channel close.
                    let _ = owner.tasks().spawn(async move {
                        let (_permit, peer) = (permit, Nid::new(interface.nid().net(), node));
                        let greeting = within(
                            gni.params.timeout.seconds(),
                            greet(&gni, &interface, channel, peer),
                        );
                        if let Ok(Err(EPROTO)) = greeting.await {
                            error!(
                                "Refusing a connection from {peer}: its hello is not of this net"
                            );
                        }
                    });
                }
                Ok(None) => error!("Refusing a connection from outside the fabric"),
                Err(_) => sleep(PAUSE_AFTER_ERROR).await,
            }
            yield_now().await;
        }
    })
}

/// Both ends do the same. If both have dialled at once, they get two connections and use both.
async fn greet(gni: &Arc<Gni>, interface: &Arc<Interface>, channel: Channel, peer: Nid) -> Result {
    let (own, timeout) = (interface.nid(), gni.params.timeout.get());
    gni.health.until_running().await;
    channel
        .send(&Hello::new(own, peer, interface.incarnation(), timeout), &Payload::default())
        .await?;
    let theirs: Hello = channel.receive_head().await?;
    theirs.check(peer, own)?;

    gni.health.mark_up(peer.address());
    let connection = Interface::join(interface, peer, theirs.incarnation.get(), Role::Both)?;
    let session = Session {
        channel,
        connection,
        gni: gni.clone(),
        timeout: timeout.max(theirs.timeout.get()),
    };
    interface.tasks().spawn(session.run(interface.clone()))?;
    if gni.params.fast_reconn.is_on() {
        interface.declare_alive(peer);
    }
    Ok(())
}

struct Session {
    channel: Channel,
    connection: Connection,
    gni: Arc<Gni>,
    timeout: u32,
}

impl Session {
    async fn run(self, interface: Arc<Interface>) {
        let outcome =
            race(self.connection.until_obsolete(), first_of(self.receive_all(), self.send_all()))
                .await;
        let (gni, peer) = (self.gni.clone(), self.connection.peer());
        drop(self);
        match outcome {
            // In a quiesce all connections time out, which says nothing about any peer.
            Either::Second(Err(ETIMEDOUT)) if gni.health.is_quiesced() => {}
            Either::Second(Err(ETIMEDOUT)) => {
                warn!("Closing the connection to {peer}: nothing has come from it for too long");
                if interface.is_gateway(peer) {
                    gni.reconnect_to_routers(&interface);
                } else if gni.params.to_reconn_disable.is_on() {
                    gni.health.mark_down(peer.address());
                }
            }
            Either::First(()) | Either::Second(Err(ECONNRESET | EPIPE)) => {}
            Either::Second(Err(error)) => warn!("Closing the connection to {peer}: {error}"),
        }
    }

    async fn receive_all(&self) -> Result<Infallible> {
        let patience = seconds(self.timeout);
        loop {
            for _ in 0..BATCH {
                let reception = {
                    let frame: Frame = within(patience, self.channel.receive_head()).await??;
                    self.connection.note_alive();
                    let Some(header) = frame.decode()? else { continue };
                    // On the heap, so that an idle connection is small.
                    boxed(self.receive_message(header))?
                };
                reception.await?;
            }
            yield_now().await;
        }
    }

    async fn receive_message(&self, header: Header) -> Result {
        let mut incoming = self.connection.receive(header).await?;
        let progress = || self.connection.note_alive();
        let (len, patience) = (header.payload_len as usize, seconds(self.timeout));
        match incoming.is_wanted() {
            true => self.channel.receive_payload(incoming.buffer(), patience, progress).await?,
            false => self.channel.discard_payload(len, patience, progress).await?,
        }
        incoming.deliver();
        Ok(())
    }

    async fn send_all(&self) -> Result<Infallible> {
        let (keepalive, nothing) = (seconds(keepalive_for(self.timeout)), Payload::default());
        loop {
            for _ in 0..BATCH {
                let message = within(keepalive, self.connection.next_message()).await.ok();
                self.gni.health.until_running().await;
                let frame = Frame::new(message.as_ref().map(Transmit::header));
                self.channel
                    .send(&frame, message.as_ref().map_or(&nothing, Transmit::payload))
                    .await?;
                message.into_iter().for_each(Transmit::sent);
            }
            yield_now().await;
        }
    }
}
