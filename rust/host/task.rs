// SPDX-License-Identifier: GPL-2.0

//! Tasks, run one at a time in an order that the seed decides.

use super::{
    agenda::{Agenda, Event},
    machine,
    slab::{Key, Slab},
    world,
};
use crate::{
    alloc::Arc,
    census::{self, Resource},
    collections::{List, Position},
    error::{code::ESHUTDOWN, Result},
    future::BoxFuture,
    module::Owner,
    sync::Mutex,
    time::Instant,
};
use std::{
    cell::Cell,
    future::Future,
    pin::Pin,
    ptr,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    task::{Context, RawWaker, RawWakerVTable, Waker},
};

pub(super) type TaskId = Key;

struct Task {
    /// Away while it is being polled.
    future: Option<BoxFuture<'static, ()>>,
    machine: u32,
    is_ready: bool,
    /// The earliest deadline that its last poll asked for.
    deadline: Instant,
    /// When the agenda will look at it next, which is never later.
    timer: Instant,
    group: Arc<Group>,
    place: Position,
}

#[derive(Default)]
pub(super) struct Tasks {
    all: Slab<Task>,
    ready: Vec<TaskId>,
    running: Option<TaskId>,
}

thread_local! {
    /// The earliest deadline that the running task has asked for in this poll.
    static DEADLINE: Cell<Instant> = const { Cell::new(Instant::NEVER) };
}

impl Tasks {
    pub(super) fn wake(&mut self, id: TaskId) {
        if let Some(task) = self.all.get_mut(id).filter(|task| !task.is_ready) {
            task.is_ready = true;
            task.future.iter().for_each(BoxFuture::prefetch);
            self.ready.push(id);
        }
    }

    pub(super) fn timer_fired(&mut self, id: TaskId, now: Instant, agenda: &mut Agenda) {
        let Some(task) = self.all.get_mut(id).filter(|task| task.timer == now) else { return };
        task.timer = Instant::NEVER;
        if task.deadline <= now {
            self.wake(id);
        } else {
            task.arm(id, agenda);
        }
    }

    pub(super) fn running(&self) -> TaskId {
        self.running.expect("only a task can wait")
    }
}

impl Task {
    fn arm(&mut self, id: TaskId, agenda: &mut Agenda) {
        if self.deadline < self.timer {
            self.timer = self.deadline;
            agenda.plan(self.timer, Event::Timer(id));
        }
    }
}

/// The data of a waker is its task's key, so it owns nothing.
static WAKER: RawWakerVTable =
    RawWakerVTable::new(|id| RawWaker::new(id, &WAKER), wake, wake, drop);

fn wake(id: *const ()) {
    world::with(|world| world.tasks.wake(id.addr() as TaskId));
}

/// Wakes the running task no later than `deadline`, unless it is polled before and asks no more.
pub(crate) fn wake_at(_: &Waker, deadline: Instant) {
    DEADLINE.set(DEADLINE.get().min(deadline));
}

/// Polls one of the tasks that are ready, if there is any.
pub(super) fn run_one() -> bool {
    let next = world::with(|world| loop {
        let tasks = &mut world.tasks;
        assert!(tasks.running.is_none(), "a task must not block");
        let index = match tasks.ready.len() {
            0 => return None,
            1 => 0,
            count => world.random.usize(..count),
        };
        let id = tasks.ready.swap_remove(index);
        if let Some(task) = tasks.all.get_mut(id) {
            (task.is_ready, tasks.running) = (false, Some(id));
            let future = task.future.take().expect("the task is not running");
            return Some((id, future, world.machines[task.machine as usize].clone()));
        }
    });
    let Some((id, mut future, machine)) = next else { return false };
    // SAFETY: The functions of `WAKER` never follow the pointer, and are safe with any value.
    let waker = unsafe { Waker::new(ptr::without_provenance(id as usize), &WAKER) };
    machine.enter(|| {
        let is_done = Pin::new(&mut future).poll(&mut Context::from_waker(&waker)).is_ready();
        world::with(|world| {
            world.tasks.running = None;
            let task = world.tasks.all.get_mut(id).expect("the task exists");
            (task.future, task.deadline) = (Some(future), DEADLINE.replace(Instant::NEVER));
            if !is_done {
                task.arm(id, &mut world.agenda);
            }
        });
        if is_done {
            remove(id);
        }
    });
    true
}

fn remove(id: TaskId) {
    let task = world::with(|world| world.tasks.all.remove(id).expect("the task exists"));
    assert!(task.future.is_some(), "deadlock: a task cancels its own scope");
    task.group.tasks.lock().remove(task.place);
    census::add(Resource::Task, -1);
}

/// Cancels every task of the current machine.
pub(super) fn cancel_all() {
    for group in machine::current().groups.take() {
        group.upgrade().inspect(|group| group.cancel());
    }
}

/// The tasks of one scope.
pub(crate) struct Group {
    machine: u32,
    tasks: Mutex<List<TaskId>>,
    is_cancelled: AtomicBool,
}

impl Group {
    pub(crate) fn new(_: Owner) -> Result<Arc<Self>> {
        let (machine, tasks) = (machine::current(), Mutex::new(List::new())?);
        let is_cancelled = machine.is_crashing.get().into();
        let group = Arc::new(Self { machine: machine.id as u32, tasks, is_cancelled });
        let mut groups = machine.groups.borrow_mut();
        groups.retain(|group| group.strong_count() > 0);
        groups.push(Arc::downgrade(&group));
        Ok(group)
    }

    pub(crate) fn spawn(this: &Arc<Self>, future: BoxFuture<'static, ()>, _: Owner) -> Result {
        if this.is_cancelled.load(Relaxed) {
            return Err(ESHUTDOWN);
        }
        let place = this.tasks.lock().push_back(world::with(|world| world.tasks.all.next_key()))?;
        let (future, machine, group) = (Some(future), this.machine, this.clone());
        let (deadline, timer) = (Instant::NEVER, Instant::NEVER);
        let task = Task { future, machine, is_ready: false, deadline, timer, group, place };
        census::add(Resource::Task, 1);
        world::with(|world| {
            let id = world.tasks.all.insert(task);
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
        self.tasks.lock().front().copied()
    }
}
