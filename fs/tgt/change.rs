// SPDX-License-Identifier: GPL-2.0

//! One request's change to a store.

use crate::{
    records::{self, REPLIES, VERSIONS},
    sharing::{Trace, SEVERAL},
    storage::Order,
    Storage,
};
use libcfs::{crc32_le, prelude::*};
use osd::{Sequence, Transaction};
use ptlrpc::{Incoming, Response};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Basis,
    Changed,
    Removed,
}

/// A transaction, and the objects that it concerns: up to four, which a replay has to name in the
/// same order. The replay fails with `EOVERFLOW` unless they have the versions that they had.
///
/// A client has one change of an object in flight at a time, besides synchronous ones and
/// [writes](Self::writes).
pub struct Change<'a> {
    /// What is to be done.
    pub transaction: Transaction,
    storage: &'a Storage,
    request: &'a Incoming,
    objects: [Option<(u128, Role)>; 4],
    names: [Option<Trace>; 2],
    written: Option<u128>,
    is_synchronous: bool,
}

fn append<T>(list: &mut [Option<T>], item: T) -> Result {
    list.iter_mut().find(|place| place.is_none()).map(|place| *place = Some(item)).ok_or(EINVAL)
}

impl<'a> Change<'a> {
    /// Waits until the store can take a change, and starts an empty one.
    pub async fn begin(storage: &'a Storage, request: &'a Incoming) -> Result<Self> {
        storage.store.until_room().await?;
        let (transaction, objects, names) = (Transaction::new(), [None; 4], [None; 2]);
        Ok(Self {
            transaction,
            storage,
            request,
            objects,
            names,
            written: None,
            is_synchronous: false,
        })
    }

    /// It rests on `object` as that is, such as the directory that a file is made in.
    pub fn rests_on(&mut self, object: u128) -> Result {
        append(&mut self.objects, (object, Role::Basis))
    }

    /// It makes or changes `object`, which gets a new version.
    pub fn changes(&mut self, object: u128) -> Result {
        append(&mut self.objects, (object, Role::Changed))
    }

    /// It changes only `object`, in bytes that no other write of its client in flight touches.
    ///
    /// A crash can swallow such a write with its answer, and it then comes again after the replays.
    /// So the replay of this one accepts any version within its client's unbroken run of writes.
    /// The second version in the answer says how far back that reaches.
    pub fn writes(&mut self, object: u128) -> Result {
        self.written = Some(object);
        self.changes(object)
    }

    /// It removes `object`.
    pub fn removes(&mut self, object: u128) -> Result {
        append(&mut self.objects, (object, Role::Removed))
    }

    /// It makes or removes `name` in `directory`. There may be two of these.
    pub fn changes_name(&mut self, directory: u128, name: &[u8]) -> Result {
        append(&mut self.names, Trace::Name(directory, crc32_le(0, name)))
    }

    /// It is to be durable before it is answered.
    pub fn make_synchronous(&mut self) {
        self.is_synchronous = true;
    }

    /// Makes the change, and stores `response` with it. `applied` runs in the same step. The result
    /// gives the answer when that may go out; no lock needs to be held until then.
    pub fn apply(
        mut self,
        mut response: Response,
        applied: impl FnOnce(Sequence),
    ) -> Result<impl core::future::Future<Output = Result<Response>> + Send + 'a> {
        let (storage, request) = (self.storage, self.request);
        let (export, body) = (request.export()?, &request.message.body);
        let is_late = export.absent_from().is_some();
        let mut order = storage.order.lock();
        response.transno =
            if request.is_replay() { body.transno.get() } else { order.last_transno + 1 };
        if request.is_replay() && response.transno > order.last_transno {
            // It would make all later changes count as committed.
            return Err(EPROTO);
        }
        if storage.is_durable {
            if !request.is_replay() {
                storage.reserve_ahead(response.transno, &mut self.transaction)?;
            }
            response.versions = self.update_versions(response.transno)?;
            // A late replay is below what counts as committed, so only its answer can tell.
            self.is_synchronous |=
                is_late || self.builds_on_others(&mut order, response.transno)?;
            storage.commits.lock().pending.reserve()?;
        }
        if request.is_replay() {
            self.check_versions(response.versions)?;
            self.transaction.mark_essential();
        }
        let run = self.written.filter(|_| storage.is_durable).map(|object| {
            let base = order.sharing.base_of_run(object, export.handle(), response.versions[0]);
            response.versions[1] = response.versions[0].saturating_sub(base);
            (object, base)
        });
        let mut transaction = self.transaction;
        let sequence = request.record(&mut response, |response, slot| {
            if storage.is_durable {
                let key = |tag| records::reply_key(export.handle(), tag);
                slot.freed.iter().try_for_each(|&tag| transaction.delete(REPLIES, &key(tag)))?;
                transaction.put(
                    REPLIES,
                    &key(slot.tag),
                    &records::encode_reply(slot.xid, response)?,
                )?;
            }
            let sequence = storage.store.apply(transaction)?;
            applied(sequence);
            Ok(sequence)
        })?;
        if !request.is_replay() {
            order.last_transno = response.transno;
        }
        if let Some((object, base)) = run {
            order.sharing.extend_run(object, export.handle(), base, response.transno);
        }
        if storage.is_durable && !is_late {
            // Room has been reserved.
            let _ = storage.commits.lock().pending.push_back((sequence, response.transno));
        }
        let is_synchronous = self.is_synchronous;
        Ok(async move {
            if is_synchronous {
                // It may yet turn out to be durable, so the client has to ask again.
                storage.hasten(sequence).await.or(Err(ESTALE))?;
            }
            Ok(response)
        })
    }

    /// Whether a replay has `found` the versions that its first run has answered with.
    fn check_versions(&self, found: [u64; 4]) -> Result {
        let expected @ [version, reach, ..] = self.request.message.body.versions.map(|it| it.get());
        let fits = match self.written {
            Some(_) => (version.saturating_sub(reach)..=version).contains(&found[0]),
            None => found == expected,
        };
        fits.then_some(()).ok_or(EOVERFLOW)
    }

    /// Returns the old ones.
    fn update_versions(&mut self, transno: u64) -> Result<[u64; 4]> {
        let mut old = [0; 4];
        for (version, &(object, role)) in old.iter_mut().zip(self.objects.iter().flatten()) {
            *version = self.storage.version(object)?;
            match role {
                Role::Basis => {}
                Role::Changed => {
                    self.transaction.put(VERSIONS, &object.to_be_bytes(), &transno.to_le_bytes())?
                }
                Role::Removed => Storage::drop_version(&mut self.transaction, object)?,
            }
        }
        Ok(old)
    }

    /// Whether its replay could need another client's. Also leaves its own traces, which at worst
    /// cost a commit if the change then fails.
    fn builds_on_others(&self, order: &mut Order, transno: u64) -> Result<bool> {
        let (export, committed) = (self.request.export()?.handle(), self.storage.committed());
        let (objects, names) =
            (self.objects.iter().flatten(), self.names.iter().flatten().copied());
        let needs = objects.clone().flat_map(|&(object, role)| {
            [Some(Trace::Changed(object)), (role == Role::Removed).then_some(Trace::Used(object))]
        });
        let is_foreign = |trace| order.sharing.is_foreign(trace, export, committed);
        let is_shared = needs.flatten().chain(names.clone()).any(is_foreign);
        let leaves = objects.map(|&(object, role)| match role {
            Role::Basis => Trace::Used(object),
            Role::Changed | Role::Removed => Trace::Changed(object),
        });
        let must_commit = is_shared && self.storage.settings.commit_on_sharing.is_on();
        let owner = if must_commit || self.is_synchronous { SEVERAL } else { export };
        leaves
            .chain(names)
            .try_for_each(|it| order.sharing.leave(it, owner, transno, committed))?;
        Ok(must_commit)
    }
}
