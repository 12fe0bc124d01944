// SPDX-License-Identifier: GPL-2.0

//! The management target: tells clients which targets a file system has, and where they are.

#![forbid(unsafe_code)]
// Proving that a task is `Send` goes through every layer below.
#![recursion_limit = "256"]

mod file_system;
mod handler;
mod log;
mod script;
mod server;

/// `mgs` has no parameters.
mod params {
    libcfs::parameters! {}
}

use file_system::Running;
use handler::MgsHandler;
use libcfs::{files::Files, module, prelude::*};
use mgc::{llog, FileSystemName};
use obdclass::{DeviceSet, DeviceType, Obd};
use ptlrpc::{wire::Opcode, Service, ServiceSpec};
use server::Registry;

const MAX_REQUEST: usize = 8 * 1024;

libcfs::module! {
    type: MgsModule,
    name: "mgs",
    description: "Lustre's management target",
    subsystem: "Lustre",
    depends: [libcfs, obdclass, ptlrpc, ldlm, mgc],
}

/// The files own the file systems, and go after the service that uses those.
struct MgsModule {
    _service: Service,
    _files: Files,
}

impl module::Module for MgsModule {
    fn load() -> Result<Self> {
        let (obd, registry) = (module::find::<Obd>()?, new_arc(Registry::new()?)?);
        let device_type = DeviceType::new(obd.clone(), "mgs")?;
        let started = new_arc(DeviceSet::new("mgs")?)?;
        let (mut files, stopped, served) = (device_type.files(), started.clone(), registry.clone());
        files.command("start", move |text, _| {
            let (name, targets) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
            let checked = FileSystemName::new(name)?;
            started.start(name, || Running::start(&device_type, &registry, checked, targets))
        })?;
        files.command("stop", move |name, _| stopped.stop(name))?;
        let spec = ServiceSpec {
            name: "mgs",
            channel: llog::REQUESTS,
            max_request: MAX_REQUEST,
            needs_export: true,
            sessions: Some((Opcode::MGS_CONNECT, Opcode::MGS_DISCONNECT)),
        };
        let service = Service::start(&module::find()?, spec, MgsHandler(served))?;
        let directory = obd.debugfs.child("mgss")?.child("MGS")?;
        Ok(Self { _service: service.with_files(&directory)?, _files: files })
    }
}
