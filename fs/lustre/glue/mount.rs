// SPDX-License-Identifier: GPL-2.0

//! Mounting, and what concerns a mount as a whole.

use super::{node, InodeRef};
use crate::targets::Targets;
use core::{
    ffi::CStr,
    future::Future,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};
use libcfs::{future::all, prelude::*, random_u64, task::Scope, time::within};
use lnet::Nid;
use mgc::{Configuration, FileSystemName};
use osc::LatestLoss;
use ptlrpc::wire::mds::{query::Statfs, Credentials, MAX_NAME};
use vfs::{MountOps, Space, SuperBlock, Wait};

/// How long a mount waits for the metadata target, which may be recovering.
const PATIENCE: Duration = seconds(60);
/// How long an unmount that has been killed waits when no target is at work for it.
const LULL: Duration = seconds(2);

pub(crate) struct Mount {
    /// These go first, as they use the targets.
    pub(super) tasks: Scope,
    pub(super) targets: Targets,
    managers: Vec<Nid>,
    name: FileSystemName,
    /// Keeps the addresses of the owners of locks from the target.
    pub(super) secret: [u64; 2],
    pub(super) latest_loss: LatestLoss,
    is_unmounting: AtomicBool,
}

fn io_error_if_unmounted(error: Error) -> Error {
    if error == ESHUTDOWN {
        EIO
    } else {
        error
    }
}

fn read_configuration(
    tasks: &Scope,
    managers: &[Nid],
    name: FileSystemName,
) -> Result<Configuration> {
    let managers = Vec::from_slice(managers)?;
    vfs::run(tasks, || async move { mgc::read_configuration(&managers, name).await })
}

impl Mount {
    /// Sleeps until the future that `make` returns is done, or the caller is killed.
    pub(super) fn run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        make: impl FnOnce() -> F,
    ) -> Result<T> {
        // No later sync makes up for an unmount, so killing that gives up only on absent targets.
        let goes_on =
            |wait: Wait| !wait.is_killed || wait.elapsed < LULL || self.targets.any_is_busy(LULL);
        let outcome = match self.is_unmounting.load(Relaxed) {
            true => vfs::run_while(&self.tasks, &goes_on, make),
            false => vfs::run(&self.tasks, make),
        };
        outcome.map_err(io_error_if_unmounted)
    }

    /// The same for a future that ends with a killed caller.
    pub(super) fn run_until_killed<
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    >(
        &self,
        make: impl FnOnce() -> F,
    ) -> Result<T> {
        vfs::run_until_killed(&self.tasks, make).map_err(io_error_if_unmounted)
    }

    /// Like [`Self::run`], for work with the metadata target.
    pub(super) fn ask<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        make: impl FnOnce(mdc::Client) -> F,
    ) -> Result<T> {
        self.run(|| make(self.targets.metadata().clone()))
    }

    /// Connects to the object targets that the file system has gained since it was mounted.
    pub(super) fn find_new_targets(&self) -> Result {
        self.targets.add_new(&read_configuration(&self.tasks, &self.managers, self.name)?)
    }
}

impl MountOps for Mount {
    const NAME: &'static CStr = c"lustre";
    const MAGIC: u32 = 0x0bd0_0bd0;
    const MAX_NAME: usize = MAX_NAME;

    fn mount(source: &str, cause: &mut Text) -> Result<Self> {
        let mut explain =
            |error, why: &str| write!(cause, "{source}: {why}").err().unwrap_or(error);
        let (managers, name) = mgc::parse_source(source)
            .map_err(|error| explain(error, "expected NID[:NID...]:/FSNAME"))?;
        let tasks = Scope::new()?;
        let configuration =
            read_configuration(&tasks, &managers, name).map_err(|error| match error {
                ENOENT => explain(error, "the management target knows no such file system"),
                ENODEV => explain(error, "the file system has no metadata target"),
                ETIMEDOUT => explain(error, "the management target does not answer"),
                _ => error,
            })?;
        let (targets, secret) =
            (Targets::connect(&configuration, cause)?, [random_u64(), random_u64()]);
        Ok(Self {
            tasks,
            targets,
            managers,
            name,
            secret,
            latest_loss: new_arc(new_mutex!(None)?)?,
            is_unmounting: false.into(),
        })
    }

    fn root(mount: &SuperBlock<Self>, cause: &mut Text) -> Result<InodeRef> {
        let root = mount.ask(|client| async move {
            let root = async { client.getattr(&Credentials::ROOT, client.root().await?).await };
            within(PATIENCE, root).await?
        });
        if let Err(ETIMEDOUT) = root {
            write!(
                cause,
                "{} does not answer",
                mount.targets.metadata().import().spec().target.short()
            )?;
            error!("Cannot mount {}: {cause}", mount.name.as_str());
        }
        node::inode_of(mount, &root?.attributes)
    }

    fn statfs(&self) -> Result<Space> {
        let objects = self.targets.objects()?;
        self.ask(|client| async move {
            let metadata = client.statfs().await?;
            let targets = all(objects.iter().map(|(_, client)| client.statfs()).try_vec()?).await?;
            let sum = |blocks: fn(&Statfs) -> u64| {
                let bytes =
                    targets.iter().map(|it| blocks(it).saturating_mul(it.block_size.get().into()));
                bytes.fold(0, u64::saturating_add)
            };
            Ok(Space {
                total: sum(|it| it.blocks.get()),
                free: sum(|it| it.free_blocks.get()),
                available: sum(|it| it.available_blocks.get()),
                files: metadata.files.get(),
                free_files: metadata.free_files.get(),
            })
        })
    }

    fn sync(&self) -> Result {
        let objects = self.targets.objects()?;
        self.ask(|client| async move {
            all(objects.iter().map(|(_, client)| client.sync_all()).try_vec()?).await?;
            if client.import().has_uncommitted() {
                client.sync(client.root().await?, client.epoch()).await?;
            }
            Ok(())
        })
    }

    fn take_loss(&self) -> Option<Error> {
        self.latest_loss.lock().take()
    }

    fn begin_unmount(&self) {
        self.is_unmounting.store(true, Relaxed);
    }

    fn abort(&self) {
        self.targets.take_leave();
    }
}
