// SPDX-License-Identifier: GPL-2.0

//! What a network driver and LNet expect of each other.
//!
//! LNet keeps each peer's queue and credits, and decides when to connect. A driver makes
//! connections, announces each with [`Interface::join`], and then pulls messages from the
//! resulting [`Connection`] and feeds it those that arrive.

pub use crate::{
    interface::Interface,
    listener::{Listening, SharedListener},
    message::Transmit,
    peer_ni::{Connection, Role},
    receive::Incoming,
};

use crate::{config::NetSpec, Lnet, NetType, Nid};
use libcfs::{future::BoxFuture, module::Pinned, prelude::*};

/// A driver for one type of net.
pub trait Driver: Send + Sync {
    /// The type of net that it drives.
    fn net_type(&self) -> NetType;

    /// Keeps its module loaded.
    fn pin(&self) -> Option<Pinned>;

    /// Prepares an interface on the net `spec`, and logs why if it cannot. This may sleep.
    fn open(&self, spec: &NetSpec) -> Result<(Settings, Box<dyn Link>)>;
}

/// What a driver decides about an interface.
pub struct Settings {
    /// The interface's NID.
    pub nid: Nid,
    /// Sends in flight on the interface.
    pub credits: u32,
    /// Sends in flight to one peer.
    pub peer_credits: u32,
    /// Router buffers that one peer may fill; 0 leaves it to LNet.
    pub peer_buffer_credits: u32,
    /// The silence after which a router takes a peer for dead; zero turns peer health off.
    pub peer_timeout: Duration,
    /// The network device, whose carrier LNet watches.
    pub device: Text,
}

/// A driver's side of one interface.
pub trait Link: Send + Sync {
    /// Makes a connection to `peer`. The future ends, in bounded time, once it has joined.
    fn connect<'a>(
        &'a self,
        interface: &'a Arc<Interface>,
        peer: Nid,
    ) -> Result<BoxFuture<'a, Result>>;

    /// How long to leave a peer alone after `failures` attempts in a row have failed.
    fn back_off(&self, failures: u32) -> Duration;

    /// Called once, when the interface exists and before anything is sent. This may sleep.
    fn start(&self, _interface: &Arc<Interface>) -> Result {
        Ok(())
    }

    /// Called once, when the interface's tasks are gone. This may sleep.
    fn close(&self);
}

/// Keeps a driver available to LNet until it is dropped.
pub struct Registration {
    lnet: Arc<Lnet>,
    net_type: NetType,
}

impl Registration {
    /// Makes `driver` available.
    pub fn new(lnet: Arc<Lnet>, driver: Arc<dyn Driver>) -> Result<Self> {
        let net_type = driver.net_type();
        lnet.drivers.lock().push(driver)?;
        Ok(Self { lnet, net_type })
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.lnet.drivers.lock().retain(|driver| driver.net_type() != self.net_type);
    }
}

impl Lnet {
    /// The driver for `net_type`, whose module is loaded if need be.
    pub(crate) fn driver(&self, net_type: NetType) -> Option<(Arc<dyn Driver>, Pinned)> {
        let registered = || {
            let drivers = self.drivers.lock();
            let driver = drivers.iter().find(|driver| driver.net_type() == net_type)?;
            driver.pin().map(|pinned| (driver.clone(), pinned))
        };
        registered().or_else(|| {
            libcfs::module::request(net_type.module()?).ok()?;
            registered()
        })
    }
}

/// The address that `spec` names, or else one of the device that it names, or of `default`, or of
/// the first.
pub fn device_for(spec: &NetSpec, default: Option<&str>) -> Result<libcfs::net::Interface> {
    let wanted = spec.device.as_deref().or(default.filter(|_| spec.address.is_none()));
    let takes_ipv6 = spec.net.kind() == NetType::TCP;
    let candidates = libcfs::net::interfaces()?.into_iter().filter(|device| {
        wanted.is_none_or(|name| *name == *device.name)
            && spec.address.is_none_or(|address| address == device.address)
            && (takes_ipv6 || device.address.is_ipv4())
    });
    let family = if takes_ipv6 { "an IP address" } else { "IPv4" };
    let device = candidates.min_by_key(|device| device.address.is_ipv6() != spec.prefers_ipv6);
    device.ok_or_else(|| match wanted {
        Some(name) => {
            refuse!(ENETDOWN, "{}: {name} is missing, down or without {family}", spec.net)
        }
        None => refuse!(ENETDOWN, "{}: no interface is up with {family}", spec.net),
    })
}
