// SPDX-License-Identifier: GPL-2.0

//! LNet over RDMA, with Lustre's o2ib protocol.

#![forbid(unsafe_code)]

pub mod wire;

mod acceptor;
mod channel;
mod connection;
mod credits;
mod handshake;
mod params;
mod races;
mod sender;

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

/// The wait after a failed connect starts at a second, and doubles this often.
const MAX_DOUBLINGS: u32 = 4;

struct RdmaDriver {
    acceptor: Arc<Acceptor>,
}

impl Driver for RdmaDriver {
    fn net_type(&self) -> NetType {
        NetType::O2IB
    }

    fn pin(&self) -> Option<Pinned> {
        THIS_OWNER.pin()
    }

    fn open(&self, spec: &NetSpec) -> Result<(Settings, Box<dyn Link>)> {
        let params = Params::get();
        let default = params.ipif_name.get()?;
        let device = device_for(spec, Some(if default.is_empty() { "ib0" } else { &default }))?;
        let nid = Nid::with_ip(spec.net, device.address);
        rdma::check_device(nid.ip()).map_err(|error| {
            let (net, name) = (spec.net, &device.name);
            match error {
                EOPNOTSUPP => {
                    refuse!(error, "{net}: the RDMA device of {name} cannot register 1 MiB")
                }
                _ => refuse!(error, "{net}: {name} has no RDMA device"),
            }
        })?;
        let settings = Settings {
            nid,
            device: device.name,
            peer_timeout: params.peer_timeout.seconds(),
            credits: params.credits.get(),
            peer_credits: params.queue_depth().into(),
            peer_buffer_credits: params.peer_buffer_credits.get(),
        };
        let link =
            RdmaLink { acceptor: self.acceptor.clone(), params, listening: new_mutex!(None)? };
        Ok((settings, new_box(link)?))
    }
}

struct RdmaLink {
    acceptor: Arc<Acceptor>,
    params: Handle<Params>,
    listening: Mutex<Option<Listening>>,
}

impl Link for RdmaLink {
    fn connect<'a>(
        &'a self,
        interface: &'a Arc<Interface>,
        peer: Nid,
    ) -> Result<BoxFuture<'a, Result>> {
        boxed(handshake::dial(interface, &self.acceptor.races, peer, &self.params))
    }

    fn back_off(&self, failures: u32) -> Duration {
        seconds(1 << failures.saturating_sub(1).min(MAX_DOUBLINGS))
    }

    fn start(&self, _: &Arc<Interface>) -> Result {
        *self.listening.lock() = Some(Acceptor::share(&self.acceptor)?);
        Ok(())
    }

    fn close(&self) {
        *self.listening.lock() = None;
    }
}

libcfs::module! {
    type: Ko2iblndModule,
    name: "ko2iblnd",
    description: "LNet over RDMA",
    subsystem: "LNet",
    depends: [libcfs, lnet],
}

struct Ko2iblndModule {
    _registration: Registration,
}

impl module::Module for Ko2iblndModule {
    fn load() -> Result<Self> {
        let lnet = module::find::<Lnet>()?;
        let driver = new_arc(RdmaDriver { acceptor: Acceptor::new(lnet.clone())? })?;
        Ok(Self { _registration: Registration::new(lnet, driver)? })
    }
}
