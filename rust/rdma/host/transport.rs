// SPDX-License-Identifier: GPL-2.0

//! What simulated devices say to each other, as frames on a stream.

use crate::Window;
use libcfs::{
    future::{race, Either},
    net::{Ipv4Addr, Stream},
    prelude::*,
};
use std::collections::VecDeque;

/// What the bytes that follow are.
#[derive(Clone, Copy)]
pub(super) enum Frame {
    Request(Ipv4Addr),
    Accept,
    Reject,
    Ready,
    Send,
    Write(Window),
    /// Of one `Send`.
    Ack,
}

/// The kind, the length of what follows, a key and an address.
type Header = [[u8; 8]; 4];

impl Frame {
    fn encode(self, len: usize) -> Header {
        let (kind, key, address) = match self {
            Self::Request(address) => (0, address.to_bits(), 0),
            Self::Accept => (1, 0, 0),
            Self::Reject => (2, 0, 0),
            Self::Ready => (3, 0, 0),
            Self::Send => (4, 0, 0),
            Self::Write(Window { key, address }) => (5, key, address),
            Self::Ack => (6, 0, 0),
        };
        [kind, len as u64, key.into(), address].map(u64::to_le_bytes)
    }

    fn decode(header: Header) -> (Self, usize) {
        let [kind, len, key, address] = header.map(u64::from_le_bytes);
        let frame = match kind {
            0 => Self::Request(Ipv4Addr::from(key as u32)),
            1 => Self::Accept,
            2 => Self::Reject,
            3 => Self::Ready,
            4 => Self::Send,
            5 => Self::Write(Window { key: key as u32, address }),
            _ => Self::Ack,
        };
        (frame, len as usize)
    }
}

pub(super) struct Transport {
    pub(super) stream: Stream,
    unsent: VecDeque<u8>,
    arriving: Arriving,
}

#[derive(Default)]
struct Arriving {
    header: Header,
    body: Option<(Frame, Vec<u8>)>,
    /// Of the body if there is one, or else of the header.
    filled: usize,
}

impl Transport {
    pub(super) fn new(stream: Stream) -> Self {
        Self { stream, unsent: VecDeque::new(), arriving: Arriving::default() }
    }

    pub(super) fn push(&mut self, frame: Frame, body: &[u8]) {
        self.unsent.extend(frame.encode(body.len()).as_flattened());
        self.unsent.extend(body);
    }

    pub(super) async fn flush(&mut self) -> Result {
        flush(&self.stream, &mut self.unsent).await
    }

    /// Waits for a frame, and sends meanwhile. Nothing is lost by giving up the wait.
    pub(super) async fn next(&mut self) -> Result<(Frame, Vec<u8>)> {
        let Self { stream, unsent, arriving } = self;
        match race(flush(stream, unsent), arriving.read(stream)).await {
            Either::First(flushed) => flushed?,
            Either::Second(frame) => return frame,
        }
        arriving.read(stream).await
    }
}

async fn flush(stream: &Stream, unsent: &mut VecDeque<u8>) -> Result {
    while !unsent.is_empty() {
        let count = stream.write(unsent.as_slices().0, false).await?;
        unsent.drain(..count);
    }
    // Idle connections are many, and must stay small.
    unsent.shrink_to(1024);
    Ok(())
}

impl Arriving {
    async fn read(&mut self, stream: &Stream) -> Result<(Frame, Vec<u8>)> {
        loop {
            let part = match &mut self.body {
                Some((_, body)) => &mut body[..],
                None => self.header.as_flattened_mut(),
            };
            while self.filled < part.len() {
                match stream.read(&mut part[self.filled..]).await? {
                    0 => return Err(ECONNRESET),
                    count => self.filled += count,
                }
            }
            self.filled = 0;
            if let Some(whole) = self.body.take() {
                return Ok(whole);
            }
            let (frame, len) = Frame::decode(self.header);
            self.body = Some((frame, Vec::filled(0, len)?));
        }
    }
}
