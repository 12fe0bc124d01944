// SPDX-License-Identifier: GPL-2.0

//! The virtual clock, and the loop that moves it from one event to the next.

use super::{
    agenda::{Agenda, Event},
    machine::{Machine, State},
    module::ModuleInfo,
    task::{self, Tasks},
    tcp::{Network, Tamperer},
};
use crate::time::{Duration, Instant};
use std::{
    cell::{Cell, RefCell},
    marker::PhantomData,
    net::Ipv4Addr,
};

pub(super) struct Universe {
    pub(super) random: fastrand::Rng,
    pub(super) agenda: Agenda,
    pub(super) tasks: Tasks,
    pub(super) network: Network,
    pub(super) machines: Vec<Machine>,
    pub(super) machines_with_events: Vec<usize>,
}

impl Universe {
    fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            agenda: Agenda::default(),
            tasks: Tasks::default(),
            network: Network::new(random.fork()),
            machines: Vec::new(),
            machines_with_events: Vec::new(),
            random,
        }
    }

    /// Fetches what the next events will need. Each step follows pointers that the last fetched.
    fn look_ahead(&mut self, now: Instant) {
        let Self { agenda, tasks, network, .. } = self;
        agenda.look_ahead(|event, steps_left| match (event, steps_left) {
            (Event::Timer(id), 2) => tasks.fetch(id),
            // A task whose deadline has moved on since is not woken.
            (Event::Timer(id), _) => tasks.fetch_more(id, now + Duration::from_millis(2)),
            (Event::Transmission(id), 4) => network.fetch_sender(id),
            (Event::Transmission(id), 3) => network.fetch_receiver(id),
            (Event::Transmission(id), _) => match network.reader_of(id) {
                Some(task) if steps_left == 2 => tasks.fetch(task),
                Some(task) => tasks.fetch_more(task, Instant::NEVER),
                None => {}
            },
        });
    }
}

thread_local! {
    static NOW: Cell<Instant> = const { Cell::new(Instant::from_nanos(0)) };
    static UNIVERSE: RefCell<Universe> = RefCell::new(Universe::new(0));
}

/// `visit` must not run or drop protocol code, which would come back here.
#[inline]
pub(super) fn with<R>(visit: impl FnOnce(&mut Universe) -> R) -> R {
    UNIVERSE.with_borrow_mut(visit)
}

#[inline]
pub(super) fn now() -> Instant {
    NOW.get()
}

/// Runs one task or one event, unless nothing is left to do up to `limit`.
pub(super) fn step(limit: Instant) -> bool {
    task::run_one()
        || with(|world| {
            let Some((at, event)) = world.agenda.take_next(limit) else { return false };
            NOW.set(at);
            world.look_ahead(at);
            match event {
                Event::Timer(id) => world.tasks.timer_fired(id, at, &mut world.agenda),
                Event::Transmission(id) => {
                    let (network, mut context) = world.split_network();
                    network.transmit(&mut context, id);
                }
            }
            true
        })
}

/// A simulation. A thread has one at a time, and the same seed gives the same history.
pub struct World {
    catalogue: &'static [&'static ModuleInfo],
    _this_thread: PhantomData<*const ()>,
}

impl World {
    /// An empty world whose machines have the modules of `catalogue` installed.
    pub fn new(seed: u64, catalogue: &'static [&'static ModuleInfo]) -> Self {
        NOW.set(Instant::default());
        let previous = UNIVERSE.replace(Universe::new(seed));
        assert!(previous.machines.is_empty(), "this thread has a world already");
        Self { catalogue, _this_thread: PhantomData }
    }

    /// Adds a running machine whose `eth0`, `eth1`, ... have these addresses.
    pub fn add_machine(&self, interfaces: &[Ipv4Addr]) -> Machine {
        with(|world| {
            let id = world.machines.len();
            let machine = Machine(State::new(id, self.catalogue, interfaces.to_vec()));
            world.network.add_host(interfaces);
            world.machines.push(machine.clone());
            machine
        })
    }

    /// Has all traffic from now on pass through `tamperer`.
    pub fn set_tamperer(&self, tamperer: Option<Tamperer>) {
        with(|world| world.network.tamperer = tamperer);
    }

    /// Runs everything that happens up to `moment`.
    pub fn run_until(&self, moment: Instant) {
        while step(moment) {}
        NOW.set(now().max(moment));
    }

    /// Runs everything that happens in the next `duration`.
    pub fn run_for(&self, duration: Duration) {
        self.run_until(now() + duration);
    }

    /// The machines that have recorded events since the last call.
    pub fn take_machines_with_events(&self) -> Vec<Machine> {
        with(|world| {
            let ids = std::mem::take(&mut world.machines_with_events);
            let machines = ids.into_iter().map(|id| world.machines[id].clone());
            machines.inspect(|machine| machine.0.has_events.set(false)).collect()
        })
    }
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            // Running more protocol code now could only hide the failure behind a second one.
            std::mem::forget(UNIVERSE.replace(Universe::new(0)));
            return;
        }
        with(|world| world.machines.clone()).iter().for_each(Machine::crash);
        UNIVERSE.set(Universe::new(0));
    }
}
