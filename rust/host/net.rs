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
    payload::Page,
    prelude::*,
};
use std::{future::poll_fn, ops::Range, task::Poll};

fn call<R>(system_call: impl FnOnce(&mut Network, &mut Context<'_>) -> R) -> R {
    world::with(|world| {
        let (network, mut context) = world.split_network();
        system_call(network, &mut context)
    })
}

async fn when_ready<T>(
    mut system_call: impl FnMut(&mut Network, &mut Context<'_>) -> Result<T>,
) -> Result<T> {
    poll_fn(|_| match call(&mut system_call) {
        Err(EAGAIN) => Poll::Pending,
        result => Poll::Ready(result),
    })
    .await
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

    pub async fn read(&self, buffer: &mut [u8]) -> Result<usize> {
        when_ready(|network, context| network.read(context, self.0, buffer)).await
    }

    pub async fn write(&self, bytes: &[u8], _more: bool) -> Result<usize> {
        when_ready(|network, context| network.write(context, self.0, bytes)).await
    }

    pub(crate) async fn write_page(
        &self,
        page: &Page,
        range: Range<usize>,
        more: bool,
    ) -> Result<usize> {
        self.write(&page.bytes()[range], more).await
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        call(|network, context| network.close(context, self.0));
        census::add(Resource::Socket, -1);
    }
}
