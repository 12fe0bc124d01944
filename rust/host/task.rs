// SPDX-License-Identifier: GPL-2.0

//! Tasks, run one at a time in an order that the seed decides.

use super::{
    agenda::{Agenda, Event},
    cache::{self, Footprint},
    machine::{self, Machine},
    slab::{index_of, Key, Slab},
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
    machine: Machine,
    is_ready: bool,
    fetched: Fetched,
    /// The earliest deadline that its last poll asked for.
    deadline: Instant,
    /// When the agenda will look at it next, which is never later.
    timer: Instant,
}

/// How much of a task has been fetched since its last poll. The CPU would stall over all at once.
#[derive(Clone, Copy, PartialEq)]
enum Fetched {
    Nothing,
    Future,
    Everything,
}

/// What only the end of a task needs.
struct Membership {
    group: Arc<Group>,
    place: Position,
}

#[derive(Default)]
pub(super) struct Tasks {
    all: Slab<Task>,
    /// These two go by the indices of `all`.
    footprints: Vec<Footprint>,
    memberships: Vec<Option<Membership>>,
    ready: Vec<TaskId>,
    /// Those that are ready on a frozen machine.
    held: Vec<TaskId>,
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
            task.fetch_future();
            self.ready.push(id);
        }
    }

    /// Those whose machines are still frozen will be held again.
    pub(super) fn release_held(&mut self) {
        self.ready.append(&mut self.held);
    }

    /// The first step in fetching a task that will soon wake.
    pub(super) fn fetch(&self, id: TaskId) {
        self.all.fetch(id);
        cache::fetch(&self.footprints[index_of(id)]);
    }

    /// The next step, for a task that will wake if its deadline is no later than `by`.
    pub(super) fn fetch_more(&mut self, id: TaskId, by: Instant) {
        match self.all.get_mut(id).filter(|task| task.deadline <= by) {
            Some(task) if task.fetched == Fetched::Nothing => task.fetch_future(),
            Some(task) => task.fetch_footprint(&self.footprints[index_of(id)]),
            None => {}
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
    fn fetch_future(&mut self) {
        if let Some(future) = self.future.as_ref().filter(|_| self.fetched == Fetched::Nothing) {
            self.fetched = Fetched::Future;
            self.machine.fetch();
            cache::fetch(future.state());
        }
    }

    fn fetch_footprint(&mut self, footprint: &Footprint) {
        if let Some(future) = self.future.as_ref().filter(|_| self.fetched == Fetched::Future) {
            self.fetched = Fetched::Everything;
            footprint.fetch(future.state());
        }
    }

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
    let Some(id) = TaskId::new(id.addr() as u64) else { return };
    world::with(|world| {
        world.tasks.fetch(id);
        world.tasks.wake(id);
    });
}

/// Wakes the running task no later than `deadline`, unless it is polled before and asks no more.
#[inline]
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
            if task.machine.0.is_frozen.get() {
                tasks.held.push(id);
                continue;
            }
            let footprint = &tasks.footprints[index_of(id)];
            task.fetch_footprint(footprint);
            footprint.resume();
            (task.is_ready, task.fetched, tasks.running) = (false, Fetched::Nothing, Some(id));
            let future = task.future.take().expect("the task is not running");
            return Some((id, future, task.machine.clone()));
        }
    });
    let Some((id, mut future, machine)) = next else { return false };
    // SAFETY: The functions of `WAKER` never follow the pointer, and are safe with any value.
    let waker = unsafe { Waker::new(ptr::without_provenance(id.get() as usize), &WAKER) };
    machine.enter(|| {
        let is_done = Pin::new(&mut future).poll(&mut Context::from_waker(&waker)).is_ready();
        world::with(|world| {
            world.tasks.running = None;
            world.tasks.footprints[index_of(id)].suspend();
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
    let (task, Membership { group, place }) = world::with(|world| {
        let tasks = &mut world.tasks;
        tasks.all.remove(id).zip(tasks.memberships[index_of(id)].take()).expect("the task exists")
    });
    assert!(task.future.is_some(), "deadlock: a task cancels its own scope");
    group.tasks.lock().remove(place);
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
        let (footprint, membership) =
            (Footprint::of(future.state()), Some(Membership { group: this.clone(), place }));
        let fetched = Fetched::Everything;
        let (future, deadline, timer) = (Some(future), Instant::NEVER, Instant::NEVER);
        census::add(Resource::Task, 1);
        world::with(|world| {
            let (machine, tasks) =
                (world.machines[this.machine as usize].clone(), &mut world.tasks);
            let task = Task { future, machine, is_ready: true, fetched, deadline, timer };
            let id = tasks.all.insert(task);
            if index_of(id) == tasks.footprints.len() {
                tasks.footprints.push(footprint);
                tasks.memberships.push(None);
            }
            tasks.footprints[index_of(id)] = footprint;
            tasks.memberships[index_of(id)] = membership;
            tasks.ready.push(id);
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
