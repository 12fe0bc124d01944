// SPDX-License-Identifier: GPL-2.0

//! Parameters, of which each machine has its own.

use super::{cache, machine};
use crate::prelude::*;
use std::{any::TypeId, sync};

/// The values of a module's parameters on one machine.
pub type Handle<P> = Arc<P>;

#[doc(hidden)]
#[macro_export]
macro_rules! register_parameters {
    ($($name:ident)*) => {
        #[allow(unreachable_pub)]
        impl Params {
            /// The values on this machine.
            pub fn get() -> $crate::param::Handle<Self> {
                $crate::host::parameters_of(Self::new)
            }

            #[doc(hidden)]
            pub const DECLARATIONS: &'static [$crate::host::Declaration] =
                &[$($crate::declaration!($name = self.$name)),*];
        }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! declaration {
    ($name:ident = $($path:ident)::+ . $field:ident) => {
        $crate::host::Declaration {
            name: stringify!($name),
            owner: $($path)::+::specs::OWNER,
            spec: &$($path)::+::specs::$field,
            visit: |visit| visit(&$($path)::+::Params::get().$field),
        }
    };

}

#[doc(hidden)]
pub fn parameters_of<P: Send + Sync + 'static>(defaults: fn() -> P) -> Handle<P> {
    machine::with_current(|machine| {
        let mut parameters = machine.parameters.borrow_mut();
        let index = parameters.iter().position(|(id, _)| *id == TypeId::of::<P>());
        let index = index.unwrap_or_else(|| {
            parameters.push((TypeId::of::<P>(), Arc::new(defaults())));
            parameters.len() - 1
        });
        cache::note_use(&parameters[index]);
        let values = parameters[index].1.clone().downcast::<P>().expect("it is filed by its type");
        cache::note_use(&*values);
        values
    })
}

/// The value of a text parameter.
pub(crate) struct TextCell(sync::Mutex<Text>);

impl TextCell {
    pub(crate) const fn new() -> Self {
        Self(sync::Mutex::new(Text::new()))
    }

    pub(crate) fn get(&self) -> Result<Text> {
        Text::copy(&self.0.lock().unwrap())
    }

    pub(crate) fn set(&self, text: &str) -> Result {
        Text::copy(text).map(|text| *self.0.lock().unwrap() = text)
    }
}
