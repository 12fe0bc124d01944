// SPDX-License-Identifier: GPL-2.0

//! The requests of a management target.

use crate::server::Registry;
use ldlm::Enqueue;
use libcfs::{future::boxed, prelude::*};
use mgc::{
    llog::{self, Cursor},
    FileSystemName,
};
use ptlrpc::{
    wire::{Message, Opcode, Segments},
    Handler, Incoming, Response,
};

/// The sequence that Lustre numbers its named logs in.
const LOG_SEQUENCE: u64 = 0xa;

pub(crate) struct MgsHandler(pub(crate) Arc<Registry>);

impl Handler for MgsHandler {
    async fn handle(&self, request: &Incoming) -> Result<Response> {
        match request.opcode() {
            Opcode::LDLM_ENQUEUE => {
                let locks = self.0.locks()?;
                let served = boxed(Enqueue::accept(&locks, request)?.serve())?;
                served.await
            }
            Opcode::LLOG_ORIGIN_HANDLE_CREATE => self.open(&request.message),
            Opcode::LLOG_ORIGIN_HANDLE_READ_HEADER | Opcode::LLOG_ORIGIN_HANDLE_NEXT_BLOCK => {
                self.read(request).map(Response::new)
            }
            _ => Err(EOPNOTSUPP),
        }
    }
}

impl MgsHandler {
    /// A log goes by the number of its name, and so is the same one after a restart.
    fn open(&self, message: &Message) -> Result<Response> {
        let log = message.segment(1)?.strip_suffix(&[0]).ok_or(EPROTO)?;
        let name =
            log.strip_suffix(llog::CLIENT_SUFFIX.as_bytes()).and_then(FileSystemName::decode);
        let number = name.map(FileSystemName::number).filter(|&it| self.0.find(it).is_ok());
        let mut cursor = Cursor::default();
        cursor.log = number.map_or([0; 2], |number| [number, LOG_SEQUENCE]).map(Into::into);
        let mut response = Response::new(Segments::of(&cursor)?);
        // Lustre's clients ask for logs that are optional, and would log a failed request.
        response.status = number.map_or(ENOENT.status(), |_| 0);
        Ok(response)
    }

    fn read(&self, request: &Incoming) -> Result<Segments> {
        let mut cursor: Cursor = request.message.field(0)?;
        let file_system = self.0.find(cursor.log[0].get())?;
        let script = file_system.script.lock();
        if request.opcode() == Opcode::LLOG_ORIGIN_HANDLE_READ_HEADER {
            return Segments::of(&script.log.header()?[..]);
        }
        let chunk = script.log.read(&mut cursor)?;
        Segments::of(&cursor)?.and(&chunk[..])
    }
}
