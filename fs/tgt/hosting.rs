// SPDX-License-Identifier: GPL-2.0

//! Starting and stopping the targets of one kind, and finding the one that a request is for.

use crate::{storage::Settings, Storage};
use ldlm::{wire::ValueBlock, Namespace, ResourceName, ResourceOwner};
use libcfs::{collections::Map, files::Files, module, prelude::*, task::block_on};
use obdclass::{Device, DeviceSet, DeviceType, Handle, Obd, Uuid};
use ptlrpc::{Departure, Export, History, Incoming, Target, TargetObserver};

/// What makes one kind of target.
pub trait Backend: Sized + Send + Sync + 'static {
    /// The name of its kind of device.
    const KIND: &'static str;
    /// What the names of its lock namespaces start with.
    const NAMESPACE: &'static str;

    /// The bytes that it may hold if it has no store on disk.
    fn memory_capacity() -> u64;

    /// Prepares a target, before any request is served.
    fn start(storage: &Arc<Storage>, device: &mut Device) -> Result<Self>;

    /// Ends its tasks. No client is connected any more, and the store is still open.
    fn stop(&self) {}

    /// The object whose version stands for `resource`.
    fn object_of(resource: ResourceName) -> u128;

    /// The attributes that go with an extent lock on `object`.
    fn value_block(_storage: &Storage, _object: u128) -> Result<ValueBlock> {
        Ok(ValueBlock::default())
    }

    /// Releases what a client that has left for good had, besides its locks.
    fn client_gone(&self, _export: Handle) {}

    /// As for [`TargetObserver`]. A crash may have come before [`Self::client_gone`], so this is
    /// also the time to release what clients had that the target no longer knows.
    fn recovery_over(&self, _target: &Target) {}

    /// As for [`TargetObserver`].
    fn max_changes(&self) -> u16 {
        8
    }

    /// As for [`TargetObserver`].
    fn grant(&self, _storage: &Storage, _export: &Export, _wanted: u32) -> Option<u32> {
        None
    }
}

/// A running target.
pub struct Hosted<B> {
    /// Its store.
    pub storage: Arc<Storage>,
    /// Its locks.
    pub locks: Arc<Namespace>,
    /// The rest of it.
    pub backend: B,
}

impl<B: Backend> TargetObserver for Hosted<B> {
    fn client_gone(&self, export: Handle, departure: Departure) {
        Namespace::client_gone(&self.locks, export);
        if departure == Departure::ForGood {
            self.backend.client_gone(export);
        }
    }

    fn recovery_over(&self, target: &Target) {
        self.backend.recovery_over(target);
        Namespace::end_recovery(&self.locks);
    }

    fn max_changes(&self) -> u16 {
        self.backend.max_changes()
    }

    fn grant(&self, export: &Export, wanted: u32) -> Option<u32> {
        self.backend.grant(&self.storage, export, wanted)
    }
}

struct Resources {
    storage: Arc<Storage>,
    object_of: fn(ResourceName) -> u128,
    value_block: fn(&Storage, u128) -> Result<ValueBlock>,
}

impl ResourceOwner for Resources {
    fn value_block(&self, resource: ResourceName) -> Result<ValueBlock> {
        (self.value_block)(&self.storage, (self.object_of)(resource))
    }

    fn version(&self, resource: ResourceName) -> Result<u64> {
        self.storage.version((self.object_of)(resource))
    }
}

/// The targets of one kind on one node.
pub struct Targets<B> {
    device_type: DeviceType,
    by_uuid: Mutex<Map<Uuid, Arc<Hosted<B>>>>,
}

impl<B: Backend> Targets<B> {
    /// No targets yet, and the files `start` and `stop`. Dropping those stops all.
    pub fn new() -> Result<(Arc<Self>, Files)> {
        let device_type = DeviceType::new(module::find::<Obd>()?, B::KIND)?;
        let mut files = device_type.files();
        let this = new_arc(Self { device_type, by_uuid: new_mutex!(Map::new())? })?;
        let started = new_arc(DeviceSet::new(B::KIND)?)?;
        let (stopped, targets) = (started.clone(), this.clone());
        files.command("start", move |text, _| {
            let (name, path) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
            started.start(name, || Running::start(&targets, name, path.trim_start()))
        })?;
        files.command("stop", move |name, _| stopped.stop(name))?;
        Ok((this, files))
    }

    /// The target that `request` is for.
    pub fn of(&self, request: &Incoming) -> Result<Arc<Hosted<B>>> {
        self.by_uuid.lock().get(&request.export()?.target().uuid()).cloned().ok_or(ENOTCONN)
    }
}

/// Keeps a target running. Dropping it undoes as much of the start as has happened.
struct Running<B: Backend> {
    device: Device,
    targets: Arc<Targets<B>>,
    uuid: Uuid,
    storage: Arc<Storage>,
    locks: Option<Arc<Namespace>>,
    hosted: Option<Arc<Hosted<B>>>,
    connections: Option<Arc<Target>>,
}

impl<B: Backend> Running<B> {
    fn start(targets: &Arc<Targets<B>>, name: &str, path: &str) -> Result<Self> {
        let uuid = Uuid::of_target(name)?;
        let device = targets.device_type.add(name, uuid)?;
        let (storage, history) = open(uuid, B::KIND, path, B::memory_capacity())?;
        let (targets, locks, hosted, connections) = (targets.clone(), None, None, None);
        let mut this =
            Self { device, targets, uuid, storage: storage.clone(), locks, hosted, connections };
        Settings::expose(&storage.settings, &mut this.device.files)?;

        let resources = new_arc(Resources {
            storage: storage.clone(),
            object_of: B::object_of,
            value_block: B::value_block,
        })?;
        let locks = Namespace::start(&module::find()?, B::NAMESPACE, uuid, resources)?;
        let (locks, backend) =
            (this.locks.insert(locks).clone(), B::start(&storage, &mut this.device)?);
        let hosted = this.hosted.insert(new_arc(Hosted { storage, locks, backend })?).clone();
        this.targets.by_uuid.lock().insert(uuid, hosted.clone())?;
        let connections =
            this.connections.insert(Target::start(&module::find()?, uuid, hosted, history)?);
        Target::add_files(connections, &mut this.device)?;
        Ok(this)
    }
}

fn open(
    uuid: Uuid,
    kind: &str,
    path: &str,
    capacity: u64,
) -> Result<(Arc<Storage>, Option<History>)> {
    if path.is_empty() {
        event!("target.started target={} sequence=0", uuid.short());
        return Ok((Storage::in_memory(capacity)?, None));
    }
    if !path.starts_with('/') {
        return Err(refuse!(EINVAL, "{kind}: {path:?} is refused: a store's path starts with /"));
    }
    let (storage, history) = Storage::open(path, uuid, kind)?;
    // No transno of this run may be given out until a crash can no longer repeat its number.
    let waited = storage.clone();
    block_on(async move { waited.sync().await })??;
    Ok((storage, Some(history)))
}

impl<B: Backend> Drop for Running<B> {
    fn drop(&mut self) {
        self.connections.iter().for_each(|connections| connections.stop());
        self.targets.by_uuid.lock().remove(&self.uuid);
        self.hosted.iter().for_each(|hosted| hosted.backend.stop());
        self.locks.iter().for_each(|locks| locks.stop());
        if let Err(error) = self.storage.store.close() {
            error!("{}: the last commit has failed: {error}", self.uuid.short());
        }
    }
}
