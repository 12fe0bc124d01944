// SPDX-License-Identifier: GPL-2.0

//! The granting side.

mod callback;
mod contention;
mod enqueue;
mod file_locks;
mod file_table;
mod glimpse;
mod holder;
mod intervals;
mod local;
mod lock;
mod namespace;
mod resource;
mod timer;

pub use enqueue::Enqueue;
pub use local::LocalLock;
pub use namespace::{Namespace, ResourceOwner};

use crate::{wire, Ldlm};
use libcfs::prelude::*;
use ptlrpc::{wire::Opcode, Handler, Incoming, Ptlrpc, Response, Service, ServiceSpec};

/// Lustre's limit, which allows for some 600 handles.
const MAX_CANCEL_REQUEST: usize = 5 * 1024;

struct CancelHandler(Arc<Ldlm>);

impl Handler for CancelHandler {
    async fn handle(&self, request: &Incoming) -> Result<Response> {
        if request.opcode() != Opcode::LDLM_CANCEL {
            return Err(EOPNOTSUPP);
        }
        let export = request.export()?;
        let namespace = self.0.namespaces.lock().get(&export.target().uuid()).cloned();
        let handles = || wire::LockRequest::listed_handles(&request.message);
        let namespace = namespace.ok_or(ENOTCONN)?;
        Namespace::cancel_listed(&namespace, export, handles()?);
        namespace.cancel_file_lock_waits(export.handle(), handles()?);
        Ok(Response::default())
    }

    fn is_urgent(&self, _: &Incoming) -> bool {
        true
    }
}

pub(crate) fn serve_cancels(rpc: &Arc<Ptlrpc>, ldlm: &Arc<Ldlm>) -> Result<Service> {
    let (channel, max_request) = (wire::CANCELS, MAX_CANCEL_REQUEST);
    let spec = ServiceSpec {
        name: "ldlm_canceld",
        channel,
        max_request,
        needs_export: true,
        sessions: None,
    };
    Service::start(rpc, spec, CancelHandler(ldlm.clone()))
}
