// SPDX-License-Identifier: GPL-2.0

//! LNet over the kernel's TCP sockets, with Lustre's handshake and framing.

#![forbid(unsafe_code)]

pub mod wire;

mod acceptor;
mod connection;
mod handshake;
mod params;
mod reader;

use acceptor::Acceptor;
use libcfs::{
    future::{boxed, BoxFuture},
    module::{self, Pinned},
    param::Handle,
    prelude::*,
};
use lnet::{
    config::NetSpec,
    driver::{device_for, Driver, Interface, Link, Listening, Registration, Settings},
    Lnet, NetType, Nid,
};
use params::Params;

struct TcpDriver {
    acceptor: Arc<Acceptor>,
}

impl Driver for TcpDriver {
    fn net_type(&self) -> NetType {
        NetType::TCP
    }

    fn pin(&self) -> Option<Pinned> {
        THIS_OWNER.pin()
    }

    fn open(&self, spec: &NetSpec) -> Result<(Settings, Box<dyn Link>)> {
        let (params, device) = (Params::get(), device_for(spec, None)?);
        let settings = Settings {
            nid: Nid::with_ip(spec.net, device.address),
            device: device.name,
            peer_timeout: params.peer_timeout.seconds(),
            credits: params.credits.get(),
            peer_credits: params.peer_credits.get().min(params.credits.get()),
            peer_buffer_credits: params.peer_buffer_credits.get(),
        };
        let listening = new_mutex!(Some(self.acceptor.share(device.address.is_ipv6())?))?;
        Ok((settings, new_box(TcpLink { port: self.acceptor.port(), params, listening })?))
    }
}

struct TcpLink {
    port: u16,
    params: Handle<Params>,
    listening: Mutex<Option<Listening>>,
}

impl Link for TcpLink {
    fn connect<'a>(
        &'a self,
        interface: &'a Arc<Interface>,
        peer: Nid,
    ) -> Result<BoxFuture<'a, Result>> {
        boxed(handshake::dial(interface, peer, self.port))
    }

    fn back_off(&self, failures: u32) -> Duration {
        let doubled = u64::from(self.params.min_reconnectms.get()) << (failures.clamp(1, 32) - 1);
        Duration::from_millis(doubled.min(self.params.max_reconnectms.get().into()))
    }

    fn close(&self) {
        *self.listening.lock() = None;
    }
}

libcfs::module! {
    type: KsocklndModule,
    name: "ksocklnd",
    description: "LNet over TCP",
    subsystem: "LNet",
    depends: [libcfs, lnet],
}

struct KsocklndModule {
    _registration: Registration,
}

impl module::Module for KsocklndModule {
    fn load() -> Result<Self> {
        let lnet = module::find::<Lnet>()?;
        let driver = new_arc(TcpDriver { acceptor: Acceptor::new(lnet.clone())? })?;
        Ok(Self { _registration: Registration::new(lnet, driver)? })
    }
}
