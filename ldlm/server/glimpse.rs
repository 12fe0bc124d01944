// SPDX-License-Identifier: GPL-2.0

//! Learning an object's size from the clients that may be extending it, without taking their locks.

use super::{
    callback::Messenger,
    lock::{Phase, ServerLock},
    Namespace,
};
use crate::{wire::ValueBlock, Extent, Mode, ResourceName};
use libcfs::{
    future::{boxed, first_of, join_all},
    prelude::*,
};
use ptlrpc::{wire::Opcode, Incoming};

pub(super) async fn gather(
    namespace: &Arc<Namespace>,
    request: &Incoming,
    resource: ResourceName,
) -> Result<ValueBlock> {
    let stored = namespace.owner()?.value_block(resource)?;
    let writers = writers_beyond(namespace, resource, stored.size.get())?;
    if writers.is_empty() {
        // A writer may have flushed and cancelled in between.
        return namespace.owner()?.value_block(resource);
    }
    let answers = boxed(join_all(writers.iter().map(|lock| ask(namespace, lock)).try_vec()?)?)?;
    let answers = request.while_parked(answers).await;
    // Read afterwards, so that what a writer had flushed by the time of its answer is included.
    let stored = namespace.owner()?.value_block(resource)?;
    Ok(answers.into_iter().flatten().fold(stored, ValueBlock::merged))
}

fn writers_beyond(
    namespace: &Namespace,
    resource: ResourceName,
    size: u64,
) -> Result<Vec<Arc<ServerLock>>> {
    let (mut writers, mut outcome) = (Vec::new(), Ok(()));
    if let Some(resource) = namespace.shard(resource).lock().resources.get(&resource) {
        resource.visit_granted(Extent { start: size, ..Extent::ALL }, Mode::is_write, |lock| {
            outcome = outcome.and_then(|()| writers.push(lock.clone()));
        });
    }
    outcome.map(|()| writers)
}

/// A holder that does not answer in time is evicted, after which its cache does not count.
async fn ask(namespace: &Arc<Namespace>, lock: &Arc<ServerLock>) -> Option<ValueBlock> {
    let remote = {
        let state = lock.state.lock();
        state.remote.clone().filter(|it| !it.is_revocable && state.phase != Phase::Cancelled)?
    };
    let messenger = Messenger { namespace, lock, remote: &remote, file_lock: None };
    let answer = async {
        match messenger.deliver_in_time(Opcode::LDLM_GL_CALLBACK).await {
            Ok((_, reply)) => reply.status().and_then(|_| reply.message.field(0)).ok(),
            Err(failure) => {
                messenger.give_up(failure);
                None
            }
        }
    };
    let cancelled = async {
        lock.until_cancelled().await;
        None
    };
    first_of(cancelled, answer).await
}
