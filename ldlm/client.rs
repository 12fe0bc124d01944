// SPDX-License-Identifier: GPL-2.0

//! The holding side.

mod cache;
mod cancels;
mod file_locks;
mod file_request;
mod intent;
mod lock;
mod replay;
mod revocable;
mod tenure;

pub use cache::{CacheOwner, LockCache};
pub use file_locks::FileLocks;
pub use intent::glimpse;
pub(crate) use lock::ClientLock;
pub use lock::{LockUse, LockWatch};
pub use revocable::RevocableLock;

use crate::{
    wire::{self, Description, LockRequest},
    Ldlm,
};
use libcfs::prelude::*;
use ptlrpc::{
    wire::{Opcode, Segments},
    Handler, Incoming, Ptlrpc, Response, Service, ServiceSpec,
};

const MAX_AST: usize = 5 * 1024;

/// Notes an AST in its lock and answers at once. The lock's own task does the work.
struct CallbackHandler(Arc<Ldlm>);

impl Handler for CallbackHandler {
    async fn handle(&self, incoming: &Incoming) -> Result<Response> {
        let request: LockRequest = incoming.message.field(0)?;
        let [ours, theirs] = request.handles();
        if wire::is_about_file_lock(&incoming.message) {
            // An AST that comes again finds no wait. Refusing it would cost the lock that it gave.
            let locks = self.0.file_lock_waits.get(ours);
            return locks
                .map_or(Ok(()), |it| it.complete(incoming, &request))
                .map(|()| Response::default());
        }
        // `EINVAL` tells the server that the lock is no more. The handle is proof enough of the
        // sender, as a server has NIDs that its clients were never told of.
        let lock = self.0.client_locks.get(ours).ok_or(EINVAL)?;
        match incoming.opcode() {
            Opcode::LDLM_BL_CALLBACK => lock.call_back(theirs)?,
            Opcode::LDLM_CP_CALLBACK => {
                let description = Description::decode(&request.description)?;
                incoming.while_parked(lock.until_named()).await;
                lock.complete(request.flags.get(), &description, theirs)?;
            }
            Opcode::LDLM_GL_CALLBACK => {
                let resource = lock.state.lock().resource;
                let value = lock.home.source.lock().0.as_ref().map(|it| it.value_block(resource));
                return Segments::of(&value.ok_or(EINVAL)?).map(Response::new);
            }
            _ => return Err(EOPNOTSUPP),
        }
        Ok(Response::default())
    }
}

pub(crate) fn serve_callbacks(rpc: &Arc<Ptlrpc>, ldlm: &Arc<Ldlm>) -> Result<Service> {
    let (channel, max_request) = (wire::CALLBACKS, MAX_AST);
    let spec =
        ServiceSpec { name: "ldlm_cbd", channel, max_request, needs_export: false, sessions: None };
    Service::start(rpc, spec, CallbackHandler(ldlm.clone()))
}
