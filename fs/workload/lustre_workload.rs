// SPDX-License-Identifier: GPL-2.0

//! Applications that run in the kernel, for `lustre-lab`. They judge nothing: they record what
//! they did and saw, for a checker to judge.

#![forbid(unsafe_code)]
// Proving that a task is `Send` goes through every layer below.
#![recursion_limit = "256"]

mod benchmark;
mod creator;
mod locker;
mod pace;
mod pattern;
mod plan;
mod probe;
mod writer;

/// `lustre_workload` has no parameters.
mod params {
    libcfs::parameters! {}
}

pub use plan::Kind;

use libcfs::{files::Files, module, prelude::*, task::Scope};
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
    depends: [libcfs, obdclass, osc, mdc],
}

struct WorkloadModule {
    _files: Files,
    _tasks: Scope,
}

impl module::Module for WorkloadModule {
    fn load() -> Result<Self> {
        let (clients, tasks) = (module::find::<Clients>()?, Scope::new()?);
        let control = new_arc(new_monitor!(Control::default())?)?;
        let mut files = Files::new(module::find::<Obd>()?.sysfs.child("workload")?);
        let (spawner, started, stopped) = (tasks.spawner(), control.clone(), control.clone());
        let (probed, probes) = (clients.clone(), tasks.spawner());
        files.command("probe", move |text, _| probe::start(&probes, &probed, text))?;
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
                _ => writer::start(&spawner, pace, clients.find(plan.device)?, &plan),
            }
        })?;
        files.command("stop", move |_, _| {
            stopped.update(|control| control.stops += 1);
            Ok(())
        })?;
        files.show("running", move |out| writeln!(out, "{}", control.lock().running))?;
        Ok(Self { _files: files, _tasks: tasks })
    }
}
