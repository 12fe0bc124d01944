// SPDX-License-Identifier: GPL-2.0

//! The client of an object target, with a write-back cache under extent locks.
//!
//! - One object: `object` (start here), and `size` for what its locks say of that.
//! - Its file: `file` has the pages, `placement` says which are whose; `turns`, `losses`.
//! - One target: `cache` lists its objects; `grant`, `quota` and `uncommitted` limit writers;
//!   `contention` knows which to use without locks.
//! - Requests: `transfer`, and `client` for those that concern no file.
//!
//! A writer takes a turn, then room, then a lock. Mutexes nest in this order: a file's pages, a
//! folio, the list of objects, an object's contents, the grant.

#![forbid(unsafe_code)]
// Proving that a task is `Send` goes through every layer below.
#![recursion_limit = "256"]

mod cache;
mod client;
mod contention;
mod device;
mod file;
mod grant;
mod losses;
mod object;
mod params;
mod placement;
mod quota;
mod settings;
mod size;
mod transfer;
mod turns;
mod uncommitted;

pub use client::Client;
pub use device::{take_leave, RunningClient};
pub use file::FileCache;
pub use grant::Room;
pub use losses::{LatestLoss, Losses, Told};
pub use object::{Caching, Cover, Frame, Object};
pub use placement::{Geometry, Placement};
pub use size::{Modified, Usage};
pub use turns::{Turn, Turns};

use core::sync::atomic::AtomicUsize;
use libcfs::{
    files::Files,
    module::{self, Published},
    prelude::*,
};
use lnet::Nid;
use obdclass::{DeviceSet, DeviceType, Obd};

/// Seconds without use after which a mount's client disconnects, as Lustre's does.
const MOUNT_IDLE_TIMEOUT: u32 = 20;

/// Whether this node's clients can have locks.
pub fn takes_callbacks() -> bool {
    params::Params::get().callbacks.is_on()
}

/// The running clients of one node, and how many there are with those of mounts.
pub struct Clients(DeviceSet<RunningClient>, DeviceType, Arc<AtomicUsize>);

impl Clients {
    /// The client whose device is called `name`.
    pub fn find(&self, name: &str) -> Result<Client> {
        self.0.with(name, |running| running.client.clone())
    }

    /// Starts a client that belongs to a mount.
    #[inline(never)]
    pub fn start_for_mount(
        &self,
        name: &str,
        target: &str,
        nids: Vec<Nid>,
    ) -> Result<RunningClient> {
        RunningClient::start(&self.1, name, target, nids, MOUNT_IDLE_TIMEOUT, self.2.clone())
    }
}

libcfs::module! {
    type: OscModule,
    name: "osc",
    description: "The client of an object target",
    subsystem: "Lustre",
    depends: [libcfs, obdclass, ptlrpc, ldlm],
}

struct OscModule {
    _files: Files,
    _published: Published<Clients>,
    clients: Arc<Clients>,
}

impl Drop for OscModule {
    fn drop(&mut self) {
        device::take_leave(
            &self.clients.0.map(|running| running.client.clone()).unwrap_or_default(),
        );
    }
}

impl module::Module for OscModule {
    fn load() -> Result<Self> {
        let device_type = DeviceType::new(module::find::<Obd>()?, "osc")?;
        let clients =
            new_arc(Clients(DeviceSet::new("osc")?, device_type.clone(), new_arc(0.into())?))?;
        let (mut files, started, stopped) = (device_type.files(), clients.clone(), clients.clone());
        files.command("start", move |text, _| {
            let mut words = text.split_whitespace();
            let [Some(name), Some(target), Some(nids), None] = [(); 4].map(|()| words.next())
            else {
                return Err(refuse!(
                    EINVAL,
                    "osc: {text:?} is refused: expected NAME TARGET NID[:NID...]"
                ));
            };
            let nids = ptlrpc::ImportSpec::parse_nids(nids)?;
            started.0.start(name, || {
                RunningClient::start(&device_type, name, target, nids, 0, started.2.clone())
            })
        })?;
        files.command("stop", move |name, _| stopped.0.stop(name))?;
        Ok(Self { _files: files, _published: module::publish(clients.clone())?, clients })
    }
}
