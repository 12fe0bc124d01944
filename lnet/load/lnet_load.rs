// SPDX-License-Identifier: GPL-2.0

//! A load generator for LNet. It sends as many messages as Lustre's `lst`, of the same kinds and
//! sizes, but has a format and portals of its own.

#![forbid(unsafe_code)]

mod client;
mod request;
mod server;

/// `lnet_load` has no parameters.
mod params {
    libcfs::parameters! {}
}

use client::Load;
use libcfs::{
    files::{Directory, Files, Tree},
    module,
    prelude::*,
    task::Scope,
};
use lnet::{Lnet, Network};

libcfs::module! {
    type: LoadModule,
    name: "lnet_load",
    description: "A load generator for LNet",
    subsystem: "LNet",
    depends: [libcfs, lnet],
}

struct LoadModule {
    _files: Files,
    _server: Scope,
    _network: Network,
}

impl module::Module for LoadModule {
    fn load() -> Result<Self> {
        let lnet = module::find::<Lnet>()?;
        let (_network, _server) = (Network::up(lnet.clone())?, server::start(&lnet)?);
        let running = new_arc(new_mutex!(None::<Load>)?)?;
        let mut files = Files::new(Directory::root(Tree::Debugfs, "lnet_load")?);
        let (started, stopped) = (running.clone(), running.clone());
        files.command("start", move |text, _| match &mut *started.lock() {
            Some(_) => Err(refuse!(EBUSY, "start: a load is running already")),
            slot => Load::start(&lnet, text).map(|load| *slot = Some(load)),
        })?;
        files.command("stop", move |_, _| {
            *stopped.lock() = None;
            Ok(())
        })?;
        files.show("counts", move |out| running.lock().iter().try_for_each(|it| it.show(out)))?;
        Ok(Self { _files: files, _server, _network })
    }
}
