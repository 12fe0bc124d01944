// SPDX-License-Identifier: GPL-2.0

//! Making many independent runs on several CPUs.

use anyhow::Result;
use std::{num::NonZero, panic, sync::Mutex, thread};

/// What `run` keeps of each of `inputs`, in no order. The first error ends the work. Without `jobs`
/// there is a thread for each CPU.
pub(crate) fn filter_map<I: Iterator + Send, T: Send>(
    inputs: I,
    jobs: Option<NonZero<usize>>,
    run: impl Fn(I::Item) -> Result<Option<T>> + Sync,
) -> Result<Vec<T>> {
    let jobs = jobs.or(thread::available_parallelism().ok()).map_or(1, usize::from);
    let jobs = jobs.min(inputs.size_hint().1.unwrap_or(jobs));
    let inputs = Mutex::new(Some(inputs));
    let left = || inputs.lock().expect("taking an input does not panic");
    let work = || {
        let share = std::iter::from_fn(|| left().as_mut()?.next());
        let outputs = share.filter_map(|input| run(input).transpose()).collect::<Result<Vec<_>>>();
        outputs.inspect_err(|_| *left() = None)
    };
    thread::scope(|scope| {
        let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_fold(Vec::new(), |mut outputs, worker| {
            outputs.extend(worker.join().unwrap_or_else(|it| panic::resume_unwind(it))?);
            Ok(outputs)
        })
    })
}
