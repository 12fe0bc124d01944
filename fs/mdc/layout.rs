// SPDX-License-Identifier: GPL-2.0

//! Layouts, and the locks that keep them from changing.

use crate::{client::MAX_LAYOUT, Client};
use ldlm::{bits, wire, LockUse, LockWatch};
use libcfs::{
    future::{boxed, BoxFuture},
    prelude::*,
};
use ptlrpc::{
    wire::{
        mds::{self, intent, Fid, Inode},
        Opcode,
    },
    Request,
};

/// A file's layout, which is true for as long as its lock is held.
pub struct LockedLayout {
    /// As it travels. It is empty if the file has none.
    pub bytes: Vec<u8>,
    /// The lock.
    pub lock: LockWatch,
}

impl Client {
    /// The layout of `file`, from the cache or from the target.
    #[inline(never)]
    pub fn layout(&self, file: Fid) -> Result<BoxFuture<'_, Result<LockedLayout>>> {
        boxed(async move {
            let import = &self.0.import;
            loop {
                if let Some(known) = self.0.locks.owner.layout(file)? {
                    if known.lock.confirm().await {
                        return Ok(known);
                    }
                }
                let epoch = import.epoch();
                match self.ask_for_layout(file).await {
                    Ok(Some(found)) => return Ok(found),
                    Ok(None) => {}
                    Err(EIO) if !import.admits(epoch) => import.until_epoch_after(epoch).await?,
                    Err(error) => return Err(error),
                }
            }
        })
    }

    /// Spares the first read or write a request, if `lock` has come with `inode` and covers that.
    pub(crate) fn remember_layout(&self, inode: &Inode, lock: &LockUse) {
        // A reply may leave the layout out. Without memory it is only not cached.
        if !inode.layout.is_empty() {
            let _ = self.0.locks.owner.keep_layout(inode.attributes.fid, &inode.layout, lock);
        }
    }

    /// Nothing if the answer is out of date already.
    async fn ask_for_layout(&self, file: Fid) -> Result<Option<LockedLayout>> {
        let compose = |lock| {
            let segments = intent::ask_for_layout(lock)?;
            Ok(Request::new(Opcode::LDLM_ENQUEUE, mds::REQUESTS, segments)
                .with_reply_list(MAX_LAYOUT))
        };
        let _credit = self.0.queries.acquire().await;
        let (reply, lock) = self.enqueue(file, bits::LAYOUT, &compose)?.await?;
        (reply.status()? as usize != wire::NO_LOCK).then_some(()).ok_or(EPROTO)?;
        // If the lock had to wait, then for somebody who was changing the layout.
        let flags = reply.message.field::<wire::LockReply>(0)?.flags.get();
        let Some(lock) = lock.filter(|_| flags & (wire::WAITING | wire::WAITING_IN_LINE) == 0)
        else {
            return Ok(None);
        };
        let bytes = reply.message.segment(1).unwrap_or_default();
        self.0.locks.owner.keep_layout(file, bytes, &lock)?;
        Ok(Some(LockedLayout { bytes: Vec::from_slice(bytes)?, lock: lock.watch() }))
    }
}
