// SPDX-License-Identifier: GPL-2.0

//! The clients that one mount has of its file system's targets.

use libcfs::{collections::Map, module, prelude::*, random_u64};
use mgc::{Configuration, TargetEntry};

/// Keeps a mount connected.
pub struct Targets {
    /// Tells the devices of this mount from those of others.
    instance: u64,
    objects: Mutex<Map<u32, osc::RunningClient>>,
    /// The same clients, for files to find.
    pub by_index: Arc<lov::Targets>,
    metadata: mdc::RunningClient,
}

fn device_name(target: &TargetEntry, kind: &str, instance: u64) -> Result<Text> {
    text!("{}-{kind}-{instance:016x}", target.uuid.short())
}

impl Targets {
    /// Starts to connect to the targets of `configuration`. If it will not do, `cause` says why.
    pub fn connect(configuration: &Configuration, cause: &mut Text) -> Result<Self> {
        let [target] = &configuration.metadata_targets[..] else {
            let count = configuration.metadata_targets.len();
            write!(cause, "it has {count} metadata targets, and only one is supported")?;
            return Err(EOPNOTSUPP);
        };
        if target.nids.is_empty() {
            write!(cause, "{} has no NID of a kind that is supported", target.uuid.short())?;
            return Err(ENETUNREACH);
        }
        let (instance, nids) = (random_u64(), Vec::from_slice(&target.nids)?);
        let name = device_name(target, "mdc", instance)?;
        let metadata =
            module::find::<mdc::Clients>()?.start_for_mount(&name, target.uuid.short(), nids)?;
        let this = Self {
            instance,
            objects: new_mutex!(Map::new())?,
            by_index: lov::Targets::new()?,
            metadata,
        };
        this.add_new(configuration).map(|()| this)
    }

    /// Starts to connect to the object targets of `configuration` that are new and in service.
    pub fn add_new(&self, configuration: &Configuration) -> Result {
        let (clients, mut objects) = (module::find::<osc::Clients>()?, self.objects.lock());
        // After `umount -f`.
        (!self.metadata().import().is_closed()).then_some(()).ok_or(EIO)?;
        for target in &configuration.object_targets {
            if target.is_active && !target.nids.is_empty() && objects.get(&target.index).is_none() {
                let (name, nids) =
                    (device_name(target, "osc", self.instance)?, Vec::from_slice(&target.nids)?);
                let running = clients.start_for_mount(&name, target.uuid.short(), nids)?;
                self.by_index.add(target.index, running.client.clone())?;
                objects.insert(target.index, running)?;
            }
        }
        Ok(())
    }

    /// The client of the metadata target.
    pub fn metadata(&self) -> &mdc::Client {
        &self.metadata.client
    }

    /// The clients of the object targets, with their indices.
    pub fn objects(&self) -> Result<Vec<(u32, osc::Client)>> {
        self.objects
            .lock()
            .iter()
            .map(|(&index, running)| (index, running.client.clone()))
            .try_vec()
    }

    /// Whether some target is working on a request, or has answered one within `lull`.
    pub fn any_is_busy(&self, lull: Duration) -> bool {
        self.metadata().import().is_busy(lull)
            || self.objects.lock().values().any(|it| it.client.import().is_busy(lull))
    }

    /// Writes back what it can and disconnects, in a few seconds at most.
    pub fn take_leave(&self) {
        self.metadata.take_leave();
        // Without memory for the list, each client leaves as it is dropped.
        let clients = self.objects.lock().values().map(|it| it.client.clone()).try_vec();
        osc::take_leave(&clients.unwrap_or_default());
    }
}

impl Drop for Targets {
    fn drop(&mut self) {
        self.take_leave();
    }
}
