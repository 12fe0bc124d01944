// SPDX-License-Identifier: GPL-2.0

//! One simulated computer, driven as an administrator would drive a real one.

use super::{
    cache,
    module::{self, Loaded, ModuleInfo},
    task, world,
};
use crate::{
    alloc::Arc,
    census::Census,
    error::{code::*, Result},
    files::Operations,
    globals::Globals,
    time::Instant,
};
use std::{
    any::{Any, TypeId},
    cell::{Cell, RefCell},
    collections::VecDeque,
    net::Ipv4Addr,
    rc::Rc,
};

/// How many log lines a machine remembers.
const LOG_LINES: usize = 200;

/// What running code uses comes first, to share a line of the cache.
#[repr(C)]
pub(super) struct State {
    pub(super) globals: RefCell<Option<Arc<Globals>>>,
    pub(super) census: Census,
    pub(super) has_events: Cell<bool>,
    pub(super) is_crashing: Cell<bool>,
    pub(super) is_frozen: Cell<bool>,
    pub(super) memory_pressure: Cell<u8>,
    pub(super) parameters: RefCell<Vec<(TypeId, Arc<dyn Any + Send + Sync>)>>,
    pub(super) id: usize,
    pub(super) catalogue: &'static [&'static ModuleInfo],
    pub(super) interfaces: Vec<Ipv4Addr>,
    pub(super) has_ipv4: Cell<bool>,
    /// Module, parameter and value, as in `/etc/modprobe.d`.
    pub(super) options: RefCell<Vec<(String, String, String)>>,
    pub(super) modules: RefCell<Vec<Loaded>>,
    pub(super) files: RefCell<super::files::Table>,
    pub(super) services: super::control::Services,
    pub(super) mounts: super::drive::Mounts,
    pub(super) groups: RefCell<Vec<std::sync::Weak<task::Group>>>,
    log: RefCell<VecDeque<(Instant, String)>>,
}

impl State {
    pub(super) fn new(
        id: usize,
        catalogue: &'static [&'static ModuleInfo],
        interfaces: Vec<Ipv4Addr>,
    ) -> Rc<Self> {
        Rc::new(Self {
            id,
            catalogue,
            interfaces,
            has_ipv4: Cell::new(true),
            options: RefCell::default(),
            modules: RefCell::default(),
            parameters: RefCell::default(),
            files: RefCell::default(),
            services: Default::default(),
            mounts: Default::default(),
            globals: RefCell::default(),
            groups: RefCell::default(),
            census: Census::new(),
            has_events: Cell::new(false),
            is_crashing: Cell::new(false),
            is_frozen: Cell::new(false),
            memory_pressure: Cell::new(0),
            log: RefCell::default(),
        })
    }

    pub(super) fn print(&self, line: String) {
        // A crash drops the modules' values, which a power cut would leave no time to complain of.
        if self.is_crashing.get() {
            return;
        }
        let mut log = self.log.borrow_mut();
        if log.len() == LOG_LINES {
            log.pop_front();
        }
        log.push_back((crate::time::now(), line));
    }
}

thread_local! {
    /// The machine whose code is running. Unit tests that need none get a bare one.
    static CURRENT: RefCell<Rc<State>> = RefCell::new(State::new(usize::MAX, &[], Vec::new()));
}

pub(super) fn current() -> Rc<State> {
    CURRENT.with_borrow(Rc::clone)
}

#[inline]
pub(super) fn with_current<R>(visit: impl FnOnce(&State) -> R) -> R {
    CURRENT.with_borrow(|machine| visit(machine))
}

/// A simulated computer.
#[derive(Clone)]
pub struct Machine(pub(super) Rc<State>);

impl Machine {
    /// Its index among the machines of its world.
    pub fn id(&self) -> usize {
        self.0.id
    }

    /// Runs `code` as a process on this machine.
    pub fn enter<R>(&self, code: impl FnOnce() -> R) -> R {
        struct Leave(Rc<State>);
        impl Drop for Leave {
            fn drop(&mut self) {
                CURRENT.with_borrow_mut(|current| std::mem::swap(current, &mut self.0));
            }
        }
        let _leave = Leave(CURRENT.replace(self.0.clone()));
        code()
    }

    /// Starts to fetch the start of its state, which is next to its count of references.
    pub(super) fn fetch(&self) {
        cache::fetch(&self.0.globals);
    }

    /// Adds `options MODULE NAME=VALUE` to the machine's modprobe configuration.
    pub fn add_option(&self, module: &str, name: &str, value: &str) {
        self.0.options.borrow_mut().push((module.into(), name.into(), value.into()));
    }

    /// Loads a module and those that it needs.
    pub fn modprobe(&self, name: &str) -> Result {
        self.enter(|| module::request(name))
    }

    /// Unloads one module.
    pub fn rmmod(&self, name: &str) -> Result {
        self.enter(|| module::unload(&self.0, name))
    }

    /// The loaded modules, oldest first.
    pub fn lsmod(&self) -> Vec<&'static str> {
        self.0.modules.borrow().iter().map(|module| module.info.name).collect()
    }

    /// The paths of the files in sysfs and debugfs.
    pub fn files(&self) -> Vec<String> {
        let mut paths = module::parameter_paths(&self.0);
        paths.extend(self.0.files.borrow().paths());
        paths.sort_unstable();
        paths
    }

    /// Reads a file in sysfs or debugfs.
    pub fn read(&self, path: &str) -> Result<String> {
        self.enter(|| Ok(self.open(path)?.read()?.to_string()))
    }

    /// Writes a file in sysfs or debugfs, and returns its answer.
    pub fn write(&self, path: &str, text: &str) -> Result<String> {
        self.enter(|| Ok(self.open(path)?.write(text.as_bytes())?.to_string()))
    }

    /// Takes the latest lines of the kernel log.
    pub fn take_log(&self) -> Vec<(Instant, String)> {
        self.0.log.take().into()
    }

    /// Cuts the machine off from all others, or joins it to them again.
    pub fn set_isolated(&self, isolated: bool) {
        world::with(|world| world.network.set_isolated(self.0.id, isolated));
    }

    /// Stops its tasks, or lets them carry on. Its clock runs meanwhile, and its sockets fill up.
    /// Returns whether it was frozen.
    pub fn set_frozen(&self, frozen: bool) -> bool {
        let was_frozen = self.0.is_frozen.replace(frozen);
        if was_frozen && !frozen {
            world::with(|world| world.tasks.release_held());
        }
        was_frozen
    }

    /// Has reclaim take a clean page, before it is used again, in `percent` of all cases.
    pub fn set_memory_pressure(&self, percent: u8) {
        self.0.memory_pressure.set(percent);
    }

    /// Leaves its interfaces only their addresses of IPv6.
    pub fn drop_ipv4(&self) {
        self.0.has_ipv4.set(false);
    }

    /// Limits what each of its interfaces carries, in both directions together.
    pub fn set_bandwidth(&self, bytes_per_second: u64) {
        world::with(|world| world.network.set_bandwidth(self.0.id, bytes_per_second));
    }

    /// Changes the state of the cable in its interface number `index`.
    pub fn set_link(&self, index: usize, link: super::Link) {
        world::with(|world| world.network.set_link(self.0.interfaces[index], link));
        self.enter(crate::net::announce_interface_change);
    }

    /// Cuts the power. Nothing more is sent, and all that was in memory is lost.
    pub fn crash(&self) {
        self.set_frozen(false);
        self.0.is_crashing.set(true);
        world::with(|world| world.network.power_off(self.0.id));
        self.0.mounts.power_off(self.0.id);
        self.enter(|| {
            task::cancel_all();
            let pop = || self.0.modules.borrow_mut().pop();
            while let Some(module) = pop() {
                drop(module);
            }
        });
        self.0.is_crashing.set(false);
    }

    /// Switches a crashed machine on again, with no module loaded.
    pub fn power_on(&self) {
        world::with(|world| world.network.power_on(self.0.id));
    }

    fn open(&self, path: &str) -> Result<Rc<Operations>> {
        let parameter = module::parameter_file(&self.0, path).map(Rc::new);
        parameter.or_else(|| self.0.files.borrow().find(path)).ok_or(ENOENT)
    }
}
