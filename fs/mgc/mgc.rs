// SPDX-License-Identifier: GPL-2.0

//! The client of a management target, which finds out what a file system consists of.
//!
//! The formats of the configuration log are here too, and `mgs` shares them.

#![forbid(unsafe_code)]
// Proving that a task is `Send` goes through every layer below.
#![recursion_limit = "256"]

pub mod llog;
pub mod record;

mod configuration;
mod name;
mod reader;

/// `mgc` has no parameters.
mod params {
    libcfs::parameters! {}
}

pub use configuration::{Configuration, TargetEntry};
pub use name::FileSystemName;

use libcfs::{
    files::Files,
    future::{boxed_with, BoxFuture},
    module::{self, Published},
    prelude::*,
    task::{block_on, Scope, Spawner},
};
use lnet::Nid;
use obdclass::Obd;
use ptlrpc::ImportSpec;

/// Where the imports of readers run, as a task cannot wait for a scope to end.
struct Imports(Spawner);

/// Reads what the file system `name` consists of, from the management target at one of `nids`.
///
/// Fails with `ENOENT` if the target does not know the name, and with `ETIMEDOUT` if no NID has
/// answered after 15 s for each and 15 s more. The log says why. No connection stays.
pub async fn read_configuration(nids: &[Nid], name: FileSystemName) -> Result<Configuration> {
    start_reading(nids, name)?.await
}

/// A plain function, so that the import's task is compiled into this module.
#[inline(never)]
fn start_reading(
    nids: &[Nid],
    name: FileSystemName,
) -> Result<BoxFuture<'_, Result<Configuration>>> {
    let tasks = module::find::<Imports>()?.0.clone();
    boxed_with(|| reader::read(tasks, nids, name))
}

/// Splits the source of a mount, `NID[:NID...]:/FSNAME`.
pub fn parse_source(source: &str) -> Result<(Vec<Nid>, FileSystemName)> {
    let (nids, name) = source
        .split_once(":/")
        .ok_or_else(|| refuse!(EINVAL, "{source:?} is refused: expected NID[:NID...]:/FSNAME"))?;
    Ok((ImportSpec::parse_nids(nids)?, FileSystemName::new(name.trim_end_matches('/'))?))
}

libcfs::module! {
    type: MgcModule,
    name: "mgc",
    description: "The client of a management target",
    subsystem: "Lustre",
    depends: [libcfs, obdclass, ptlrpc],
}

struct MgcModule {
    _files: Files,
    _published: Published<Imports>,
    _tasks: Scope,
}

impl module::Module for MgcModule {
    fn load() -> Result<Self> {
        let mut files = Files::new(module::find::<Obd>()?.debugfs.child("mgc")?);
        let latest = new_arc(new_mutex!(None::<Configuration>)?)?;
        let shown = latest.clone();
        files.setting(
            "query",
            move |out| shown.lock().iter().try_for_each(|it| write!(out, "{it}")),
            move |source| {
                let (nids, name) = parse_source(source)?;
                let found = block_on(async move { read_configuration(&nids, name).await })??;
                *latest.lock() = Some(found);
                Ok(())
            },
        )?;
        let tasks = Scope::new()?;
        let _published = module::publish(new_arc(Imports(tasks.spawner()))?)?;
        Ok(Self { _files: files, _published, _tasks: tasks })
    }
}
