// SPDX-License-Identifier: GPL-2.0

//! The requests of an object target.

use crate::{attributes, io, ObjectTarget, Objects};
use ldlm::{Claim, Enqueue, Extent, Mode, Namespace};
use libcfs::{future::boxed, prelude::*, sync::Semaphore};
use ptlrpc::{
    wire::{
        ost::{Attributes, IoRequest, Times, BULK_PORTAL},
        Opcode, Segments,
    },
    Handler, Incoming, Response,
};
use tgt::{Change, Targets};

pub(crate) struct OstHandler {
    pub(crate) targets: Arc<Targets<Objects>>,
    /// One credit for each large read or write, so that their data takes an eighth of the memory.
    pub(crate) transfers: Semaphore,
}

impl Handler for OstHandler {
    async fn handle(&self, request: &Incoming) -> Result<Response> {
        let target = self.targets.of(request)?;
        // Each on the heap, so that no request is as large as all kinds together.
        let work = match request.opcode() {
            Opcode::LDLM_ENQUEUE => boxed(Enqueue::accept(&target.locks, request)?.serve()),
            Opcode::OST_READ => boxed(io::read(&target, request, &self.transfers)),
            Opcode::OST_WRITE => boxed(io::write(&target, request, &self.transfers)),
            Opcode::OST_CREATE | Opcode::OST_PUNCH | Opcode::OST_DESTROY => {
                boxed(reshape(&target, request))
            }
            Opcode::OST_SETATTR => boxed(set_times(&target, request)),
            Opcode::OST_STATFS => {
                return Segments::of(&target.storage.statfs()?).map(Response::new)
            }
            Opcode::OST_GETATTR | Opcode::OST_SYNC => boxed(describe(&target, request)),
            _ => Err(EOPNOTSUPP),
        };
        let response = work?.await?;
        Ok(response)
    }

    /// Lustre's clients take no reply to a write before its data has been fetched.
    async fn before_repeat(&self, request: &Incoming) -> Result {
        if request.opcode() == Opcode::OST_WRITE {
            let io = IoRequest::decode(&request.message)?;
            if io.inline_data(&request.message)?.is_none() {
                let _room = self.transfers.acquire().await;
                request.fetch_bulk(BULK_PORTAL, io.data_len()).await?;
            }
        }
        Ok(())
    }

    /// I/O under a lock that another client waits for. It also extends that lock's timer.
    fn is_urgent(&self, request: &Incoming) -> bool {
        let under_awaited_lock = || -> Result<bool> {
            let (object, extent) = match request.opcode() {
                Opcode::OST_READ | Opcode::OST_WRITE => {
                    IoRequest::decode(&request.message).map(|io| (io.object, io::extent_of(&io)))?
                }
                Opcode::OST_PUNCH | Opcode::OST_GETATTR => {
                    (request.message.field::<Attributes>(0)?.object(), Extent::ALL)
                }
                _ => return Ok(false),
            };
            Ok(self.targets.of(request)?.locks.note_io(request.export()?, object.into(), extent))
        };
        under_awaited_lock() == Ok(true)
    }
}

async fn describe(target: &ObjectTarget, request: &Incoming) -> Result<Response> {
    let object = request.message.field::<Attributes>(0)?.object();
    if request.opcode() == Opcode::OST_SYNC {
        target.storage.sync().await?;
    }
    let value = attributes::read(&target.storage.store, object.number())?;
    let [mtime, atime, ctime] = [value.mtime, value.atime, value.ctime].map(|it| Some(it.get()));
    let sized = Attributes::sized(object, value.size.get(), value.blocks.get());
    Segments::of(&sized.with_times(Times { mtime, atime, ctime })).map(Response::new)
}

/// The object keeps its version, so that this can be in flight beside a write and needs no commit.
async fn set_times(target: &ObjectTarget, request: &Incoming) -> Result<Response> {
    let wanted: Attributes = request.message.field(0)?;
    let change = Change::begin(&target.storage, request).await?;
    let response = Response::new(Segments::of(&Attributes::naming(wanted.object()))?);
    let answer = attributes::apply_with_times(target, request, change, response, drop)?;
    answer.await
}

async fn reshape(target: &ObjectTarget, request: &Incoming) -> Result<Response> {
    let (attributes, opcode) = (request.message.field::<Attributes>(0)?, request.opcode());
    let (object, number) = (attributes.object(), attributes.object().number());
    // A truncating client has the lock, unless it is replaying or says otherwise.
    let is_unlocked = request.is_replay() || attributes.is_without_lock();
    let lock = match opcode == Opcode::OST_DESTROY || is_unlocked {
        true => {
            let claim = Claim::on_bytes(Mode::ProtectedWrite, Extent::ALL);
            Some(Namespace::lock(&target.locks, request, object.into(), claim).await?)
        }
        false => None,
    };
    let mut change = Change::begin(&target.storage, request).await?;
    if opcode == Opcode::OST_DESTROY {
        change.transaction.destroy(number)?;
        attributes::remove_times(&mut change.transaction, number)?;
        change.transaction.mark_essential();
        change.removes(number)?;
    } else {
        let old_size = target.storage.store.object(number)?.map(|info| info.size);
        match opcode {
            Opcode::OST_CREATE if old_size.is_some() => return Err(EEXIST),
            Opcode::OST_CREATE => change.transaction.write(number, 0, Default::default())?,
            _ if attributes.blocks != u64::MAX => return Err(EOPNOTSUPP),
            _ => change.transaction.truncate(number, attributes.size.get())?,
        }
        if opcode == Opcode::OST_PUNCH && old_size > Some(attributes.size.get()) {
            change.transaction.mark_essential();
        }
        change.changes(number)?;
        // The client may have a write-back of the object in flight beside this.
        change.make_synchronous();
    }
    let response = Response::new(Segments::of(&Attributes::naming(object))?);
    let answer = attributes::apply_with_times(target, request, change, response, drop)?;
    drop(lock);
    answer.await
}
