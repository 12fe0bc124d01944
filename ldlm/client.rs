// SPDX-License-Identifier: GPL-2.0

//! The holding side.

mod cache;
mod lock;

pub use cache::{CacheOwner, LockCache};
pub(crate) use lock::ClientLock;
pub use lock::LockUse;

use crate::{
    wire::{self, Description, LockRequest},
    Ldlm,
};
use libcfs::prelude::*;
use ptlrpc::{wire::Opcode, Handler, Incoming, Ptlrpc, Response, Service, ServiceSpec};

const MAX_AST: usize = 5 * 1024;

/// Notes an AST in its lock and answers at once. The lock's own task does the work.
struct CallbackHandler(Arc<Ldlm>);

impl Handler for CallbackHandler {
    async fn handle(&self, incoming: &Incoming) -> Result<Response> {
        let opcode = incoming.opcode();
        if opcode != Opcode::LDLM_BL_CALLBACK && opcode != Opcode::LDLM_CP_CALLBACK {
            return Err(EOPNOTSUPP);
        }
        let request: LockRequest = incoming.message.field(0)?;
        let [ours, theirs] = request.handles();
        let lock = self.0.client_locks.get(ours).filter(|lock| lock.server == incoming.source);
        // `EINVAL` tells the server that the lock is no more.
        let lock = lock.ok_or(EINVAL)?;
        if opcode == Opcode::LDLM_BL_CALLBACK {
            lock.block();
        } else {
            lock.hear(request.flags.get(), &Description::decode(&request.description)?, theirs)?;
        }
        Ok(Response::default())
    }
}

pub(crate) fn serve_callbacks(rpc: &Arc<Ptlrpc>, ldlm: &Arc<Ldlm>) -> Result<Service> {
    let (channel, max_request) = (wire::CALLBACKS, MAX_AST);
    let spec = ServiceSpec { channel, max_request, needs_export: false, sessions: None };
    Service::start(rpc, spec, CallbackHandler(ldlm.clone()))
}
