// SPDX-License-Identifier: GPL-2.0

//! Serving requests for file locks, and telling those who wait when it is their turn.

use super::{
    callback::{Failure, Messenger},
    file_table::{Fate, FileTable, Waiter, Wish},
    lock::{Remote, ServerLock},
    Namespace,
};
use crate::{
    wire::{self, FileDescription, LockRequest},
    Claim, FileLock, FileLockKind, Mode,
};
use libcfs::{
    future::{race, Either},
    prelude::*,
    time::{sleep, PAUSE_WITHOUT_MEMORY},
};
use obdclass::Handle;
use ptlrpc::{
    wire::{Opcode, Segments},
    Incoming, Response,
};

/// A request that is being served.
struct Petition<'a> {
    namespace: &'a Arc<Namespace>,
    request: &'a Incoming,
    remote: Remote,
    wish: Wish,
    flags: u32,
    was_granted: bool,
}

impl Namespace {
    /// Serves an enqueue that [is about a file lock](wire::is_about_file_lock).
    pub async fn serve_file_lock(this: &Arc<Self>, request: &Incoming) -> Result<Response> {
        let (export, raw) = (request.export()?, request.message.field::<LockRequest>(0)?);
        let FileDescription { file, lock, is_granted } = FileDescription::decode(&raw.description)?;
        Self::cancel_listed(this, export, LockRequest::listed_handles(&request.message)?.skip(1));
        let petition = Petition {
            namespace: this,
            request,
            remote: Remote::new(this.holder(export)?, raw.handles()[0], false),
            wish: Wish { export: export.handle(), file, lock },
            flags: raw.flags.get(),
            was_granted: is_granted,
        };
        if !petition.has(wire::REPLAY) {
            return request.while_parked(petition.in_turn()).await.map(Response::new);
        }
        let restored = petition.restore(&mut this.file_locks.lock());
        restored.map(Response::new).map_err(|error| request.fail_replay(error))
    }

    /// Ends those of `handles` that `export` still waits for.
    pub(super) fn cancel_file_lock_waits(
        &self,
        export: Handle,
        handles: impl Iterator<Item = Handle>,
    ) {
        let mut table = self.file_locks.lock();
        for handle in handles {
            if let Some(waiter) = table.find(export, |[_, ours]| ours == handle) {
                table.remove(&waiter);
                table.notify();
            }
        }
    }
}

impl Petition<'_> {
    fn has(&self, flags: u32) -> bool {
        self.flags & flags != 0
    }

    fn reply(&self, lock: FileLock, flags: u32, handle: Handle) -> Result<Segments> {
        let is_granted = flags & wire::WAITING == 0;
        FileDescription { file: self.wish.file, lock, is_granted }.reply(flags, handle)
    }

    /// The reply about the waiter that an earlier copy of the request has left, if any.
    fn repeat(&self, table: &FileTable) -> Option<Result<Segments>> {
        let earlier = table.find(self.wish.export, |[theirs, _]| theirs == self.remote.handle)?;
        Some(self.reply(self.wish.lock, wire::WAITING, earlier.handles[1]))
    }

    /// A request may overtake the answer to a completion AST, and has to take effect after it.
    async fn in_turn(&self) -> Result<Segments> {
        let decide = |table: &mut FileTable| {
            self.repeat(table)
                .or_else(|| (!table.has_offer_for(&self.wish)).then(|| self.decide(table)))
        };
        self.namespace.file_locks.wait_for(decide).await
    }

    fn decide(&self, table: &mut FileTable) -> Result<Segments> {
        let obstacle = table.obstacle(&self.wish).map(|(_, lock)| lock);
        match obstacle {
            _ if self.has(wire::TEST) => {
                let none = FileLock { kind: FileLockKind::Unlock, ..self.wish.lock };
                // An owner is an address in another client's kernel.
                let found = FileLock { owner: none.owner, ..obstacle.unwrap_or(none) };
                self.reply(found, wire::CHANGED, Handle::random())
            }
            None => self.grant(table),
            Some(_) if self.has(wire::NO_WAIT) => Err(EAGAIN),
            Some(_) if table.would_deadlock(&self.wish) => Err(EDEADLK),
            Some(_) => self.enqueue(table),
        }
    }

    /// An export that closes after this check is cleaned up after the table has been unlocked.
    fn check_client(&self) -> Result {
        (!self.remote.holder.export.is_closed()).then_some(()).ok_or(ENOTCONN)
    }

    fn grant(&self, table: &mut FileTable) -> Result<Segments> {
        let reply = self.reply(self.wish.lock, 0, Handle::random())?;
        self.check_client()?;
        table.grant(&self.wish).map(|()| reply)
    }

    fn enqueue(&self, table: &mut FileTable) -> Result<Segments> {
        let Wish { file, lock, .. } = self.wish;
        let stand_in = ServerLock::new(file, Claim::on_bytes(Mode::Null, lock.extent), None)?;
        let (handles, fate) = ([self.remote.handle, stand_in.handle], new_monitor!(Fate::Waiting)?);
        let waiter = new_arc(Waiter { wish: self.wish, handles, fate })?;
        let reply = self.reply(lock, wire::WAITING, stand_in.handle)?;
        self.check_client()?;
        table.enqueue(&waiter)?;
        let task = attend(self.namespace.clone(), waiter.clone(), stand_in, self.remote.clone());
        self.namespace.tasks.spawn(task).inspect_err(|_| table.remove(&waiter))?;
        Ok(reply)
    }

    /// Gives back a lock or a wait from before the target's restart.
    fn restore(&self, table: &mut FileTable) -> Result<Segments> {
        let (export, lock) = (&self.remote.holder.export, self.wish.lock);
        let is_in_time = export.absent_from().is_none() && export.target().is_recovering();
        let is_waiting = self.has(wire::WAITING_IN_LINE) && lock.kind != FileLockKind::Unlock;
        match self.repeat(table) {
            _ if !self.request.is_part_of_recovery() => Err(EPROTO),
            Some(reply) => reply,
            // It was never answered, and will be sent again.
            None if !self.was_granted && !is_waiting => {
                self.reply(lock, wire::WAITING, Handle::random())
            }
            // What is in its way is a lock whose unlock was not answered, and will be sent again.
            None if self.was_granted && (is_in_time || table.has(&self.wish)) => self.grant(table),
            None if is_in_time => self.enqueue(table),
            // Others may have had the lock since.
            None => Err(ENOLCK),
        }
    }
}

/// The task of a waiter.
async fn attend(
    namespace: Arc<Namespace>,
    waiter: Arc<Waiter>,
    lock: Arc<ServerLock>,
    remote: Remote,
) {
    let fate = waiter.fate.wait_for(|fate| Some(*fate).filter(|&it| it != Fate::Waiting)).await;
    let Wish { file, lock: wanted, .. } = waiter.wish;
    let description = FileDescription { file, lock: wanted, is_granted: fate == Fate::Offered };
    let messenger = Messenger {
        namespace: &namespace,
        lock: &lock,
        remote: &remote,
        file_lock: Some(&description),
    };
    let (opcode, gone) = (Opcode::LDLM_CP_CALLBACK, waiter.fate.wait_until(|&it| it == Fate::Gone));
    let Either::Second(answer) = race(gone, messenger.deliver_in_time(opcode)).await else {
        return;
    };
    let table = &namespace.file_locks;
    match answer.and_then(|(_, reply)| reply.status().map_err(|it| Failure::Refused(opcode, it))) {
        // Lustre's clients know no lock that they gave up, and none that they have joined to another.
        // Unless this was the first AST to arrive, only the former is safe to take back.
        Err(Failure::Refused(_, EINVAL)) if !table.lock().would_join(&waiter.wish) => {
            table.update(|table| table.remove(&waiter))
        }
        Ok(_) | Err(Failure::Refused(_, EINVAL)) => {
            while table.update(|table| table.confirm(&waiter)).is_err() {
                sleep(PAUSE_WITHOUT_MEMORY).await;
            }
        }
        Err(failure) => messenger.give_up(failure),
    }
}
