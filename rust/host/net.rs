// SPDX-License-Identifier: GPL-2.0

//! Sockets on the simulated network.

use super::{
    machine,
    tcp::{Context, Link, Network, SocketId},
    world,
};
use crate::{
    census::{self, Resource},
    net::{Interface, SocketAddrV4},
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

/// The machine's interfaces.
pub fn interfaces() -> Result<Vec<Interface>> {
    let machine = machine::current();
    let netmask = (u32::MAX << (32 - super::PREFIX_LEN)).into();
    let describe = |(index, &address)| {
        let has_carrier = call(|network, _| network.link(address)) != Link::NoCarrier;
        Ok(Interface { name: text!("eth{index}")?, address, netmask, has_carrier })
    };
    machine.interfaces.iter().enumerate().map(describe).try_vec_of_results()
}

/// A listening socket.
pub struct Listener {
    host: usize,
    port: u16,
}

#[allow(missing_docs)] // The kernel's twin documents the methods.
impl Listener {
    pub fn bind(port: u16, _backlog: u32) -> Result<Self> {
        let host = machine::current().id;
        call(|network, _| network.listen(host, port))?;
        census::add(Resource::Socket, 1);
        Ok(Self { host, port })
    }

    pub async fn accept(&self) -> Result<Stream> {
        when_ready(|network, context| network.accept(context, self.host, self.port))
            .await
            .map(Stream::counted)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        call(|network, context| network.stop_listening(context, self.host, self.port));
        census::add(Resource::Socket, -1);
    }
}

/// A TCP connection.
pub struct Stream(SocketId);

#[allow(missing_docs)] // The kernel's twin documents the methods.
impl Stream {
    fn counted(id: SocketId) -> Self {
        census::add(Resource::Socket, 1);
        Self(id)
    }

    pub async fn connect(local: SocketAddrV4, remote: SocketAddrV4) -> Result<Self> {
        let host = machine::current().id;
        let id = call(|network, context| network.connect(context, host, local, remote))?;
        let stream = Self::counted(id);
        when_ready(|network, context| network.finish_connect(context, id)).await?;
        Ok(stream)
    }

    pub fn peer_address(&self) -> Result<SocketAddrV4> {
        call(|network, _| network.peer_address(self.0))
    }

    pub fn set_patience(&self, patience: Duration) -> Result {
        call(|network, _| network.set_patience(self.0, patience))
    }

    #[inline]
    pub fn read<'a>(&'a self, buffer: &'a mut [u8]) -> impl Future<Output = Result<usize>> + 'a {
        when_ready(move |network, context| {
            network.read(context, self.0, |unread| {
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
        when_ready(move |network, context| network.write(context, self.0, bytes, more))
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
        call(|network, context| network.read(context, self.0, take))
    }

    /// Sends as much of `bytes` as there is room for.
    #[inline]
    pub fn try_write(&self, bytes: &[u8], more: bool) -> Result<usize> {
        call(|network, context| network.write(context, self.0, bytes, more))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        call(|network, context| network.close(context, self.0));
        census::add(Resource::Socket, -1);
    }
}
