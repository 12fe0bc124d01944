// SPDX-License-Identifier: GPL-2.0

//! An established connection. Its device works only while its owner waits for a completion.

use super::transport::{Frame, Transport};
use crate::{Completion, Window, MAX_EXPOSED, MAX_MESSAGE};
use libcfs::{
    payload::{Buffer, Payload},
    prelude::*,
};
use std::collections::{BTreeMap, VecDeque};

/// Where every exposed buffer starts. It is not 0, so that forgetting it shows.
const BASE: u64 = 0x1000_0000;

/// One end of a connection.
pub struct QueuePair {
    transport: Transport,
    exposed: BTreeMap<u32, Buffer>,
    last_key: u32,
    /// The send queue: `None` for a message, or the key to revoke.
    unfinished: VecDeque<Option<u32>>,
}

#[allow(missing_docs)] // The kernel's twin documents the methods.
impl QueuePair {
    pub(super) fn new(transport: Transport) -> Self {
        Self { transport, exposed: BTreeMap::new(), last_key: 0, unfinished: VecDeque::new() }
    }

    pub fn send(&mut self, message: &[u8]) -> Result {
        if !(1..=MAX_MESSAGE).contains(&message.len()) {
            return Err(EMSGSIZE);
        }
        self.transport.push(Frame::Send, message);
        self.unfinished.push_back(None);
        Ok(())
    }

    pub fn write(&mut self, payload: &Payload, mut window: Window) -> Result {
        for chunk in payload.chunks() {
            self.transport.push(Frame::Write(window), chunk.bytes);
            window.address = window.address.wrapping_add(chunk.bytes.len() as u64);
        }
        Ok(())
    }

    pub fn expose(&mut self, buffer: Buffer) -> Result<Window> {
        if !(1..=MAX_EXPOSED).contains(&buffer.len()) {
            return Err(EMSGSIZE);
        }
        self.last_key = self.last_key.wrapping_add(1);
        self.exposed.insert(self.last_key, buffer);
        Ok(Window { key: self.last_key, address: BASE })
    }

    pub fn revoke(&mut self, window: Window) -> Result {
        self.exposed.get(&window.key).ok_or(ENOENT)?;
        self.unfinished.push_back(Some(window.key));
        Ok(())
    }

    pub async fn next_completion(&mut self) -> Result<Completion> {
        if let Some(&Some(key)) = self.unfinished.front() {
            self.unfinished.pop_front();
            return self.exposed.remove(&key).map(Completion::Revoked).ok_or(ENOENT);
        }
        loop {
            match self.transport.next().await? {
                (Frame::Write(window), bytes) => self.place(window, &bytes)?,
                (Frame::Send, message) => {
                    self.transport.push(Frame::Ack, &[]);
                    return Ok(Completion::Received(message));
                }
                (Frame::Ack, _) => {
                    self.unfinished.pop_front();
                    return Ok(Completion::Sent);
                }
                _ => return Err(EIO),
            }
        }
    }

    fn place(&mut self, window: Window, bytes: &[u8]) -> Result {
        let buffer = self.exposed.get_mut(&window.key).ok_or(EACCES)?;
        let offset = window.address.wrapping_sub(BASE) as usize;
        if offset.saturating_add(bytes.len()) > buffer.len() {
            return Err(EACCES);
        }
        buffer.write(offset, bytes)
    }
}
