// SPDX-License-Identifier: GPL-2.0

//! Applications that run in the kernel, for `lustre-lab`. They judge nothing: they record what
//! they did and saw, for a checker to judge.

#![forbid(unsafe_code)]
// Proving that a task is `Send` goes through every layer below.
#![recursion_limit = "256"]

mod benchmark;
mod creator;
mod locker;
mod mixer;
mod object_files;
mod open_file;
mod pace;
mod pattern;
mod plan;
mod probe;
mod writer;

/// `lustre_workload` has no parameters.
mod params {
    libcfs::parameters! {}
}

pub use mixer::CELL_SIZE;
pub use object_files::ObjectFiles;
pub use open_file::OpenFile;
pub use plan::{is_write_size, Kind, USUAL_KIB};

use libcfs::{
    files::Files,
    module::{self, Published},
    prelude::*,
    task::Scope,
};
use obdclass::Obd;
use osc::Clients;
use pace::Pace;
use plan::Plan;

#[derive(Default)]
struct Control {
    running: usize,
    /// Workloads that started under an earlier number are to stop after their present operation.
    stops: u64,
}

libcfs::module! {
    type: WorkloadModule,
    name: "lustre_workload",
    description: "Test workloads for Lustre in Rust",
    subsystem: "Lustre",
    depends: [libcfs, obdclass, osc, mdc, lov],
}

struct WorkloadModule {
    _files: Files,
    _object_files: Published<ObjectFiles>,
    _tasks: Scope,
}

impl module::Module for WorkloadModule {
    fn load() -> Result<Self> {
        let (clients, tasks) = (module::find::<Clients>()?, Scope::new()?);
        let control = new_arc(new_monitor!(Control::default())?)?;
        let mut files = Files::new(module::find::<Obd>()?.sysfs.child("workload")?);
        let (spawner, started, stopped) = (tasks.spawner(), control.clone(), control.clone());
        let object_files = new_arc(ObjectFiles::new(tasks.spawner())?)?;
        let (probed_files, written_files) = (object_files.clone(), object_files.clone());
        let (probed, probes) = (clients.clone(), tasks.spawner());
        files
            .command("probe", move |text, _| probe::start(&probes, &probed, &probed_files, text))?;
        let metadata = module::find::<mdc::Clients>()?;
        let (measured, benchmarks) = (metadata.clone(), tasks.spawner());
        files
            .command("benchmark", move |text, _| benchmark::start(&benchmarks, &measured, text))?;
        let (locked, lockers) = (metadata.clone(), tasks.spawner());
        files.command("flock", move |text, _| locker::start(&lockers, &locked, text))?;
        files.command("start", move |text, _| {
            let plan = Plan::parse(text)?;
            let pace = Pace::new(started.clone(), &plan);
            match plan.kind {
                Kind::Create if plan.is_bare => {
                    spawner.spawn(creator::run_bare(pace, metadata.find(plan.device)?))
                }
                Kind::Create => spawner.spawn(creator::run(pace, metadata.find(plan.device)?)),
                Kind::FileMix => {
                    mixer::start(&spawner, pace, metadata.find(plan.device)?, &clients, &plan)
                }
                _ => {
                    writer::start(&spawner, &written_files, pace, clients.find(plan.device)?, &plan)
                }
            }
        })?;
        files.command("stop", move |_, _| {
            stopped.update(|control| control.stops += 1);
            Ok(())
        })?;
        files.show("running", move |out| writeln!(out, "{}", control.lock().running))?;
        Ok(Self { _files: files, _object_files: module::publish(object_files)?, _tasks: tasks })
    }
}
