// SPDX-License-Identifier: GPL-2.0

//! The fabric: numbered nodes, and reliable channels between them. This is all that a port to
//! hardware would have to replace.
//!
//! The software fabric is one IPv4 subnet on an Ethernet device. A node's number is the host part
//! of its address, and a channel is a TCP connection from a privileged port.

use libcfs::{
    net::{Interface, Ipv4Addr, Listener, SocketAddr, Stream},
    payload::{Buffer, Payload},
    prelude::*,
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const BACKLOG: u32 = 4096;

#[derive(Clone, Copy)]
pub(crate) struct Fabric {
    address: u32,
    netmask: u32,
    port: u16,
}

impl Fabric {
    pub(crate) fn on(device: &Interface, port: u16) -> Result<Self> {
        let address = device.ipv4().ok_or(EINVAL)?.to_bits();
        let netmask = !u32::MAX.checked_shr(device.prefix_len.into()).unwrap_or(0);
        Ok(Self { address, netmask, port })
    }

    pub(crate) fn own_node(self) -> u32 {
        self.address & !self.netmask
    }

    pub(crate) fn listen(self) -> Result<Door> {
        Ok(Door {
            fabric: self,
            listener: Listener::bind((Ipv4Addr::from(self.address), self.port).into(), BACKLOG)?,
        })
    }

    pub(crate) async fn connect(self, node: u32) -> Result<Channel> {
        if node & self.netmask != 0 {
            return Err(EHOSTUNREACH);
        }
        let remote = (Ipv4Addr::from((self.address & self.netmask) | node), self.port).into();
        Stream::connect_privileged(Ipv4Addr::from(self.address).into(), remote).await.map(Channel)
    }
}

/// Where other nodes' channels arrive.
pub(crate) struct Door {
    fabric: Fabric,
    listener: Listener,
}

impl Door {
    /// The next channel and the node that it is from, or `None` for one from outside the fabric.
    pub(crate) async fn accept(&self) -> Result<Option<(Channel, u32)>> {
        let (stream, Fabric { address, netmask, .. }) =
            (self.listener.accept().await?, self.fabric);
        let peer = match stream.peer_address() {
            Ok(SocketAddr::V4(peer)) if Stream::is_privileged(peer.into()) => {
                Some(peer.ip().to_bits())
            }
            _ => None,
        };
        let peer = peer.filter(|peer| (peer ^ address) & netmask == 0);
        Ok(peer.map(|peer| (Channel(stream), peer & !netmask)))
    }
}

pub(crate) struct Channel(Stream);

impl Channel {
    pub(crate) async fn send(
        &self,
        head: &(impl IntoBytes + Immutable),
        payload: &Payload,
    ) -> Result {
        self.0.write_all(head.as_bytes(), !payload.is_empty()).await?;
        self.0.write_payload(payload).await
    }

    pub(crate) async fn receive_head<T: FromBytes + IntoBytes>(&self) -> Result<T> {
        let mut head = T::new_zeroed();
        self.0.read_exact(head.as_mut_bytes()).await.map(|()| head)
    }

    pub(crate) async fn receive_payload(
        &self,
        buffer: &mut Buffer,
        patience: Duration,
        progress: impl Fn(),
    ) -> Result {
        self.0.read_buffer(buffer, 0, patience, progress).await
    }

    pub(crate) async fn discard_payload(
        &self,
        len: usize,
        patience: Duration,
        progress: impl Fn(),
    ) -> Result {
        self.0.discard(len, patience, progress).await
    }
}
