// SPDX-License-Identifier: GPL-2.0

//! One connection: a task that reads and writes frames until something goes wrong.

use crate::{
    params::Params,
    wire::{Frame, Hello},
};
use core::convert::Infallible;
use libcfs::{
    collections::Deque,
    future::{boxed, first_of, race, yield_now, Either},
    net::Stream,
    param::{self, Handle},
    prelude::*,
    time::within,
};
use lnet::{
    driver::{Connection, Interface, Role, Transmit},
    wire::Header,
};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

/// Messages in a row before other tasks get a turn.
const BATCH: usize = 16;
/// A peer that asks for echoes and reads none of them is broken.
const MAX_OWED_ECHOES: usize = 4096;

struct Session {
    /// First, so that the socket is closed by the time that LNet hears of it.
    stream: Stream,
    connection: Connection,
    params: Handle<Params>,
    owed_echoes: Monitor<Deque<u64>>,
}

/// Puts `stream` to work for the peer that sent `hello`.
pub(crate) fn start(
    interface: &Arc<Interface>,
    stream: Stream,
    hello: &Hello,
    role: Role,
) -> Result {
    let (params, owed_echoes) = (Params::get(), new_monitor!(Deque::new())?);
    let connection = Interface::join(interface, hello.source, hello.incarnation, role)?;
    interface.tasks().spawn(Session { stream, connection, params, owed_echoes }.run())
}

/// Reads one structure of the wire format.
pub(crate) async fn read_layout<T: FromBytes + IntoBytes>(stream: &Stream) -> Result<T> {
    let mut layout = <T as FromZeros>::new_zeroed();
    stream.read_exact(layout.as_mut_bytes()).await?;
    Ok(layout)
}

/// What goes before the payload of a message.
fn prefix_of(header: &Header) -> [u8; 96] {
    let (frame, mut prefix) = (Frame::MESSAGE.encode(), [0; 96]);
    let (start, end) = prefix.split_at_mut(size_of_val(&frame));
    start.copy_from_slice(frame.as_bytes());
    end.copy_from_slice(header.encode().as_bytes());
    prefix
}

impl Session {
    async fn run(self) {
        match race(self.connection.until_obsolete(), first_of(self.receive_all(), self.send_all()))
            .await
        {
            // The peer has closed or restarted, which is its right.
            Either::First(()) | Either::Second(Err(ECONNRESET | EPIPE)) => {}
            Either::Second(Err(error)) => {
                warn!("Closing the connection to {}: {error}", self.connection.peer());
            }
        }
    }

    async fn receive_all(&self) -> Result<Infallible> {
        loop {
            for _ in 0..BATCH {
                let frame = Frame::decode(&read_layout(&self.stream).await?)?;
                self.connection.note_alive();
                if frame.has_message {
                    // On the heap, so that an idle connection is small.
                    boxed(self.receive_message(frame.cookie))?.await?;
                }
            }
            yield_now().await;
        }
    }

    async fn receive_message(&self, cookie: u64) -> Result {
        let patience = self.params.patience();
        let header = Header::decode(&within(patience, read_layout(&self.stream)).await??)?;
        let mut incoming = self.connection.receive(header).await?;
        self.stream
            .read_buffer(incoming.buffer(), patience, || self.connection.note_alive())
            .await?;
        incoming.deliver();
        if cookie == 0 {
            return Ok(());
        }
        self.owed_echoes.update(|owed| match owed.len() {
            MAX_OWED_ECHOES => Err(ENOBUFS),
            _ => owed.push_back(cookie),
        })
    }

    async fn send_all(&self) -> Result<Infallible> {
        let mut patience = Duration::ZERO;
        loop {
            for _ in 0..BATCH {
                let next = race(self.next_no_op(), self.connection.next_message()).await;
                if patience != self.params.patience() {
                    patience = self.params.patience();
                    self.stream.set_patience(patience)?;
                }
                match next {
                    Either::First(frame) => {
                        self.stream.write_all(frame.encode().as_bytes(), false).await?;
                    }
                    Either::Second(message) => self.send_message(message).await?,
                }
            }
            yield_now().await;
        }
    }

    async fn next_no_op(&self) -> Frame {
        let idle_since = now();
        let keepalive = param::sleep_until(|| match self.params.keepalive.seconds() {
            Duration::ZERO => Instant::NEVER,
            interval => idle_since + interval,
        });
        match race(self.owed_echoes.wait_for(Deque::pop_front), keepalive).await {
            Either::First(cookie) => Frame::echo(cookie),
            Either::Second(()) => Frame::KEEPALIVE,
        }
    }

    async fn send_message(&self, message: Transmit) -> Result {
        self.stream.write_all(&prefix_of(message.header()), !message.payload().is_empty()).await?;
        self.stream.write_payload(message.payload()).await?;
        message.sent();
        Ok(())
    }
}
