// SPDX-License-Identifier: GPL-2.0

//! Loading and unloading, as `modprobe` and the kernel do them.

use super::machine::{self, State};
use crate::{
    files::Operations,
    param::{Parameter, Spec},
    prelude::*,
};
use std::any::{Any, TypeId};

/// A name under which a module accepts a parameter.
pub struct Declaration {
    /// The name, which for an alias differs from the one in `spec`.
    pub name: &'static str,
    /// The module that has the parameter, which for an alias may be another.
    pub owner: &'static str,
    /// The parameter.
    pub spec: &'static Spec,
    #[doc(hidden)]
    pub visit: fn(Visitor<'_>) -> Result,
}

/// Is shown a parameter of the current machine.
type Visitor<'a> = &'a mut dyn FnMut(&dyn Parameter) -> Result;

/// What a `.ko` file would say about a module.
pub struct ModuleInfo {
    /// The module's name.
    pub name: &'static str,
    /// The modules that it calls directly.
    pub depends: &'static [&'static ModuleInfo],

    /// Its own parameters.
    pub parameters: &'static [Declaration],
    /// Further names for parameters, its own or a lower module's.
    pub aliases: &'static [Declaration],
    #[doc(hidden)]
    pub parameters_type: fn() -> TypeId,
    #[doc(hidden)]
    pub load: fn() -> Result<Box<dyn Any>>,
}

impl ModuleInfo {
    /// Every name that the module accepts as an option.
    pub fn declarations(&self) -> impl Iterator<Item = &'static Declaration> {
        self.parameters.iter().chain(self.aliases)
    }
}

/// Declares the crate to be a module. Its parameters are those of `crate::params`.
#[macro_export]
macro_rules! module {
    (
        type: $type:ident,
        name: $name:literal,
        description: $description:literal,
        subsystem: $subsystem:literal,
        depends: [$($dependency:ident),*],
        $(aliases: { $($alias:ident = $($path:ident)::+ . $field:ident,)* },)?
    ) => {
        #[allow(dead_code)]
        const SUBSYSTEM: &str = $subsystem;

        #[doc = $description]
        pub static MODULE: $crate::host::ModuleInfo = $crate::host::ModuleInfo {
            name: $name,
            depends: &[$(&$dependency::MODULE),*],
            parameters: params::Params::DECLARATIONS,
            aliases: &[$($($crate::declaration!($alias = $($path)::+ . $field)),*)?],
            parameters_type: ::core::any::TypeId::of::<params::Params>,
            load: || Ok(::std::boxed::Box::new(<$type as $crate::module::Module>::load()?)),
        };

        #[allow(dead_code)]
        const THIS_OWNER: $crate::module::Owner = $crate::module::Owner($name);
    };
}

pub(super) struct Loaded {
    pub(super) info: &'static ModuleInfo,
    /// Each [`Pinned`] holds a clone.
    pins: Arc<()>,
    _instance: Box<dyn Any>,
}

/// Names a module, so that others can keep it loaded.
#[derive(Clone, Copy)]
pub struct Owner(#[doc(hidden)] pub &'static str);

/// Keeps a module loaded.
pub struct Pinned {
    _pin: Arc<()>,
}

impl Owner {
    /// Simulated code is never unmapped, so it does not matter where it is.
    pub(crate) fn of_this_code() -> Self {
        Self("libcfs")
    }

    /// Keeps the module loaded, unless it is on its way out.
    pub fn pin(self) -> Option<Pinned> {
        let machine = machine::current();
        let modules = machine.modules.borrow();
        let module = modules.iter().find(|module| module.info.name == self.0)?;
        Some(Pinned { _pin: module.pins.clone() })
    }
}

/// Loads the module `name` as `modprobe` would.
pub fn request(name: &str) -> Result {
    let machine = machine::current();
    let info = machine.catalogue.iter().find(|info| info.name == name).ok_or(ENOENT)?;
    load(&machine, info)
}

fn load(machine: &State, info: &'static ModuleInfo) -> Result {
    if machine.modules.borrow().iter().any(|module| module.info.name == info.name) {
        return Ok(());
    }
    for dependency in info.depends {
        load(machine, dependency)?;
    }

    machine.parameters.borrow_mut().retain(|(id, _)| *id != (info.parameters_type)());
    for (_, name, value) in machine.options.borrow().iter().filter(|option| option.0 == info.name) {
        match info.declarations().find(|declaration| declaration.name == name) {
            Some(declaration) => (declaration.visit)(&mut |parameter| parameter.set(value))?,
            None => machine.print(format!("{}: unknown parameter '{name}' ignored", info.name)),
        }
    }
    let instance = (info.load)()?;
    let module = Loaded { info, pins: Arc::new(()), _instance: instance };
    machine.modules.borrow_mut().push(module);
    Ok(())
}

pub(super) fn parameter_paths(machine: &State) -> std::vec::Vec<String> {
    let paths_of = |info: &'static ModuleInfo| {
        info.declarations().map(|it| ["/sys/module/", info.name, "/parameters/", it.name].concat())
    };
    machine.modules.borrow().iter().flat_map(|module| paths_of(module.info)).collect()
}

/// These are most of a machine's files, so each is made only when it is opened.
pub(super) fn parameter_file(machine: &State, path: &str) -> Option<Operations> {
    let (module, name) = path.strip_prefix("/sys/module/")?.split_once("/parameters/")?;
    let info = machine.modules.borrow().iter().find(|loaded| loaded.info.name == module)?.info;
    let Declaration { spec, visit, .. } = info.declarations().find(|it| it.name == name)?;
    let show = |out: &mut Text| {
        visit(&mut |parameter| parameter.show(out))?;
        out.push("\n")
    };
    let store = |text: &str, _: &mut Text| visit(&mut |parameter| parameter.set(text));
    let mut operations = Operations { show: Some(Box::new(show)), store: None };
    if spec.writable {
        operations.store = Some(Box::new(store));
    }
    Some(operations)
}

pub(super) fn unload(machine: &State, name: &str) -> Result {
    let mut modules = machine.modules.borrow_mut();
    let index = modules.iter().position(|module| module.info.name == name).ok_or(ENOENT)?;
    let mut dependencies = modules.iter().flat_map(|module| module.info.depends);
    if Arc::strong_count(&modules[index].pins) > 1 || dependencies.any(|info| info.name == name) {
        return Err(EBUSY);
    }
    let module = modules.remove(index);
    drop(modules);
    drop(module);
    Ok(())
}
