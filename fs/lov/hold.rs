// SPDX-License-Identifier: GPL-2.0

//! Locking all of a file's objects, for what has to see or set its end.

use crate::{layout::Layout, File};
use core::{
    future::{poll_fn, Future},
    pin::Pin,
    task::Poll,
};
use ldlm::{LockUse, Mode};
use libcfs::{
    future::{all, boxed, race, Either},
    prelude::*,
    time::sleep,
};
use ptlrpc::adaptive::patience_within;

impl File {
    /// Locks each object from the file's byte `from` on, in the mode for its place. They are taken in
    /// order, so that two who do so cannot block each other.
    pub(crate) async fn hold_all(
        &self,
        layout: &Layout,
        from: u64,
        mode: impl Fn(usize) -> Mode,
    ) -> Result<Vec<LockUse>> {
        'again: loop {
            self.check(layout).await?;
            let mut held = Vec::with_capacity(layout.objects.len())?;
            for (place, object) in layout.objects.iter().enumerate() {
                let next = object.lock(mode(place), object.placement().share(from)..u64::MAX)?;
                let Some(next) = unless_overdue(layout, &held, next).await? else {
                    continue 'again;
                };
                held.push(next)?;
            }
            if layout.is_certain() && have_held(layout, &held) {
                return Ok(held);
            }
        }
    }

    /// The same, and the size of the file if that reaches `from`.
    pub(crate) async fn hold_end(
        &self,
        layout: &Layout,
        from: u64,
        mode: impl Fn(usize) -> Mode + Copy + Send,
    ) -> Result<(Vec<LockUse>, u64)> {
        loop {
            let held = boxed(self.hold_all(layout, from, mode))?.await?;
            let ends = layout.objects.iter().zip(&held).map(|(it, lock)| it.end(lock, u64::MAX));
            let ends = unless_overdue(layout, &held, all(ends.try_vec()?)).await;
            if have_held(layout, &held) {
                if let Some(ends) = ends? {
                    return Ok((held, layout.size_from(ends.into_iter())?));
                }
            }
        }
    }
}

pub(crate) fn have_held(layout: &Layout, held: &[LockUse]) -> bool {
    layout.objects.iter().zip(held).all(|(object, lock)| object.has_held(lock))
}

/// The output of `work`, or nothing if that keeps one of `held` from another client for long.
pub(crate) async fn unless_overdue<T>(
    layout: &Layout,
    held: &[LockUse],
    work: impl Future<Output = Result<T>>,
) -> Result<Option<T>> {
    let params = &layout.objects.first().ok_or(EINVAL)?.import().rpc().params;
    let mut wanted =
        held.iter().map(|lock| boxed(lock.until_called_back())).try_vec_of_results()?;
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
