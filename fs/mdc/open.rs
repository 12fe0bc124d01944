// SPDX-License-Identifier: GPL-2.0

//! Opening and closing files.

use crate::{
    client::{time_of_day, MAX_LAYOUT},
    gate::{naming, Need},
    lookup::outcome_of,
    Client,
};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use ldlm::{bits, wire::LockRequest};
use libcfs::{
    future::{boxed, BoxFuture},
    prelude::*,
};
use ptlrpc::{
    wire::{
        mds::{
            self,
            intent::{flags, Open},
            mode, Close, Credentials, Fid, Inode, InodeBody, LayoutWish, Place,
        },
        Opcode, Segments,
    },
    Epoch, ReplayHooks, Reply, Request,
};
use zerocopy::FromBytes;

/// In a lock request: carry the intent out, and grant nothing.
const INTENT_ONLY: u32 = 0x200;

/// Lustre keeps open files only in memory, so an open is replayed for as long as it lasts.
struct OpenReplay {
    /// What the target calls the open, which a replay may change.
    handle: AtomicU64,
    is_open: AtomicBool,
}

impl ReplayHooks for OpenReplay {
    fn prepare(&self, segments: &mut Segments, reply: &Reply) {
        self.replayed(reply);
        // A replay that lacks something is refused, and the eviction then tells of the loss.
        let _ = Open::prepare_replay(segments, &reply.message);
        if let Some(Ok(lock)) = segments.segment_mut(0).map(LockRequest::mut_from_bytes) {
            lock.flags |= INTENT_ONLY;
        }
    }

    fn is_still_needed(&self) -> bool {
        self.is_open.load(Relaxed)
    }

    fn replayed(&self, reply: &Reply) {
        if let Ok(body) = reply.message.field::<InodeBody>(1) {
            self.handle.store(body.handle.get(), Relaxed);
        }
    }
}

/// Ends the replays of an open when nobody can close it any more.
struct Opening(Arc<OpenReplay>);

impl Drop for Opening {
    fn drop(&mut self) {
        self.0.is_open.store(false, Relaxed);
    }
}

/// An open file. If it is dropped without [`Self::close`], it stays open until the client leaves.
pub struct OpenFile {
    /// The file as it was at the open.
    pub inode: Inode,
    /// Whether the open has made it.
    pub is_new: bool,
    client: Client,
    epoch: Epoch,
    opening: Opening,
    is_modified: AtomicBool,
}

impl OpenFile {
    /// Has its close say that data was written, so that an archived copy counts as outdated.
    pub fn note_modified(&self) {
        self.is_modified.store(true, Relaxed);
    }

    /// Closes it. Fails with `EIO` if an eviction has done so before.
    pub async fn close(self) -> Result {
        let replay = &self.opening.0;
        // The close may be committed before we hear of it, and a replay would then undo it.
        replay.is_open.store(false, Relaxed);
        loop {
            let close = Close {
                fid: self.inode.attributes.fid,
                handle: replay.handle.load(Relaxed),
                is_modified: self.is_modified.load(Relaxed),
            };
            let request = Request::new(Opcode::MDS_CLOSE, mds::READPAGE, close.encode()?);
            match self.client.call(self.epoch, request.modifying().with_spare_tag())?.await {
                // An open that was not committed has been replayed meanwhile, under a new handle.
                Ok(_) | Err(ESTALE) if replay.handle.load(Relaxed) != close.handle => {}
                // A restart has closed one that was.
                Ok(_) | Err(ESTALE) => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }
}

impl Client {
    /// Opens the file at `place`, in one RPC. With [`flags::CREATE`], a file that is not there is
    /// made with `permissions`.
    pub async fn open(
        &self,
        who: &Credentials,
        place: Place<'_>,
        flags: u64,
        permissions: u32,
    ) -> Result<OpenFile> {
        self.open_by_name(who, place, (flags, permissions), bits::LOOKUP).await
    }

    /// The same, but a file that is made comes with a lock, and is found in the cache afterwards.
    pub async fn open_and_cache(
        &self,
        who: &Credentials,
        place: Place<'_>,
        flags: u64,
        permissions: u32,
    ) -> Result<OpenFile> {
        self.open_by_name(who, place, (flags, permissions), bits::LOOKUP | bits::UPDATE).await
    }

    async fn open_by_name(
        &self,
        who: &Credentials,
        place: Place<'_>,
        (flags, permissions): (u64, u32),
        parts: u64,
    ) -> Result<OpenFile> {
        let (fid, epoch) = match flags & flags::CREATE {
            0 => (Fid::default(), self.epoch()),
            _ => self.0.fids.next(self).await?,
        };
        let mode = mode::REGULAR | permissions & mode::PERMISSIONS;
        let open = Open { place: Some(place), mode, ..plain_open(who, fid, flags) };
        self.send_open(open, epoch, parts)?.await
    }

    /// Opens a file that has been looked up.
    pub async fn open_by_fid(&self, who: &Credentials, file: Fid, flags: u64) -> Result<OpenFile> {
        let open = plain_open(who, file, flags & !flags::CREATE);
        self.send_open(open, self.epoch(), bits::LOOKUP)?.await
    }

    /// Opens `file` for writing, and gives it a layout. Fails with `EEXIST` if it has one.
    pub async fn open_with_layout(
        &self,
        who: &Credentials,
        file: Fid,
        wish: LayoutWish,
    ) -> Result<OpenFile> {
        let (open, wish) =
            (plain_open(who, file, flags::WRITE | flags::OWN_LAYOUT), wish.encode()?);
        let open = Open { earlier_layout: &wish, ..open };
        let opening = self.send_open(open, self.epoch(), bits::LOOKUP)?;
        opening.await
    }

    #[inline(never)]
    fn send_open<'a>(
        &'a self,
        open: Open<'a>,
        epoch: Epoch,
        parts: u64,
    ) -> Result<BoxFuture<'a, Result<OpenFile>>> {
        let (needs, resource) = match open.place {
            // There is no new file for it to change, and a commit covers one that is there.
            Some(place) if !open.has(flags::CREATE) => {
                ([Need::Reads(place.directory); 3], place.directory)
            }
            Some(place) => (naming(place, open.fid), place.directory),
            None => ([Need::Reads(open.fid); 3], open.fid),
        };
        let opening = Opening(new_arc(OpenReplay { handle: 0.into(), is_open: true.into() })?);
        boxed(async move {
            let _passage = self.0.gate.pass(needs).await?;
            let compose = |lock| {
                self.0.import.admits(epoch).then_some(()).ok_or(EIO)?;
                let request = Request::new(Opcode::LDLM_ENQUEUE, mds::REQUESTS, open.encode(lock)?);
                Ok(request.with_reply_list(MAX_LAYOUT).modifying().with_hooks(opening.0.clone()))
            };
            let (reply, lock) = self.enqueue(resource, parts, &compose)?.await?;
            let outcome = outcome_of(&reply)?;
            let inode = Inode::decode(&reply.message)?;
            if !outcome.has_opened() {
                return Err(if inode.attributes.kind() == mode::SYMLINK { ELOOP } else { ENODEV });
            }
            if parts & bits::UPDATE != 0 && outcome.has_created() {
                self.remember(&inode, open.place, lock, &reply);
            } else if let Some(lock) = lock {
                self.remember_layout(&inode, &lock);
            }
            Ok(OpenFile {
                inode,
                is_new: outcome.has_created(),
                client: self.clone(),
                epoch,
                opening,
                is_modified: false.into(),
            })
        })
    }
}

fn plain_open(who: &Credentials, fid: Fid, flags: u64) -> Open<'static> {
    let (who, time) = (*who, time_of_day());
    Open { who, time, place: None, fid, flags, mode: 0, earlier_handle: 0, earlier_layout: b"" }
}
