// SPDX-License-Identifier: GPL-2.0

//! A listener that all of a driver's interfaces share.

use libcfs::{prelude::*, task::Scope};

/// Keeps the tasks that accept connections for as long as any interface needs them.
pub struct SharedListener(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    interfaces: usize,
    tasks: Option<Scope>,
}

/// One interface's share in a [`SharedListener`].
pub struct Listening(Arc<Mutex<State>>);

impl SharedListener {
    /// One that does not listen yet.
    pub fn new() -> Result<Self> {
        new_arc(new_mutex!(State::default())?).map(Self)
    }

    /// Takes a share. If there are no tasks, `listen` starts them, or declines to.
    pub fn share(&self, listen: &dyn Fn() -> Result<Option<Scope>>) -> Result<Listening> {
        let mut state = self.0.lock();
        if state.tasks.is_none() {
            state.tasks = listen()?;
        }
        state.interfaces += 1;
        Ok(Listening(self.0.clone()))
    }
}

impl Drop for Listening {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.interfaces -= 1;
        if state.interfaces == 0 {
            state.tasks = None;
        }
    }
}
