// SPDX-License-Identifier: GPL-2.0

//! Looking names and attributes up: in the cache, or with an intent that fills it.

use crate::{client::MAX_LAYOUT, Client};
use ldlm::{bits, wire::LockReply, Claim, LockUse, Mode};
use libcfs::{
    future::{boxed, BoxFuture},
    prelude::*,
};
use ptlrpc::{
    wire::{
        mds::{
            self,
            intent::{Lookup, Outcome, Subject},
            mode, Credentials, Fid, Inode, Place,
        },
        Opcode,
    },
    Reply, Request,
};

pub(crate) fn outcome_of(reply: &Reply) -> Result<Outcome> {
    Outcome(reply.message.field::<LockReply>(0)?.intent_results.map(|word| word.get())).check()
}

/// The bits that `lookup` needs to be answered from the cache.
fn bits_for(lookup: &Lookup<'_>) -> u64 {
    let name = if matches!(lookup.subject, Subject::Name(_)) { bits::LOOKUP } else { 0 };
    bits::PERMISSIONS | name | if lookup.wants_all { bits::UPDATE } else { 0 }
}

impl Client {
    /// The file at `place`.
    pub async fn lookup(&self, who: &Credentials, place: Place<'_>) -> Result<Inode> {
        if self.0.locks.owner.child(place).is_some() {
            // The cache may have been filled for somebody else. This lock outlasts changes to the
            // directory's entries.
            let subject = Subject::Fid(place.directory);
            let directory = self.find(Lookup { who: *who, subject, wants_all: false })?.await?;
            who.may(mode::EXECUTE, &directory.attributes)?;
            if let Some(inode) = self.cached(&by_name(who, place)).await? {
                return Ok(inode);
            }
        }
        self.fetch(&by_name(who, place)).await
    }

    /// The attributes and the layout of `file`.
    pub async fn getattr(&self, who: &Credentials, file: Fid) -> Result<Inode> {
        self.find(Lookup { who: *who, subject: Subject::Fid(file), wants_all: true })?.await
    }

    /// Answers `lookup` from the cache or from the target. For a name, the caller has to have
    /// checked the right to search the directory.
    #[inline(never)]
    pub fn find<'a>(&'a self, lookup: Lookup<'a>) -> Result<BoxFuture<'a, Result<Inode>>> {
        boxed(async move {
            match self.cached(&lookup).await? {
                Some(inode) => Ok(inode),
                None => self.fetch(&lookup).await,
            }
        })
    }

    /// The same from the cache alone.
    pub async fn cached(&self, lookup: &Lookup<'_>) -> Result<Option<Inode>> {
        let (cache, wanted) = (&self.0.locks.owner, bits_for(lookup));
        let (fid, place) = match lookup.subject {
            Subject::Fid(fid) => (Some(fid), None),
            Subject::Name(place) => (cache.child(place), Some(place)),
        };
        let Some(fid) = fid else { return Ok(None) };
        let claim = Claim::on_bits(Mode::ConcurrentRead, wanted);
        match self.0.locks.cached(fid.into(), claim).await {
            Some(_lock) => cache.get(fid, place, wanted),
            None => Ok(None),
        }
    }

    async fn fetch(&self, lookup: &Lookup<'_>) -> Result<Inode> {
        let import = &self.0.import;
        loop {
            let epoch = import.epoch();
            match self.ask(lookup)?.await {
                Err(EIO) if !import.admits(epoch) => import.until_epoch_after(epoch).await?,
                outcome => return outcome,
            }
        }
    }

    #[inline(never)]
    fn ask<'a>(&'a self, lookup: &'a Lookup<'_>) -> Result<BoxFuture<'a, Result<Inode>>> {
        let (resource, place) = match lookup.subject {
            Subject::Fid(fid) => (fid, None),
            Subject::Name(place) => (place.directory, Some(place).filter(|it| !it.is_dots())),
        };
        let parts = if lookup.wants_all { bits::UPDATE } else { bits::LOOKUP };
        let compose = |lock| {
            let request = Request::new(Opcode::LDLM_ENQUEUE, mds::REQUESTS, lookup.encode(lock)?);
            Ok(request.with_reply_list(MAX_LAYOUT))
        };
        boxed(async move {
            let _credit = self.0.queries.acquire().await;
            let (reply, lock) = self.enqueue(resource, parts, &compose)?.await?;
            outcome_of(&reply)?;
            let inode = Inode::decode(&reply.message)?;
            self.remember(&inode, place, lock, &reply);
            Ok(inode)
        })
    }

    /// Caches `inode`, if a `lock` has come with it in `reply`.
    pub(crate) fn remember(
        &self,
        inode: &Inode,
        place: Option<Place<'_>>,
        lock: Option<LockUse>,
        reply: &Reply,
    ) {
        if let Some(lock) = lock {
            self.remember_layout(inode, &lock);
            let is_current = || self.0.import.is_current(reply);
            // Without memory it is only not cached.
            let _ = self.0.locks.owner.insert(inode, place, &lock, &is_current);
        }
    }
}

fn by_name<'a>(who: &Credentials, place: Place<'a>) -> Lookup<'a> {
    Lookup { who: *who, subject: Subject::Name(place), wants_all: true }
}
