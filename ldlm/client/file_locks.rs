// SPDX-License-Identifier: GPL-2.0

//! The file locks that a client holds on one target, and its requests for more.
//!
//! Each request has a task, which outlives a caller that stops waiting and then undoes the request.

use super::file_request::{self, FileRequest};
use crate::{
    file_lock::Ranges,
    wire::{self, FileDescription, LockReply, LockRequest},
    FileLock, FileLockKind, Ldlm, ResourceName,
};
use libcfs::{collections::Map, prelude::*, task::Spawner};
use obdclass::Handle;
use ptlrpc::{wire::Opcode, Import, Incoming, Recovery, Request};

/// A file, and an owner of locks on it.
pub(super) type Key = (ResourceName, u64);

/// What a request's caller knows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    Waiting,
    /// The outcome is there for it to take.
    Answered(Result),
    Satisfied,
    Gone,
}

/// A request, as its task and its caller share it.
pub(super) struct Ticket {
    pub(super) id: Handle,
    pub(super) key: Key,
    pub(super) caller: Caller,
    /// An owner has one request for a file at the target at a time, not counting those that wait there.
    pub(super) has_turn: bool,
    /// Another has had a turn since its enqueue, which may have undone a grant that crossed it.
    pub(super) is_overtaken: bool,
    /// Its present enqueue.
    pub(super) enqueue: Handle,
    /// How the wait of that has ended. `EAGAIN` means that only asking again can tell.
    pub(super) completion: Option<Result>,
}

#[derive(Default)]
pub(super) struct Table {
    pub(super) held: Map<Key, Ranges>,
    /// In the order of their arrival.
    pub(super) tickets: Vec<Ticket>,
}

impl Table {
    pub(super) fn ticket(&mut self, id: Handle) -> Option<&mut Ticket> {
        self.tickets.iter_mut().find(|ticket| ticket.id == id)
    }
}

/// The file locks of one client on one target.
pub struct FileLocks {
    pub(super) ldlm: Arc<Ldlm>,
    pub(super) import: Arc<Import>,
    tasks: Spawner,
    /// Locked before the import's status.
    pub(super) table: Monitor<Table>,
}

/// Tells a request's task when its caller has stopped waiting.
struct Awaited<'a>(&'a FileLocks, Handle);

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.0.table.update(|table| {
            let unsatisfied = table.ticket(self.1).filter(|it| it.caller != Caller::Satisfied);
            unsatisfied.into_iter().for_each(|ticket| ticket.caller = Caller::Gone);
        });
    }
}

impl FileLocks {
    pub(super) fn new(ldlm: Arc<Ldlm>, import: Arc<Import>, tasks: Spawner) -> Result<Arc<Self>> {
        new_arc(Self { ldlm, import, tasks, table: new_monitor!(Table::default())? })
    }

    /// Takes, changes or releases `lock`. If another is in the way it fails with `EAGAIN`, unless it
    /// `may_wait`; and then with `EDEADLK` if that would never end. An eviction gives `EIO`.
    ///
    /// Dropping the future leaves the owner's locks as they were, but an unlock goes ahead.
    pub async fn set(
        this: &Arc<Self>,
        file: ResourceName,
        lock: FileLock,
        may_wait: bool,
    ) -> Result {
        let awaited = Awaited(this, Self::start(this, file, lock, may_wait)?);
        let outcome = this.table.wait_for(|table| {
            // Its task has been cancelled if there is none.
            let Some(ticket) = table.ticket(awaited.1) else { return Some(Err(ESHUTDOWN)) };
            let Caller::Answered(outcome) = ticket.caller else { return None };
            ticket.caller = Caller::Satisfied;
            Some(outcome)
        });
        outcome.await
    }

    /// A plain function, so that the task is compiled into this module.
    #[inline(never)]
    fn start(
        this: &Arc<Self>,
        file: ResourceName,
        lock: FileLock,
        may_wait: bool,
    ) -> Result<Handle> {
        (lock.extent.start <= lock.extent.end).then_some(()).ok_or(EINVAL)?;
        let (id, key, enqueue) = (Handle::random(), (file, lock.owner), Handle::default());
        let ticket = Ticket {
            id,
            key,
            caller: Caller::Waiting,
            has_turn: false,
            is_overtaken: false,
            enqueue,
            completion: None,
        };
        this.table.lock().tickets.push(ticket)?;
        let request = FileRequest { locks: this.clone(), id, file, lock, may_wait };
        this.tasks.spawn(file_request::run(request)).map(|()| id)
    }

    /// A lock of another owner that is in the way of `lock`, if there is one. Its owner is not told.
    pub async fn test(&self, file: ResourceName, lock: FileLock) -> Result<Option<FileLock>> {
        if lock.kind == FileLockKind::Unlock || lock.extent.start > lock.extent.end {
            return Err(EINVAL);
        }
        let request = self.enqueue(
            FileDescription { file, lock, is_granted: false },
            wire::TEST,
            Handle::random(),
        )?;
        let reply: LockReply = self.import.call_in_any_epoch(&request).await?.message.field(0)?;
        let found = FileDescription::decode(&reply.description)?.lock;
        Ok(Some(FileLock { owner: 0, ..found }).filter(|it| it.kind != FileLockKind::Unlock))
    }

    pub(super) fn enqueue(
        &self,
        wanted: FileDescription,
        flags: u32,
        handle: Handle,
    ) -> Result<Request> {
        let segments = wanted.request(flags, [handle, Handle::default()])?;
        Ok(Request::new(Opcode::LDLM_ENQUEUE, self.import.spec().channel, segments))
    }

    /// Takes an AST, which may overtake the reply to its enqueue.
    pub(super) fn complete(&self, incoming: &Incoming, ast: &LockRequest) -> Result {
        if incoming.opcode() != Opcode::LDLM_CP_CALLBACK {
            return Err(EINVAL);
        }
        let outcome = match FileDescription::decode(&ast.description)?.is_granted {
            _ if ast.flags.get() & wire::DEADLOCK != 0 => Err(EDEADLK),
            true => Ok(()),
            false => Err(EAGAIN),
        };
        self.table.update(|table| {
            let ticket = table.tickets.iter_mut().find(|ticket| ticket.enqueue == ast.handles()[0]);
            ticket.into_iter().for_each(|ticket| _ = ticket.completion.get_or_insert(outcome));
        });
        Ok(())
    }

    /// Forgets all locks, as the target has, and ends all waits with `reason`.
    pub(super) fn end_all(&self, reason: Error) {
        let lost = self.table.update(|table| {
            table.tickets.iter_mut().for_each(|ticket| ticket.completion = Some(Err(reason)));
            core::mem::take(&mut table.held)
        });
        if reason == EIO && !lost.is_empty() {
            let (name, count) = (&self.import.spec().name, lost.len());
            error!("{name}: {count} holders of file locks have lost them to the eviction");
        }
    }

    /// Tells a target that has restarted of the locks. Those who were waiting ask anew.
    pub(super) async fn replay(&self, recovery: &Recovery<'_>) -> Result {
        // This also wakes them.
        let held = self.table.update(|table| {
            let all = table.held.iter().flat_map(|(&(file, _), ranges)| {
                ranges.all().iter().map(move |&lock| FileDescription {
                    file,
                    lock,
                    is_granted: true,
                })
            });
            all.try_vec()
        });
        for lock in held? {
            let request = self.enqueue(lock, wire::REPLAY | wire::WAITING, Handle::random())?;
            recovery.call(&request).await?;
        }
        Ok(())
    }
}
