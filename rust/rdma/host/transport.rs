// SPDX-License-Identifier: GPL-2.0

//! What simulated devices say to each other, as frames on a stream.

use crate::Window;
use libcfs::{
    net::{Ipv4Addr, Stream},
    prelude::*,
};
use std::{
    collections::VecDeque,
    future::{poll_fn, Future},
    task::Poll,
};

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
    header_len: usize,
    body: Vec<u8>,
}

fn pending_if_blocked<T>(result: Result<T>) -> Poll<Result<T>> {
    match result {
        Err(EAGAIN) => Poll::Pending,
        result => Poll::Ready(result),
    }
}

impl Transport {
    pub(super) fn new(stream: Stream) -> Self {
        Self { stream, unsent: VecDeque::new(), arriving: Arriving::default() }
    }

    /// Sends a frame, or queues it. A failure of the stream shows at the next wait.
    pub(super) fn push(&mut self, frame: Frame, body: &[u8]) {
        let header = frame.encode(body.len());
        let is_write = matches!(frame, Frame::Write(_));
        for (bytes, more) in [(header.as_flattened(), !body.is_empty()), (body, is_write)] {
            let sent = match self.unsent.is_empty() && !bytes.is_empty() {
                true => self.stream.try_write(bytes, more).unwrap_or(0),
                false => 0,
            };
            if sent < bytes.len() {
                self.unsent.extend(&bytes[sent..]);
            }
        }
    }

    pub(super) async fn flush(&mut self) -> Result {
        poll_fn(|_| pending_if_blocked(self.try_flush())).await
    }

    /// Waits for a frame, and sends meanwhile. Nothing is lost by giving up the wait.
    pub(super) fn next(&mut self) -> impl Future<Output = Result<(Frame, Vec<u8>)>> + '_ {
        poll_fn(|_| match self.try_flush() {
            Ok(()) | Err(EAGAIN) => pending_if_blocked(self.try_next()),
            Err(error) => Poll::Ready(Err(error)),
        })
    }

    fn try_flush(&mut self) -> Result {
        while !self.unsent.is_empty() {
            let count = self.stream.try_write(self.unsent.as_slices().0, false)?;
            self.unsent.drain(..count);
            if self.unsent.is_empty() {
                // Idle connections are many, and must stay small.
                self.unsent = VecDeque::new();
            }
        }
        Ok(())
    }

    fn try_next(&mut self) -> Result<(Frame, Vec<u8>)> {
        let mut whole = None;
        loop {
            if self.stream.try_read(|bytes| self.arriving.take(bytes, &mut whole))? == 0 {
                return Err(ECONNRESET);
            }
            if let Some(whole) = whole {
                return Ok(whole);
            }
        }
    }
}

impl Arriving {
    /// Takes `bytes` up to the end of a frame, which goes to `whole`. Returns how many that is.
    fn take(&mut self, bytes: &[u8], whole: &mut Option<(Frame, Vec<u8>)>) -> usize {
        let missing = &mut self.header.as_flattened_mut()[self.header_len..];
        let (head, rest) = bytes.split_at(missing.len().min(bytes.len()));
        missing[..head.len()].copy_from_slice(head);
        self.header_len += head.len();
        if self.header_len < size_of::<Header>() {
            return head.len();
        }
        let (frame, len) = Frame::decode(self.header);
        let body = &rest[..rest.len().min(len - self.body.len())];
        self.body.extend_from_slice(body).expect("the host has memory");
        if self.body.len() == len {
            self.header_len = 0;
            *whole = Some((frame, std::mem::take(&mut self.body)));
        }
        head.len() + body.len()
    }
}
