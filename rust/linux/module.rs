// SPDX-License-Identifier: GPL-2.0

//! Declaring modules, loading them on demand, and keeping them loaded.

use super::bindings;
use crate::prelude::*;
use kernel::{str::CStrExt, types::Opaque, ThisModule};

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
        pub static MODULE: $crate::linux::module::ModuleInfo =
            $crate::linux::module::ModuleInfo(&[$(&$dependency::MODULE),*]);

        #[allow(dead_code)]
        const THIS_OWNER: $crate::module::Owner = $crate::module::Owner::of_this_code();

        ::kernel::macros::module! {
            type: Entry,
            name: $name,
            description: $description,
            license: "GPL",
        }

        struct Entry {
            _instance: $type,
        }

        impl ::kernel::Module for Entry {
            fn init(_: &'static ::kernel::ThisModule) -> ::kernel::error::Result<Self> {
                Ok(Self { _instance: <$type as $crate::module::Module>::load()? })
            }
        }

        $($($crate::kernel_parameter!($alias = $($path)::+ . $field);)*)?
    };
}

/// Adds the [`Line`](crate::param::Line) to what `modinfo` prints.
#[doc(hidden)]
#[macro_export]
macro_rules! modinfo {
    ($line:expr) => {
        const _: () = {
            const LINE: $crate::param::Line = $line.text("\0");
            const LEN: usize = LINE.as_bytes().len();
            #[link_section = ".modinfo"]
            #[used(compiler)]
            static ENTRY: [u8; LEN] = *LINE.as_bytes().first_chunk().unwrap();
        };
    };
}

/// Refers to the modules that a module depends on, so that `depmod` sees each of them even when
/// all calls into it were inlined.
#[doc(hidden)]
pub struct ModuleInfo(pub &'static [&'static ModuleInfo]);

/// Names a module, so that others can keep it loaded.
pub struct Owner(#[doc(hidden)] pub ThisModule);

// SAFETY: A `struct module` belongs to no thread.
unsafe impl Send for Owner {}

impl PartialEq for Owner {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_ptr() == other.0.as_ptr()
    }
}

/// Keeps a module loaded.
pub struct Pinned(Owner);

impl Owner {
    /// The module that the calling code is linked into, as each has its own `__this_module`.
    #[doc(hidden)]
    #[inline(always)]
    pub const fn of_this_code() -> Self {
        #[allow(improper_ctypes)]
        extern "C" {
            static __this_module: Opaque<bindings::module>;
        }
        // SAFETY: This is that module's own `struct module`.
        Self(unsafe { ThisModule::from_ptr(__this_module.get()) })
    }

    /// Keeps the module loaded, unless it is on its way out.
    pub fn pin(self) -> Option<Pinned> {
        // SAFETY: An `Owner` is made by the code of its module, for a call that it is making.
        unsafe { bindings::try_module_get(self.0.as_ptr()) }.then(|| Pinned(self))
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        // SAFETY: This gives up the reference that `pin` took.
        unsafe { bindings::module_put(self.0 .0.as_ptr()) };
    }
}

/// Has `modprobe` load the module `name`, and sleeps until it has.
pub fn request(name: &str) -> Result {
    let name = text!("{name}\0")?;
    // SAFETY: The format takes one argument, and `name` is a string that ends in NUL.
    match unsafe { bindings::__request_module(true, c"%s".as_char_ptr(), name.as_ptr()) } {
        0 => Ok(()),
        _ => Err(ENOENT),
    }
}
