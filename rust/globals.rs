// SPDX-License-Identifier: GPL-2.0

//! The little state that exists once per machine.

use crate::{journal::Journal, platform, prelude::*};
use core::{
    any::Any,
    future::{pending, Future},
};

pub(crate) struct Globals {
    /// What modules offer to those above them: an `Arc<T>` for each type `T`.
    pub(crate) published: Mutex<Vec<Box<dyn Any + Send>>>,
    pub(crate) journal: Mutex<Journal>,
    /// How many times a parameter has been written.
    pub(crate) parameter_writes: Monitor<u64>,
    /// How many times a network device has changed its state.
    pub(crate) device_changes: Monitor<u64>,
}

type Counter = fn(&Globals) -> &Monitor<u64>;

/// Counts a change, unless `libcfs` is still loading and there is nobody to tell.
pub(crate) fn announce(counter: Counter) {
    if let Ok(globals) = platform::globals() {
        counter(&globals).update(|count| *count += 1);
    }
}

/// Completes once a change has been announced after this call.
pub(crate) fn until_announced(counter: Counter) -> impl Future<Output = ()> {
    let globals = platform::globals();
    let seen = globals.as_ref().map_or(0, |globals| *counter(globals).lock());
    async move {
        let Ok(globals) = globals else { return pending().await };
        counter(&globals).wait_until(move |&count| count != seen).await;
    }
}

impl Globals {
    pub(crate) fn new() -> Result<Arc<Self>> {
        new_arc(Self {
            published: new_mutex!(Vec::new())?,
            journal: new_mutex!(Journal::default())?,
            parameter_writes: new_monitor!(0)?,
            device_changes: new_monitor!(0)?,
        })
    }
}
