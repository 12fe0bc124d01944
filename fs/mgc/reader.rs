// SPDX-License-Identifier: GPL-2.0

//! Connecting to a management target, and reading a file system's log there.

use crate::{
    configuration::Interpreter,
    llog::{self, Cursor, Entry, CHUNK},
    record::Record,
    Configuration, FileSystemName,
};
use libcfs::{future::boxed_with, module, prelude::*, task::Spawner, time::within};
use lnet::Nid;
use obdclass::Uuid;
use ptlrpc::{
    wire::{mds::InodeBody, Opcode, Segments},
    Import, ImportObserver, ImportSpec, Reply, Request,
};

/// Enough for a connect to one NID to time out.
const PATIENCE_PER_NID: Duration = seconds(15);

/// Nothing is cached, so an eviction costs nothing.
struct Unconcerned;

impl ImportObserver for Unconcerned {
    fn evicted(&self) {}
}

/// Ends the import's task when it is dropped.
struct Connection(Arc<Import>);

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.abandon();
    }
}

pub(crate) async fn read(
    tasks: Spawner,
    nids: &[Nid],
    name: FileSystemName,
) -> Result<Configuration> {
    let connection = Connection::start(&tasks, nids)?;
    let outcome = boxed_with(|| connection.read_log(name))?.await;
    boxed_with(|| connection.0.close())?.await;
    let device = &connection.0.spec().name;
    let failed = |error, why| refuse!(error, "{device}: cannot find file system {name}: {why}");
    match outcome {
        Ok(found) if found.metadata_targets.is_empty() => {
            Err(failed(ENODEV, "it has no metadata target yet"))
        }
        Ok(found) => Ok(found),
        Err(ENOENT) => Err(failed(ENOENT, "the management target knows none of that name")),
        Err(ETIMEDOUT) => Err(failed(ETIMEDOUT, "no management target has answered")),
        Err(error) => Err(refuse!(error, "{device}: cannot read the log of {name}: {error}")),
    }
}

impl Connection {
    #[inline(never)]
    fn start(tasks: &Spawner, nids: &[Nid]) -> Result<Self> {
        let spec = ImportSpec {
            name: text!("MGC{}", nids.first().ok_or(EINVAL)?)?,
            client: Uuid::random()?,
            target: Uuid::new(llog::TARGET)?,
            nids: Vec::from_slice(nids)?,
            channel: llog::REQUESTS,
            connect: Opcode::MGS_CONNECT,
            disconnect: Opcode::MGS_DISCONNECT,
        };
        let this = Self(Import::new(module::find()?, spec)?);
        Import::start(&this.0, tasks, Unconcerned)?;
        Ok(this)
    }

    async fn call(&self, opcode: Opcode, segments: Segments) -> Result<Reply> {
        let request = Request::new(opcode, llog::REQUESTS, segments).with_reply_list(CHUNK);
        let patience = PATIENCE_PER_NID * (self.0.spec().nids.len() as u32 + 1);
        let answered = boxed_with(|| self.0.call_in_any_epoch(&request))?;
        within(patience, answered).await?
    }

    async fn read_log(&self, name: FileSystemName) -> Result<Configuration> {
        let log = text!("{name}{}\0", llog::CLIENT_SUFFIX)?;
        let open = Segments::of(&Cursor::default())?.and(&*log)?.and(&InodeBody::default())?;
        let opened = self.call(Opcode::LLOG_ORIGIN_HANDLE_CREATE, open).await?;
        let mut cursor = opened.message.field::<Cursor>(0)?.rewound();
        let header =
            self.call(Opcode::LLOG_ORIGIN_HANDLE_READ_HEADER, Segments::of(&cursor)?).await?;
        let mut in_force = llog::decode_header(header.message.segment(0)?)?.peekable();
        let mut interpreter = Interpreter::default();
        while let Some(&wanted) = in_force.peek() {
            cursor.wanted.set(wanted);
            let reply =
                self.call(Opcode::LLOG_ORIGIN_HANDLE_NEXT_BLOCK, Segments::of(&cursor)?).await?;
            let moved: Cursor = reply.message.field(0)?;
            (cursor.reached, cursor.offset) = (moved.reached, moved.offset);
            for entry in Entry::all_in(reply.message.segment(1)?) {
                if in_force.next_if_eq(&entry.index).is_some() && entry.kind == llog::CONFIGURATION
                {
                    interpreter.follow(&Record::decode(entry.contents)?)?;
                }
            }
            if in_force.peek() == Some(&wanted) {
                return Err(EPROTO);
            }
        }
        interpreter.finish()
    }
}
