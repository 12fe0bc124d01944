// SPDX-License-Identifier: GPL-2.0

//! A client, and its requests that involve no lock and change nothing.

use crate::{cache::Cache, fids::Fids, gate::Gate, lookup::outcome_of};
use ldlm::{Claim, LockCache, LockUse, Mode};
use libcfs::{
    future::{boxed, BoxFuture},
    module,
    payload::PAGE_SIZE,
    prelude::*,
    sync::Semaphore,
    task::Spawner,
    time::wall_clock,
};
use ptlrpc::{
    wire::{
        mds::{
            self,
            directory::{Listing, ReadRequest},
            query::{self, Statfs},
            Credentials, Fid, InodeBody, MAX_LINK_TARGET,
        },
        Opcode, Segments,
    },
    Bulk, Epoch, Import, Reply, Request,
};

const DEFAULT_RPCS_IN_FLIGHT: u32 = 8;

/// Room in a reply for the longest layout that Lustre makes.
pub(crate) const MAX_LAYOUT: usize = 64 * 1024;

/// A reply, and the lock that has come with it.
type IntentReply = (Reply, Option<LockUse>);

pub(crate) struct Shared {
    pub(crate) import: Arc<Import>,
    pub(crate) locks: Arc<LockCache<Cache>>,
    pub(crate) gate: Gate,
    pub(crate) fids: Fids,
    /// A credit for each request in flight that has no tag.
    pub(crate) queries: Semaphore,
    /// Held while either limit on requests changes, as one has to stay below the other.
    pub(crate) tuning: Mutex<()>,
    root: Mutex<Option<Fid>>,
}

/// A node's access to one metadata target. A clone shares it.
///
/// A change fails with `EIO` if the client is evicted before it is answered, and may or may not
/// have been made then. A request that changes nothing starts again instead.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Shared>);

pub(crate) fn time_of_day() -> i64 {
    wall_clock().as_secs() as i64
}

impl Client {
    pub(crate) fn new(import: Arc<Import>, tasks: Spawner) -> Result<Self> {
        let shared = Shared {
            locks: LockCache::new(module::find()?, import.clone(), tasks, Cache::new()?)?,
            import,
            gate: Gate::new()?,
            fids: Fids::new()?,
            queries: Semaphore::new(DEFAULT_RPCS_IN_FLIGHT)?,
            tuning: new_mutex!(())?,
            root: new_mutex!(None)?,
        };
        new_arc(shared).map(Self)
    }

    /// The present epoch, which ends with the next eviction.
    pub fn epoch(&self) -> Epoch {
        self.0.import.epoch()
    }

    /// Its connection.
    pub fn import(&self) -> &Import {
        &self.0.import
    }

    /// The root directory.
    pub async fn root(&self) -> Result<Fid> {
        if let Some(root) = *self.0.root.lock() {
            return Ok(root);
        }
        let request = Request::new(Opcode::MDS_GET_ROOT, mds::REQUESTS, query::root_request()?);
        let root = self.query(request)?.await?.message.field::<InodeBody>(0)?.fid;
        Ok(*self.0.root.lock().insert(root))
    }

    /// How full the target is.
    pub async fn statfs(&self) -> Result<Statfs> {
        let request = Request::new(Opcode::MDS_STATFS, mds::REQUESTS, Segments::default());
        self.query(request)?.await?.message.field(0)
    }

    /// What the symbolic link `link` points to.
    pub async fn read_link(&self, who: &Credentials, link: Fid) -> Result<Vec<u8>> {
        let request =
            Request::new(Opcode::MDS_GETATTR, mds::READPAGE, query::link_request(who, link)?);
        let reply = self.query(request.with_reply_list(MAX_LINK_TARGET))?.await?;
        Vec::from_slice(query::link_target(&reply.message)?)
    }

    /// The layout of the files that are made in `directory`, or nothing if it has no default.
    pub async fn default_layout(&self, who: &Credentials, directory: Fid) -> Result<Vec<u8>> {
        let segments = query::default_layout_request(who, directory, MAX_LAYOUT)?;
        let request = Request::new(Opcode::MDS_GETATTR, mds::REQUESTS, segments);
        let reply = self.query(request.with_reply_list(MAX_LAYOUT))?.await?;
        Vec::from_slice(query::default_layout(&reply.message)?)
    }

    /// Some entries of a directory, in the order of their hashes.
    pub async fn read_directory(&self, wanted: &ReadRequest) -> Result<Listing> {
        let request = Request::new(Opcode::MDS_READPAGE, mds::READPAGE, wanted.encode()?)
            .with_bulk(mds::BULK_PORTAL, Bulk::Sink(wanted.pages * PAGE_SIZE));
        let pages = self.query(request)?.await?.bulk.contiguous()?;
        Listing::unpack(pages.as_bytes().ok_or(EPROTO)?)
    }

    /// Waits until the changes to `file` are durable; on our targets, all changes are then. Fails
    /// with `EIO` if an eviction has ended `since`, as what was changed then may have been lost.
    pub async fn sync(&self, file: Fid, since: Epoch) -> Result {
        let request = Request::new(Opcode::MDS_SYNC, mds::REQUESTS, query::sync_request(file)?);
        let _credit = self.0.queries.acquire().await;
        self.call(since, request)?.await.map(drop)
    }

    /// These three are neither generic nor `async`. Their large futures so take no room in the frames
    /// of their callers, and a lock's task is compiled into this module and not into one above.
    #[inline(never)]
    pub(crate) fn enqueue<'a>(
        &'a self,
        file: Fid,
        bits: u64,
        compose: &'a (dyn Fn(Segments) -> Result<Request> + Sync),
    ) -> Result<BoxFuture<'a, Result<IntentReply>>> {
        let claim = Claim::on_bits(Mode::ConcurrentRead, bits);
        boxed(async move {
            let mut refusals = 0;
            loop {
                let (reply, lock) =
                    LockCache::call_with_intent(&self.0.locks, file.into(), claim, compose).await?;
                // Lustre says so while it repairs the index that leads to the file.
                if outcome_of(&reply) != Err(EINPROGRESS) {
                    return Ok((reply, lock));
                }
                drop((reply, lock));
                self.0.import.back_off(mds::REQUESTS, &mut refusals).await;
            }
        })
    }

    #[inline(never)]
    pub(crate) fn query(&self, request: Request) -> Result<BoxFuture<'_, Result<Reply>>> {
        boxed(async move {
            let _credit = self.0.queries.acquire().await;
            self.0.import.call_in_any_epoch(&request).await
        })
    }

    #[inline(never)]
    pub(crate) fn call(
        &self,
        epoch: Epoch,
        request: Request,
    ) -> Result<BoxFuture<'_, Result<Reply>>> {
        boxed(async move { self.0.import.call(epoch, &request).await })
    }
}
