// SPDX-License-Identifier: GPL-2.0

//! LNet with the connection and resiliency logic of Cray's driver for Gemini and Aries.
//!
//! It drives no such hardware. Beneath it is a [software fabric](fabric) on an Ethernet device.

#![forbid(unsafe_code)]

mod connection;
mod control;
mod fabric;
mod health;
mod params;
mod wire;

use fabric::Fabric;
use health::Health;
use libcfs::{
    files::Files,
    future::{boxed, BoxFuture},
    module::{self, Pinned},
    param::Handle,
    prelude::*,
};
use lnet::{
    config::NetSpec,
    driver::{device_for, Driver, Interface, Link, Registration, Settings},
    Lnet, NetType, Nid,
};
use params::Params;

/// A node's presence on the fabric.
struct Gni {
    params: Handle<Params>,
    health: Health,
    /// All are on one net.
    interfaces: Mutex<Vec<Arc<Interface>>>,
}

struct GniDriver(Arc<Gni>);

impl Driver for GniDriver {
    fn net_type(&self) -> NetType {
        NetType::GNI
    }

    fn pin(&self) -> Option<Pinned> {
        THIS_OWNER.pin()
    }

    fn open(&self, spec: &NetSpec) -> Result<(Settings, Box<dyn Link>)> {
        let (params, device) = (&self.0.params, device_for(spec, None)?);
        if self.0.interfaces.lock().iter().any(|it| it.nid().net() != spec.net) {
            return Err(refuse!(EEXIST, "{}: this node is on a gni net already", spec.net));
        }
        let fabric = Fabric::on(&device, params.port.get() as u16)?;
        let settings = Settings {
            nid: Nid::new(spec.net, fabric.own_node()),
            credits: params.credits.get(),
            peer_credits: params.peer_credits.get().min(params.credits.get()),
            peer_buffer_credits: 0,
            peer_timeout: params.peer_health_window()?,
            device: device.name,
        };
        Ok((settings, new_box(GniLink { gni: self.0.clone(), fabric })?))
    }
}

struct GniLink {
    gni: Arc<Gni>,
    fabric: Fabric,
}

impl Link for GniLink {
    fn start(&self, interface: &Arc<Interface>) -> Result {
        let port = self.gni.params.port.get();
        let door = self
            .fabric
            .listen()
            .inspect_err(|error| error!("Cannot listen on port {port}: {error}"))?;
        connection::accept_all(&self.gni, interface, door)?;
        let mut interfaces = self.gni.interfaces.lock();
        if self.gni.health.is_quiesced() {
            interface.set_paused(true);
        }
        interfaces.push(interface.clone())
    }

    fn connect<'a>(
        &'a self,
        interface: &'a Arc<Interface>,
        peer: Nid,
    ) -> Result<BoxFuture<'a, Result>> {
        boxed(connection::dial(&self.gni, interface, self.fabric, peer))
    }

    /// The shortest wait, and half as much again for each further failure.
    fn back_off(&self, failures: u32) -> Duration {
        let shortest = self.gni.params.min_reconnect_interval.seconds();
        let grown =
            shortest.saturating_add((shortest / 2).saturating_mul(failures.saturating_sub(1)));
        grown.min(self.gni.params.max_reconnect_interval.seconds())
    }

    fn close(&self) {
        self.gni.interfaces.lock().retain(|it| it.nid().address() != self.fabric.own_node());
    }
}

libcfs::module! {
    type: KgnilndModule,
    name: "kgnilnd",
    description: "LNet with the behaviour of Gemini and Aries, over a software fabric",
    subsystem: "LNet",
    depends: [libcfs, lnet],
    aliases: { fast_reconnect = params.fast_reconn, },
}

struct KgnilndModule {
    _registration: Registration,
    _files: Files,
}

impl module::Module for KgnilndModule {
    fn load() -> Result<Self> {
        let gni = new_arc(Gni {
            params: Params::get(),
            health: Health::new()?,
            interfaces: new_mutex!(Vec::new())?,
        })?;
        gni.params.peer_health_window()?;
        let files = control::create(&gni)?;
        let registration = Registration::new(module::find::<Lnet>()?, new_arc(GniDriver(gni))?)?;
        Ok(Self { _registration: registration, _files: files })
    }
}
