// SPDX-License-Identifier: GPL-2.0

//! Tasks, run one at a time in an order that the seed decides.

use super::{
    machine,
    world::{self, Appointment, Event},
};
use crate::{
    alloc::Arc,
    census::{self, Resource},
    error::{code::ESHUTDOWN, Result},
    future::BoxFuture,
    module::Owner,
    time::Instant,
};
use std::{
    collections::{BTreeSet, HashMap},
    future::Future,
    pin::Pin,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    task::{Context, Wake, Waker},
};

pub(super) type TaskId = u64;

struct Task {
    machine: usize,
    group: u64,
    /// Away while it is being polled.
    future: Option<BoxFuture<'static, ()>>,
    waker: Waker,
    is_ready: bool,
    timer: Option<Appointment>,
}

#[derive(Default)]
pub(super) struct Tasks {
    all: HashMap<TaskId, Task>,
    /// Machine, group and task, so that the tasks of either of the first two are adjacent.
    index: BTreeSet<(usize, u64, TaskId)>,
    ready: Vec<TaskId>,
    running: Option<TaskId>,
    last_id: u64,
}

impl Tasks {
    pub(super) fn wake(&mut self, id: TaskId) {
        if let Some(task) = self.all.get_mut(&id).filter(|task| !task.is_ready) {
            task.is_ready = true;
            self.ready.push(id);
        }
    }

    pub(super) fn timer_fired(&mut self, id: TaskId) {
        if let Some(task) = self.all.get_mut(&id) {
            task.timer = None;
        }
        self.wake(id);
    }

    pub(super) fn running(&self) -> TaskId {
        self.running.expect("only a task can wait")
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

struct TaskWaker(TaskId);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        world::with(|world| world.tasks.wake(self.0));
    }
}

/// Wakes the running task at `deadline` or, if its timer is set for earlier, then.
pub(crate) fn wake_at(_: &Waker, deadline: Instant) {
    world::with(|world| {
        let id = world.tasks.running();
        let task = world.tasks.all.get_mut(&id).expect("the running task exists");
        if task.timer.is_none_or(|(at, _)| deadline < at) {
            let timer = world.agenda.plan(deadline, Event::Timer(id));
            task.timer.replace(timer).inspect(|&later| world.agenda.cancel(later));
        }
    });
}

/// Polls one of the tasks that are ready, if there is any.
pub(super) fn run_one() -> bool {
    let next = world::with(|world| loop {
        let tasks = &mut world.tasks;
        assert!(tasks.running.is_none(), "a task must not block");
        if tasks.ready.is_empty() {
            return None;
        }
        let id = tasks.ready.swap_remove(world.random.usize(..tasks.ready.len()));
        if let Some(task) = tasks.all.get_mut(&id) {
            (task.is_ready, tasks.running) = (false, Some(id));
            let future = task.future.take().expect("the task is not running");
            return Some((id, future, task.waker.clone(), world.machines[task.machine].clone()));
        }
    });
    let Some((id, mut future, waker, machine)) = next else { return false };
    machine.enter(|| {
        let is_done = Pin::new(&mut future).poll(&mut Context::from_waker(&waker)).is_ready();
        world::with(|world| {
            world.tasks.running = None;
            world.tasks.all.get_mut(&id).expect("the task exists").future = Some(future);
        });
        if is_done {
            remove(id);
        }
    });
    true
}

fn remove(id: TaskId) {
    let task = world::with(|world| {
        let task = world.tasks.all.remove(&id).expect("the task exists");
        world.tasks.index.remove(&(task.machine, task.group, id));
        task.timer.inspect(|&timer| world.agenda.cancel(timer));
        task
    });
    assert!(task.future.is_some(), "deadlock: a task cancels its own scope");
    census::add(Resource::Task, -1);
}

fn first_task(machine: usize, groups: std::ops::RangeInclusive<u64>) -> Option<TaskId> {
    let keys = (machine, *groups.start(), 0)..=(machine, *groups.end(), TaskId::MAX);
    world::with(|world| world.tasks.index.range(keys).next().map(|key| key.2))
}

pub(super) fn cancel_machine(machine: usize) {
    while let Some(id) = first_task(machine, 0..=u64::MAX) {
        remove(id);
    }
}

/// The tasks of one scope.
pub(crate) struct Group {
    machine: usize,
    id: u64,
    is_cancelled: AtomicBool,
}

impl Group {
    pub(crate) fn new(_: Owner) -> Result<Arc<Self>> {
        let (machine, id) = (machine::current().id, world::with(|world| world.tasks.next_id()));
        Ok(Arc::new(Self { machine, id, is_cancelled: AtomicBool::new(false) }))
    }

    pub(crate) fn spawn(this: &Arc<Self>, future: BoxFuture<'static, ()>, _: Owner) -> Result {
        if this.is_cancelled.load(Relaxed) || machine::current().is_crashing.get() {
            return Err(ESHUTDOWN);
        }
        census::add(Resource::Task, 1);
        world::with(|world| {
            let (machine, group, id) = (this.machine, this.id, world.tasks.next_id());
            let (future, waker) = (Some(future), Arc::new(TaskWaker(id)).into());
            let task = Task { machine, group, future, waker, is_ready: false, timer: None };
            world.tasks.all.insert(id, task);
            world.tasks.index.insert((machine, group, id));
            world.tasks.wake(id);
        });
        Ok(())
    }

    pub(crate) fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
        while let Some(id) = self.any_task() {
            remove(id);
        }
    }

    /// Lets the whole world run meanwhile, as it would while a process sleeps.
    pub(crate) fn wait_until_empty(&self) {
        while self.any_task().is_some() && world::step(Instant::NEVER) {}
    }

    fn any_task(&self) -> Option<TaskId> {
        first_task(self.machine, self.id..=self.id)
    }
}
