// SPDX-License-Identifier: GPL-2.0

//! Reading ahead on a socket, so that several small messages take one call of the network stack.

use core::ops::Range;
use libcfs::{net::Stream, payload::Buffer, prelude::*};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

/// The room doubles whenever a read has filled it, so that of a quiet connection stays small.
const ROOM: Range<usize> = 256..8192;

pub(crate) struct Reader<'a> {
    stream: &'a Stream,
    room: Vec<u8>,
    /// The bytes in `room` that have not been taken.
    unread: Range<usize>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(stream: &'a Stream) -> Result<Self> {
        Ok(Self { stream, room: Vec::filled(0, ROOM.start)?, unread: 0..0 })
    }

    /// Reads one structure of the wire format. The end of the stream is `ECONNRESET`.
    pub(crate) async fn layout<T: FromBytes + IntoBytes>(&mut self) -> Result<T> {
        while self.unread.len() < size_of::<T>() {
            self.read_more().await?;
        }
        let mut layout = <T as FromZeros>::new_zeroed();
        layout.as_mut_bytes().copy_from_slice(self.take(size_of::<T>()));
        Ok(layout)
    }

    /// Fills `buffer`, as [`Stream::read_buffer`] does.
    pub(crate) async fn fill(
        &mut self,
        buffer: &mut Buffer,
        patience: Duration,
        progress: impl Fn(),
    ) -> Result {
        if buffer.len() > self.unread.len() && self.unread.end == self.room.len() {
            self.grow();
        }
        let (bytes, stream) = (self.unread.len().min(buffer.len()), self.stream);
        buffer.write(0, self.take(bytes))?;
        stream.read_buffer(buffer, bytes, patience, progress).await
    }

    /// Reads past `len` bytes, as [`Stream::discard`] does.
    pub(crate) async fn discard(
        &mut self,
        len: usize,
        patience: Duration,
        progress: impl Fn(),
    ) -> Result {
        let taken = self.take(self.unread.len().min(len)).len();
        self.stream.discard(len - taken, patience, progress).await
    }

    fn take(&mut self, len: usize) -> &[u8] {
        self.unread.start += len;
        &self.room[self.unread.start - len..self.unread.start]
    }

    fn grow(&mut self) {
        // Without memory, it only takes more calls.
        let _ = self.room.resize((2 * self.room.len()).min(ROOM.end), 0);
    }

    async fn read_more(&mut self) -> Result {
        if self.unread.end == self.room.len() {
            self.grow();
        }
        self.room.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        match self.stream.read(&mut self.room[self.unread.end..]).await? {
            0 => return Err(ECONNRESET),
            count => self.unread.end += count,
        }
        Ok(())
    }
}
