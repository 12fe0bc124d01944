// SPDX-License-Identifier: GPL-2.0

//! The virtual clock, and the loop that moves it from one event to the next.

use super::{
    machine::{Machine, State},
    module::ModuleInfo,
    task::{self, Tasks},
    tcp::{Network, Transmission},
};
use crate::time::{Duration, Instant};
use std::{cell::RefCell, collections::BTreeMap, marker::PhantomData, net::Ipv4Addr};

pub(super) enum Event {
    Timer(task::TaskId),
    Network(Transmission),
}

/// What will happen when. Events of the same moment keep the order in which they were planned.
#[derive(Default)]
pub(super) struct Agenda {
    events: BTreeMap<Appointment, Event>,
    planned: u64,
}

pub(super) type Appointment = (Instant, u64);

impl Agenda {
    pub(super) fn plan(&mut self, at: Instant, event: Event) -> Appointment {
        self.planned += 1;
        self.events.insert((at, self.planned), event);
        (at, self.planned)
    }

    pub(super) fn cancel(&mut self, appointment: Appointment) {
        self.events.remove(&appointment);
    }
}

pub(super) struct Universe {
    pub(super) now: Instant,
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
            now: Instant::default(),
            agenda: Agenda::default(),
            tasks: Tasks::default(),
            network: Network::new(random.fork()),
            machines: Vec::new(),
            machines_with_events: Vec::new(),
            random,
        }
    }
}

thread_local! {
    static UNIVERSE: RefCell<Universe> = RefCell::new(Universe::new(0));
}

/// `visit` must not run or drop protocol code, which would come back here.
pub(super) fn with<R>(visit: impl FnOnce(&mut Universe) -> R) -> R {
    UNIVERSE.with_borrow_mut(visit)
}

/// Runs one task or one event, unless nothing is left to do up to `limit`.
pub(super) fn step(limit: Instant) -> bool {
    task::run_one()
        || with(|world| {
            let Some(entry) = world.agenda.events.first_entry() else { return false };
            if entry.key().0 > limit {
                return false;
            }
            let ((at, _), event) = entry.remove_entry();
            world.now = at;
            match event {
                Event::Timer(id) => world.tasks.timer_fired(id),
                Event::Network(transmission) => {
                    let (network, mut context) = world.split_network();
                    network.transmit(&mut context, transmission);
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

    /// Runs everything that happens up to `moment`.
    pub fn run_until(&self, moment: Instant) {
        while step(moment) {}
        with(|world| world.now = world.now.max(moment));
    }

    /// Runs everything that happens in the next `duration`.
    pub fn run_for(&self, duration: Duration) {
        self.run_until(crate::time::now() + duration);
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
