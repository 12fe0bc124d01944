// SPDX-License-Identifier: GPL-2.0

//! TCP sockets and network interfaces.

use crate::{
    payload::{Buffer, Payload, PAGE_SIZE},
    prelude::*,
    time::before,
};

pub use crate::platform::net::{interfaces, Listener, Stream};
pub use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};

/// An address of a network interface that is up. Loopback and link-local addresses are left out.
pub struct Interface {
    /// The interface's name, such as `eth0`, or the address's own label, such as `eth0:1`.
    pub name: Text,
    /// The address.
    pub address: IpAddr,
    /// The length of its subnet's prefix.
    pub prefix_len: u8,
    /// Whether the link works, as far as the device can tell.
    pub has_carrier: bool,
}

impl Interface {
    /// The address, unless it is one of IPv6.
    pub fn ipv4(&self) -> Option<Ipv4Addr> {
        match self.address {
            IpAddr::V4(address) => Some(address),
            IpAddr::V6(_) => None,
        }
    }
}

/// Completes once any interface may have changed after this call.
pub fn until_interfaces_change() -> impl core::future::Future<Output = ()> {
    crate::globals::until_announced(|globals| &globals.device_changes)
}

pub(crate) fn announce_interface_change() {
    crate::globals::announce(|globals| &globals.device_changes);
}

/// Only root can send from these, which is all the proof of identity that LNet has.
pub const PRIVILEGED_PORTS: core::ops::RangeInclusive<u16> = 512..=1023;

impl Stream {
    /// Connects from a free privileged port of `local`.
    pub async fn connect_privileged(local: IpAddr, remote: SocketAddr) -> Result<Self> {
        for port in PRIVILEGED_PORTS.rev() {
            match Self::connect(SocketAddr::new(local, port), remote).await {
                Err(EADDRINUSE | EADDRNOTAVAIL) => {}
                outcome => return outcome,
            }
        }
        Err(EADDRINUSE)
    }

    /// Whether only root can have sent from `address`.
    pub fn is_privileged(address: SocketAddr) -> bool {
        address.port() <= *PRIVILEGED_PORTS.end()
    }

    /// Fills `buffer`. The end of the stream is `ECONNRESET`.
    pub async fn read_exact(&self, mut buffer: &mut [u8]) -> Result {
        while !buffer.is_empty() {
            match self.read(buffer).await? {
                0 => return Err(ECONNRESET),
                count => buffer = &mut buffer[count..],
            }
        }
        Ok(())
    }

    /// Fills `buffer` from `offset` on, unless some page of it takes longer than `patience`.
    pub async fn read_buffer(
        &self,
        buffer: &mut Buffer,
        mut offset: usize,
        patience: Duration,
        progress: impl Fn(),
    ) -> Result {
        while offset < buffer.len() {
            let (goal, deadline) = (offset + buffer.chunk_mut(offset)?.len(), now() + patience);
            while offset < goal {
                match before(deadline, self.read_part(buffer, offset)).await?? {
                    0 => return Err(ECONNRESET),
                    count => offset += count,
                }
            }
            progress();
        }
        Ok(())
    }

    /// As [`Self::read_buffer`], for `len` bytes that nobody wants. They take one page of memory.
    pub async fn discard(&self, mut len: usize, patience: Duration, progress: impl Fn()) -> Result {
        let mut room = Buffer::pages(len.min(PAGE_SIZE))?;
        while len > 0 {
            let offset = room.len().saturating_sub(len);
            self.read_buffer(&mut room, offset, patience, &progress).await?;
            len -= room.len() - offset;
        }
        Ok(())
    }

    /// Sends all of `bytes`. With `more`, they may wait for what follows to fill a segment.
    pub async fn write_all(&self, mut bytes: &[u8], more: bool) -> Result {
        while !bytes.is_empty() {
            bytes = &bytes[self.write(bytes, more).await?..];
        }
        Ok(())
    }

    /// Sends all of `payload`. Its pages go to the network stack by reference.
    pub async fn write_payload(&self, payload: &Payload) -> Result {
        let mut sent = 0;
        while sent < payload.len() {
            sent += self.write_part(payload, sent).await?;
        }
        Ok(())
    }
}
