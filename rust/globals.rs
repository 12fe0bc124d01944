// SPDX-License-Identifier: GPL-2.0

//! The little state that exists once per machine.

use crate::{journal::Journal, prelude::*};
use core::any::Any;

pub(crate) struct Globals {
    /// What modules offer to those above them: an `Arc<T>` for each type `T`.
    pub(crate) published: Mutex<Vec<Box<dyn Any + Send>>>,
    pub(crate) journal: Mutex<Journal>,
    /// How many times a parameter has been written.
    pub(crate) parameter_writes: Monitor<u64>,
}

impl Globals {
    pub(crate) fn new() -> Result<Arc<Self>> {
        new_arc(Self {
            published: new_mutex!(Vec::new())?,
            journal: new_mutex!(Journal::default())?,
            parameter_writes: new_monitor!(0)?,
        })
    }
}
