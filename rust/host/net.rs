// SPDX-License-Identifier: GPL-2.0

//! Sockets on the simulated network.

use super::{
    machine,
    tcp::{Context, Link, Network, SocketId},
    world,
};
use crate::{
    census::{self, Resource},
    net::{Interface, IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4},
    payload::{Buffer, Payload},
    prelude::*,
};
use std::{
    future::{poll_fn, Future},
    task::Poll,
};

fn call<R>(system_call: impl FnOnce(&mut Network, &mut Context<'_>) -> R) -> R {
    world::with(|world| {
        let (network, mut context) = world.split_network();
        system_call(network, &mut context)
    })
}

fn when_ready<T>(
    mut system_call: impl FnMut(&mut Network, &mut Context<'_>) -> Result<T>,
) -> impl Future<Output = Result<T>> {
    poll_fn(move |_| match call(&mut system_call) {
        Err(EAGAIN) => Poll::Pending,
        result => Poll::Ready(result),
    })
}

/// The IPv6 address that an interface has beside `address`, which is its end.
pub fn ipv6_beside(address: Ipv4Addr) -> Ipv6Addr {
    Ipv6Addr::from_bits((0xfd00 << 112) | u128::from(address.to_bits()))
}

/// The simulated network carries IPv6 between the IPv4 addresses, on ports with this bit flipped.
const IPV6_PORT: u16 = 1 << 15;

fn carrier_of(address: SocketAddr) -> SocketAddrV4 {
    match address {
        SocketAddr::V4(address) => address,
        SocketAddr::V6(address) => {
            SocketAddrV4::new((address.ip().to_bits() as u32).into(), address.port() ^ IPV6_PORT)
        }
    }
}

/// The addresses of the machine's interfaces.
pub fn interfaces() -> Result<Vec<Interface>> {
    let mut found = Vec::new();
    for (index, &ipv4) in machine::current().interfaces.iter().enumerate() {
        let has_carrier = call(|network, _| network.link(ipv4)) != Link::NoCarrier;
        let first = machine::current().has_ipv4.get().then_some((IpAddr::V4(ipv4), 0));
        for (address, start) in first.into_iter().chain([(ipv6_beside(ipv4).into(), 96)]) {
            let prefix_len = start + super::PREFIX_LEN as u8;
            found.push(Interface {
                name: text!("eth{index}")?,
                address,
                prefix_len,
                has_carrier,
            })?;
        }
    }
    Ok(found)
}

/// A listening socket.
pub struct Listener {
    host: usize,
    carrier: SocketAddrV4,
    is_ipv6: bool,
}

#[allow(missing_docs)] // The kernel's twin documents the methods.
impl Listener {
    pub fn bind(address: SocketAddr, _backlog: u32) -> Result<Self> {
        let host = machine::current().id;
        let carrier = carrier_of(address);
        call(|network, _| network.listen(host, carrier))?;
        census::add(Resource::Socket, 1);
        Ok(Self { host, carrier, is_ipv6: address.is_ipv6() })
    }

    pub async fn accept(&self) -> Result<Stream> {
        when_ready(|network, context| network.accept(context, self.host, self.carrier))
            .await
            .map(|id| Stream::counted(id, self.is_ipv6))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        call(|network, context| network.stop_listening(context, self.host, self.carrier));
        census::add(Resource::Socket, -1);
    }
}

/// A TCP connection.
pub struct Stream {
    id: SocketId,
    is_ipv6: bool,
}

#[allow(missing_docs)] // The kernel's twin documents the methods.
impl Stream {
    fn counted(id: SocketId, is_ipv6: bool) -> Self {
        census::add(Resource::Socket, 1);
        Self { id, is_ipv6 }
    }

    pub async fn connect(local: SocketAddr, remote: SocketAddr) -> Result<Self> {
        if local.is_ipv6() != remote.is_ipv6() {
            return Err(EINVAL);
        }
        let host = machine::current().id;
        let [from, to] = [local, remote].map(carrier_of);
        let id = call(|network, context| network.connect(context, host, from, to))?;
        let stream = Self::counted(id, local.is_ipv6());
        when_ready(|network, context| network.finish_connect(context, id)).await?;
        Ok(stream)
    }

    pub fn peer_address(&self) -> Result<SocketAddr> {
        let carrier = call(|network, _| network.peer_address(self.id))?;
        Ok(match self.is_ipv6 {
            true => (ipv6_beside(*carrier.ip()), carrier.port() ^ IPV6_PORT).into(),
            false => carrier.into(),
        })
    }

    pub fn set_patience(&self, patience: Duration) -> Result {
        call(|network, _| network.set_patience(self.id, patience))
    }

    #[inline]
    pub fn read<'a>(&'a self, buffer: &'a mut [u8]) -> impl Future<Output = Result<usize>> + 'a {
        when_ready(move |network, context| {
            network.read(context, self.id, |unread| {
                let count = unread.len().min(buffer.len());
                buffer[..count].copy_from_slice(&unread[..count]);
                count
            })
        })
    }

    #[inline]
    pub fn write<'a>(
        &'a self,
        bytes: &'a [u8],
        more: bool,
    ) -> impl Future<Output = Result<usize>> + 'a {
        when_ready(move |network, context| network.write(context, self.id, bytes, more))
    }

    #[inline]
    pub(crate) async fn read_part(&self, buffer: &mut Buffer, offset: usize) -> Result<usize> {
        self.read(buffer.chunk_mut(offset)?).await
    }

    #[inline]
    pub(crate) fn write_part<'a>(
        &'a self,
        payload: &'a Payload,
        offset: usize,
    ) -> impl Future<Output = Result<usize>> + 'a {
        let bytes = payload.chunk_at(offset).map_or(&[][..], |chunk| chunk.bytes);
        self.write(bytes, offset + bytes.len() < payload.len())
    }
}

/// For simulated devices that use a stream as their cable. `EAGAIN` wakes the running task later.
impl Stream {
    /// Offers the unread bytes to `take`, which returns how many it has used and must not use the
    /// network. Returns that number, or 0 at the end of the stream.
    pub fn try_read(&self, take: impl FnOnce(&[u8]) -> usize) -> Result<usize> {
        call(|network, context| network.read(context, self.id, take))
    }

    /// Sends as much of `bytes` as there is room for.
    #[inline]
    pub fn try_write(&self, bytes: &[u8], more: bool) -> Result<usize> {
        call(|network, context| network.write(context, self.id, bytes, more))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        call(|network, context| network.close(context, self.id));
        census::add(Resource::Socket, -1);
    }
}
