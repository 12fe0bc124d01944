// SPDX-License-Identifier: GPL-2.0

//! A file whose data is dealt out to several objects in turn.
//!
//! Reads and writes lock each object only while they work on it, and work on all at once. So a
//! target that does not answer cannot make us late with another's lock.

use crate::{
    geometry::{Geometry, PAGE},
    Client, HeldObject, ReadPolicy,
};
use core::{
    future::{poll_fn, Future},
    pin::Pin,
    task::Poll,
};
use libcfs::{
    future::{all, boxed, race, BoxFuture, Either},
    payload::Page,
    prelude::*,
    time::sleep,
};
use ptlrpc::{adaptive::patience_within, wire::ost::ObjectId};

/// One of a file's objects.
#[derive(Clone)]
pub struct Stripe {
    /// Its target.
    pub client: Client,
    /// Its name there.
    pub object: ObjectId,
}

/// A file.
pub struct StripedFile {
    stripes: Vec<Stripe>,
    geometry: Geometry,
}

impl StripedFile {
    /// A file whose `stripes` get `pages_per_turn` pages each in turn.
    pub fn new(stripes: Vec<Stripe>, pages_per_turn: u32) -> Result<Self> {
        Ok(Self { geometry: Geometry::new(stripes.len(), pages_per_turn)?, stripes })
    }

    /// Where its bytes are.
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// As [`Client::write`].
    pub async fn write(&self, first: u64, pages: &[Page]) -> Result {
        let parts = self.deal_out(first, pages)?;
        let parts = self.stripes.iter().zip(parts).filter(|(_, part)| !part.1.is_empty());
        let writes = parts.map(|(stripe, (first, pages))| async move {
            stripe.client.write(stripe.object, first, &pages).await
        });
        all(writes.try_vec()?).await.map(drop)
    }

    /// As [`Client::read`].
    pub async fn read(&self, first: u64, count: usize, policy: ReadPolicy) -> Result<Vec<Page>> {
        let end = crate::client::bytes_of(first, count)?.end + 1;
        let reads = (0..).zip(&self.stripes).map(|(index, stripe)| async move {
            let [from, to] =
                [first * PAGE, end].map(|size| self.geometry.share(index, size) / PAGE);
            match to - from {
                0 => Ok(Vec::new()),
                count => stripe.client.read(stripe.object, from, count as usize, policy).await,
            }
        });
        let mut parts = all(reads.try_vec()?).await?.into_iter().map(Vec::into_iter).try_vec()?;
        let next = |page| parts[self.geometry.object_of_page(page)].next().ok_or(EIO);
        (first..end / PAGE).map(next).try_vec_of_results()
    }

    /// As [`Client::sync`].
    pub async fn sync(&self) -> Result {
        all(self.stripes.iter().map(|it| it.client.sync(it.object)).try_vec()?).await.map(drop)
    }

    /// As [`Client::size`].
    pub async fn size(&self) -> Result<u64> {
        self.size_from(
            &all(self.stripes.iter().map(|it| it.client.size(it.object)).try_vec()?).await?,
        )
    }

    /// Cuts the file to `size` bytes, or extends it with a hole.
    pub async fn truncate(&self, size: u64) -> Result {
        let (held, ()) = self.hold_all(|_| boxed(async { Ok(()) })).await?;
        // Each lock is let go as soon as its own object is done.
        let truncates = (0..).zip(held).map(|(index, held)| async move {
            held.truncate(self.geometry.share(index, size)).await
        });
        all(truncates.try_vec()?).await.map(drop)
    }

    /// Writes `pages` behind the last page of the file, and returns the number of the first.
    pub async fn append(&self, pages: &[Page]) -> Result<u64> {
        let (held, sizes) =
            self.hold_all(|held| boxed(all(held.iter().map(HeldObject::size).try_vec()?))).await?;
        let first = self.size_from(&sizes)?.div_ceil(PAGE);
        let parts = self.deal_out(first, pages)?;
        let mut parts = held.iter().zip(&parts).filter(|(_, part)| !part.1.is_empty());
        parts.try_for_each(|(held, (first, pages))| held.write(*first, pages)).map(|()| first)
    }

    /// Locks all objects, in their order so that two who do so cannot block each other, and then
    /// runs `look`. If that keeps a lock from another client for long, it lets go and starts again.
    pub async fn hold_all<T: Send>(
        &self,
        look: impl for<'a> Fn(&'a [HeldObject<'a>]) -> Result<BoxFuture<'a, Result<T>>>,
    ) -> Result<(Vec<HeldObject<'_>>, T)> {
        'again: loop {
            let mut held = Vec::with_capacity(self.stripes.len())?;
            for stripe in &self.stripes {
                let next = boxed(stripe.client.hold(stripe.object))?;
                let Some(next) = self.unless_overdue(&held, next).await? else { continue 'again };
                held.push(next)?;
            }
            let seen = self.unless_overdue(&held, look(&held)?).await;
            if held.iter().all(HeldObject::is_valid) {
                if let Some(seen) = seen? {
                    return Ok((held, seen));
                }
            }
        }
    }

    async fn unless_overdue<T>(
        &self,
        held: &[HeldObject<'_>],
        work: impl Future<Output = Result<T>>,
    ) -> Result<Option<T>> {
        let params = &self.stripes[0].client.import().rpc().params;
        let mut wanted = held.iter().map(|held| boxed(held.until_wanted())).try_vec_of_results()?;
        let overdue = async {
            let any_wanted = poll_fn(|context| {
                let mut polls = wanted.iter_mut().map(|it| Pin::new(it).poll(context));
                polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
            });
            any_wanted.await;
            sleep(patience_within(params.ldlm_enqueue_min.seconds())).await;
        };
        match race(work, overdue).await {
            Either::First(outcome) => outcome.map(Some),
            Either::Second(()) => Ok(None),
        }
    }

    /// For each object, its first page among `pages` and those that it gets.
    fn deal_out(&self, first: u64, pages: &[Page]) -> Result<Vec<(u64, Vec<Page>)>> {
        let start = crate::client::bytes_of(first, pages.len())?.start;
        let part = |index| (self.geometry.share(index, start) / PAGE, Vec::new());
        let mut parts = (0..self.geometry.count).map(part).try_vec()?;
        for (number, page) in (first..).zip(pages) {
            parts[self.geometry.object_of_page(number)].1.push(page.clone())?;
        }
        Ok(parts)
    }

    /// The size of the file, if its objects have `sizes`.
    pub fn size_from(&self, sizes: &[u64]) -> Result<u64> {
        let mut ends = (0..).zip(sizes).map(|(index, &size)| self.geometry.file_size(index, size));
        ends.try_fold(0, |longest, end| Some(end?.max(longest))).ok_or(EFBIG)
    }
}
