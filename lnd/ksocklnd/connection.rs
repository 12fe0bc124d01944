// SPDX-License-Identifier: GPL-2.0

//! One connection: a task that reads and writes frames until something goes wrong.

use crate::{
    params::Params,
    reader::Reader,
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
    wire::{Header, RawLargeHeader},
};
use zerocopy::IntoBytes;

/// Messages in a row before other tasks get a turn.
const BATCH: usize = 16;
/// A payload up to this long is copied, so that it can share a call with other messages.
const SMALL_PAYLOAD: usize = 2048;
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

fn is_small(message: &Transmit) -> bool {
    message.payload().len() <= SMALL_PAYLOAD
}

/// All of `messages`, but for a payload that is not small. Only the last can have one.
fn pack(messages: &[Transmit], has_large_nids: bool) -> Result<Vec<u8>> {
    let frame = Frame::MESSAGE.encode();
    let copied = messages.iter().filter(|it| is_small(it)).map(|it| it.payload().len());
    let prefixes = messages.len() * (size_of_val(&frame) + size_of::<RawLargeHeader>());
    let mut bytes = Vec::with_capacity(prefixes + copied.sum::<usize>())?;
    for message in messages {
        bytes.extend_from_slice(frame.as_bytes())?;
        match has_large_nids {
            true => bytes.extend_from_slice(message.header().encode_large().as_bytes())?,
            false => bytes.extend_from_slice(message.header().encode().as_bytes())?,
        }
        if is_small(message) {
            message.payload().chunks().try_for_each(|it| bytes.extend_from_slice(it.bytes))?;
        }
    }
    Ok(bytes)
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
        let mut reader = Reader::new(&self.stream)?;
        loop {
            for _ in 0..BATCH {
                let frame = Frame::decode(&reader.layout().await?)?;
                self.connection.note_alive();
                if frame.has_message {
                    // On the heap, so that an idle connection is small.
                    boxed(self.receive_message(&mut reader, frame.cookie))?.await?;
                }
            }
            yield_now().await;
        }
    }

    async fn receive_message(&self, reader: &mut Reader<'_>, cookie: u64) -> Result {
        let patience = self.params.patience();
        let header = match self.connection.peer().is_large() {
            true => Header::decode_large(&within(patience, reader.layout()).await??)?,
            false => Header::decode(&within(patience, reader.layout()).await??)?,
        };
        let mut incoming = self.connection.receive(header).await?;
        let progress = || self.connection.note_alive();
        match incoming.is_wanted() {
            true => reader.fill(incoming.buffer(), patience, progress).await?,
            false => reader.discard(header.payload_len as usize, patience, progress).await?,
        }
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
                    Either::Second(message) => self.send_with_followers(message).await?,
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

    /// The messages that are ready behind `first` go with it, and so can share its segments.
    async fn send_with_followers(&self, first: Transmit) -> Result {
        let follower = |last: &Transmit| is_small(last).then(|| self.connection.ready_message())?;
        let (mut messages, mut next) = (Vec::new(), Some(first));
        while let Some(message) = next {
            next = Some(&message).filter(|_| messages.len() + 1 < BATCH).and_then(follower);
            messages.push(message)?;
        }
        let large = messages.last().filter(|it| !is_small(it));
        let has_large_nids = self.connection.peer().is_large();
        self.stream.write_all(&pack(&messages, has_large_nids)?, large.is_some()).await?;
        if let Some(message) = large {
            self.stream.write_payload(message.payload()).await?;
        }
        messages.into_iter().for_each(Transmit::sent);
        Ok(())
    }
}
