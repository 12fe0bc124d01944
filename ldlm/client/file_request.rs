// SPDX-License-Identifier: GPL-2.0

//! The task of one request for a file lock.
//!
//! The client's table is what the applications have been told. The target may have granted more for
//! a moment, and whatever it may have that the table lacks is taken back before the task ends.

use super::{
    cache::PAUSE,
    file_locks::{Caller, FileLocks, Key, Table, Ticket},
};
use crate::{
    file_lock::Ranges,
    wire::{self, FileDescription, LockReply, LockRequest},
    FileLock, FileLockKind, ResourceName,
};
use libcfs::{future::boxed_with, prelude::*, time::sleep};
use obdclass::Handle;
use ptlrpc::{wire::Opcode, Epoch, Reply, Request};

pub(super) struct FileRequest {
    pub(super) locks: Arc<FileLocks>,
    /// Its ticket, which goes with it.
    pub(super) id: Handle,
    pub(super) file: ResourceName,
    pub(super) lock: FileLock,
    pub(super) may_wait: bool,
}

impl Drop for FileRequest {
    fn drop(&mut self) {
        let ticket = self.locks.table.update(|table| {
            if table.held.get(&self.key()).is_some_and(|held| held.all().is_empty())
                && table.ticket(self.id).is_some_and(|it| it.has_turn)
            {
                table.held.remove(&self.key());
            }
            table.tickets.take_first(|ticket| ticket.id == self.id)
        });
        ticket.and_then(|ticket| self.locks.ldlm.file_lock_waits.remove(ticket.enqueue));
    }
}

pub(super) async fn run(request: FileRequest) {
    request.take_turn().await;
    let (epoch, mut is_in_doubt) = (request.locks.import.epoch(), false);
    if request.lock.kind == FileLockKind::Unlock {
        let outcome = request.unlock(epoch).await;
        request.answer(outcome).await;
        return;
    }
    let outcome = request.acquire(epoch, &mut is_in_doubt).await;
    let is_taken = request.answer(outcome.as_ref().map(drop).map_err(|&error| error)).await;
    match outcome {
        Ok(_) if is_taken => return,
        Ok(earlier) => request.put_back(epoch, earlier),
        Err(_) if !is_in_doubt => return,
        Err(_) => {}
    }
    request.reconcile(epoch).await;
}

impl FileRequest {
    fn key(&self) -> Key {
        (self.file, self.lock.owner)
    }

    fn with_ticket<R>(&self, change: impl FnOnce(&mut Ticket) -> R) -> Option<R> {
        self.locks.table.update(|table| table.ticket(self.id).map(change))
    }

    async fn take_turn(&self) {
        let take = |table: &mut Table| {
            let is_rival = |it: &Ticket| it.key == self.key() && it.id != self.id;
            // What a caller has left behind is cleared up before its owner goes on.
            let comes_first = |it: &Ticket| it.caller == Caller::Gone && is_rival(it);
            let mut earlier = table.tickets.iter().take_while(|it| it.id != self.id);
            if earlier.any(comes_first)
                || table.tickets.iter().any(|it| it.has_turn && is_rival(it))
            {
                return None;
            }
            for ticket in table.tickets.iter_mut().filter(|it| it.key == self.key()) {
                ticket.has_turn = ticket.id == self.id;
                ticket.is_overtaken |= ticket.id != self.id;
            }
            Some(())
        };
        self.locks.table.wait_for(take).await
    }

    /// Returns whether the caller has taken `outcome`.
    async fn answer(&self, outcome: Result) -> bool {
        self.with_ticket(|ticket| {
            if ticket.caller == Caller::Waiting {
                ticket.caller = Caller::Answered(outcome);
            }
        });
        let settled = |table: &mut Table| match table.ticket(self.id)?.caller {
            Caller::Waiting | Caller::Answered(_) => None,
            caller => Some(caller == Caller::Satisfied),
        };
        self.locks.table.wait_for(settled).await
    }

    /// Enters the lock in the table, and returns what its owner had. An entry stays even if it is
    /// empty, so that putting that back needs no memory.
    fn record(&self, table: &mut Table) -> Result<Ranges> {
        match table.held.get_mut(&self.key()) {
            Some(held) => held.after(&self.lock).map(|new| core::mem::replace(held, new)),
            None => {
                let new = Ranges::default().after(&self.lock)?;
                table.held.insert(self.key(), new).map(Option::unwrap_or_default)
            }
        }
    }

    fn put_back(&self, epoch: Epoch, earlier: Ranges) {
        let mut table = self.locks.table.lock();
        if let Some(held) =
            table.held.get_mut(&self.key()).filter(|_| self.locks.import.admits(epoch))
        {
            *held = earlier;
        }
    }

    /// The table changes first, so that a replay does not bring the lock back.
    async fn unlock(&self, epoch: Epoch) -> Result {
        let earlier = {
            let mut table = self.locks.table.lock();
            let held = table.held.get(&self.key());
            if held.and_then(|held| held.within(self.lock.extent).next()).is_none() {
                return Ok(());
            }
            self.record(&mut table)?
        };
        match self.insist(epoch, self.lock).await {
            Err(EIO) if !self.locks.import.admits(epoch) => Ok(()),
            outcome => outcome.inspect_err(|_| self.put_back(epoch, earlier)),
        }
    }

    /// Returns what the owner had before.
    async fn acquire(&self, epoch: Epoch, is_in_doubt: &mut bool) -> Result<Ranges> {
        let (import, flags) = (&self.locks.import, if self.may_wait { 0 } else { wire::NO_WAIT });
        loop {
            let reply = self.call(epoch, self.lock, flags, self.renew()?).await?;
            *is_in_doubt = true;
            let answer: LockReply = reply.message.field(0)?;
            let outcome = match answer.flags.get() & (wire::WAITING | wire::WAITING_IN_LINE) {
                // Lustre answers a resend without saying what came of the original.
                0 => FileDescription::decode(&answer.description)?
                    .is_granted
                    .then_some(())
                    .ok_or(EAGAIN),
                _ => self.wait(epoch, &reply, Handle(answer.handle.get())).await,
            };
            // Under the table's lock, so that a replay finds the lock or the reply is void.
            let mut table = self.locks.table.lock();
            match outcome {
                Ok(()) if import.is_current(&reply) => return self.record(&mut table),
                Ok(()) | Err(EAGAIN) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// The handle for another enqueue. Late ASTs about the last one then find nothing.
    fn renew(&self) -> Result<Handle> {
        let (waits, handle) = (&self.locks.ldlm.file_lock_waits, Handle::random());
        let old = self.with_ticket(|ticket| {
            (ticket.completion, ticket.is_overtaken) = (None, false);
            (ticket.caller != Caller::Gone).then(|| core::mem::replace(&mut ticket.enqueue, handle))
        });
        waits.remove(old.flatten().ok_or(EINTR)?);
        waits.insert(handle, self.locks.clone()).map(|()| handle)
    }

    /// Waits for the lock that the target calls `name`. The owner can do other things meanwhile.
    async fn wait(&self, epoch: Epoch, reply: &Reply, name: Handle) -> Result {
        let import = &self.locks.import;
        self.with_ticket(|ticket| ticket.has_turn = false);
        let ended = |table: &mut Table| match table.ticket(self.id)? {
            Ticket { caller: Caller::Gone, .. } => Some(Err(EINTR)),
            _ if !import.admits(epoch) => Some(Err(EIO)),
            _ if !import.is_current(reply) => Some(Err(EAGAIN)),
            ticket => ticket.completion,
        };
        let outcome = self.locks.table.wait_for(ended).await;
        self.take_turn().await;
        match self.with_ticket(|ticket| (ticket.completion.is_some(), ticket.is_overtaken)) {
            Some((false, _)) if outcome == Err(EINTR) => {
                while self.cancel(epoch, name).await == Err(ENOMEM) {
                    sleep(PAUSE).await;
                }
                outcome
            }
            Some((_, true)) => outcome.and(Err(EAGAIN)),
            _ => outcome,
        }
    }

    async fn cancel(&self, epoch: Epoch, name: Handle) -> Result {
        let request =
            Request::new(Opcode::LDLM_CANCEL, wire::CANCELS, LockRequest::cancel(&[name])?);
        let answered = boxed_with(|| self.locks.import.call(epoch, &request))?;
        answered.await.map(drop)
    }

    /// Makes the target agree with the table on the bytes that were asked for.
    async fn reconcile(&self, epoch: Epoch) {
        let (import, mut rest) = (&self.locks.import, self.lock);
        while import.admits(epoch) {
            let part = {
                let table = self.locks.table.lock();
                table.held.get(&self.key()).unwrap_or(&Ranges::default()).first_part(&rest)
            };
            match self.insist(epoch, part).await {
                Err(error) if import.admits(epoch) => {
                    let (name, file) = (&import.spec().name, self.file);
                    error!("{name}: cannot undo a request for a file lock on {file}: {error}");
                }
                _ => {}
            }
            if part.extent.end == rest.extent.end {
                return;
            }
            rest.extent.start = part.extent.end + 1;
        }
    }

    /// For a request that needs no wait, and that no want of memory may stop.
    async fn insist(&self, epoch: Epoch, lock: FileLock) -> Result {
        loop {
            match self.call(epoch, lock, wire::NO_WAIT, Handle::random()).await {
                Err(ENOMEM) => sleep(PAUSE).await,
                outcome => return outcome.map(drop),
            }
        }
    }

    async fn call(
        &self,
        epoch: Epoch,
        lock: FileLock,
        flags: u32,
        handle: Handle,
    ) -> Result<Reply> {
        let wanted = FileDescription { file: self.file, lock, is_granted: false };
        let request = self.locks.enqueue(wanted, flags, handle)?.modifying();
        let answered = boxed_with(|| self.locks.import.call(epoch, &request))?;
        answered.await
    }
}
