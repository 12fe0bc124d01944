// SPDX-License-Identifier: GPL-2.0

//! Starting and stopping the service for one file system, and its control files.

use crate::{script::Script, server::Registry};
use ldlm::{Claim, Mode, Namespace, Part, ResourceName};
use libcfs::{files::Files, prelude::*, task::Scope};
use mgc::{llog, FileSystemName};
use obdclass::{Device, DeviceType, Uuid};
use ptlrpc::{wire::mds::Layout, Target};

pub(crate) struct FileSystem {
    pub(crate) script: Monitor<Script>,
}

/// Keeps a file system served.
pub(crate) struct Running {
    device: Device,
    tasks: Scope,
    registry: Arc<Registry>,
    name: FileSystemName,
}

impl Running {
    pub(crate) fn start(
        kind: &DeviceType,
        registry: &Arc<Registry>,
        name: FileSystemName,
        targets: &str,
    ) -> Result<Self> {
        let mut script = Script::new(name)?;
        script.add_targets(targets)?;
        let file_system = new_arc(FileSystem { script: new_monitor!(script)? })?;
        let device = kind.add(&text!("{name}-MGS")?, Uuid::new(llog::TARGET)?)?;
        let mut this = Self { device, tasks: Scope::new()?, registry: registry.clone(), name };
        add_files(&file_system, &mut this.device)?;
        let server = registry.add(name, file_system.clone())?;
        Target::add_files(&server.connections, &mut this.device)?;
        this.tasks.spawn(announce_changes(file_system, name, server.locks))?;
        Ok(this)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.tasks.cancel();
        self.registry.remove(self.name);
    }
}

/// Lustre's clients keep a lock on the log, and read on when they have lost it.
async fn announce_changes(this: Arc<FileSystem>, name: FileSystemName, locks: Arc<Namespace>) {
    let (resource, mut announced) = (ResourceName([name.number(), 0, 0, 0]), 0);
    let claim = Claim { mode: Mode::Exclusive, part: Part::Whole };
    loop {
        let news = |script: &mut Script| Some(script.log.last()).filter(|&it| it != announced);
        announced = this.script.wait_for(news).await;
        if let Err(error) = Namespace::call_back(&locks, resource, claim).await {
            error!("{name}: mounted clients cannot be told of a change: {error}");
        }
    }
}

fn add_files(this: &Arc<FileSystem>, device: &mut Device) -> Result {
    let (adder, lister) = (this.clone(), this.clone());
    device.files.command("add_target", move |list, _| match list {
        "" => Err(refuse!(EINVAL, "add_target: expected TARGET NID[:NID...]")),
        _ => adder.script.update(|script| script.add_targets(list)),
    })?;
    device.tables.show("targets", move |out| out.push(&lister.script.lock().targets))?;
    let count = Number {
        name: "stripe_count",
        unit: 1,
        most: Layout::MAX_STRIPES as u32,
        get: |script| script.stripe_count,
        set: Script::set_stripe_count,
    };
    let size = Number {
        name: "stripe_size_kb",
        unit: 64,
        most: 1 << 21,
        get: |script| script.stripe_size_kb,
        set: Script::set_stripe_size_kb,
    };
    [count, size].into_iter().try_for_each(|number| number.expose(this, &mut device.files))
}

/// A setting that is a multiple of `unit`.
struct Number {
    name: &'static str,
    unit: u32,
    most: u32,
    get: fn(&Script) -> u32,
    set: fn(&mut Script, u32) -> Result,
}

impl Number {
    fn expose(self, file_system: &Arc<FileSystem>, files: &mut Files) -> Result {
        let Self { name, unit, most, get, set } = self;
        let (reader, writer) = (file_system.clone(), file_system.clone());
        let show = move |out: &mut Text| writeln!(out, "{}", get(&reader.script.lock()));
        files.setting(name, show, move |text| {
            let value = text.parse().ok().filter(|it| (unit..=most).contains(it) && it % unit == 0);
            let value = value.ok_or_else(|| {
                refuse!(EINVAL, "{name}: {text:?} is refused: expected {unit} to {most}, by {unit}")
            })?;
            writer.script.update(|script| set(script, value))
        })
    }
}
