// SPDX-License-Identifier: GPL-2.0

//! A file's size and times: finding them out, and changing them.

use crate::{layout::Layout, File, NO_LAYOUT};
use ldlm::Mode;
use libcfs::{future::all, prelude::*};
use osc::{Cover, Modified, Object, Turns, Usage};

fn add(sum: Usage, object: &Object, more: Usage) -> Result<Usage> {
    Ok(Usage {
        size: object.placement().file_size(more.size)?.max(sum.size),
        sectors: sum.sectors.saturating_add(more.sectors),
        modified: sum.modified.max(more.modified),
    })
}

impl Layout {
    pub(crate) async fn known_usage(&self) -> Option<Usage> {
        let mut sum = Usage::default();
        for object in &self.objects {
            sum = add(sum, object, object.known_usage().await?).ok()?;
        }
        Some(sum).filter(|_| self.is_certain())
    }
}

impl File {
    /// Its size, with what any client has written into its cache.
    pub async fn usage(&self) -> Result<Usage> {
        self.follow(|layout| async move { self.usage_in(&layout).await }).await
    }

    /// The same, if our locks keep others from changing that.
    pub async fn known_usage(&self) -> Option<Usage> {
        self.certain_layout()?.known_usage().await
    }

    pub(crate) async fn usage_in(&self, layout: &Layout) -> Result<Usage> {
        let usages = all(layout.objects.iter().map(Object::usage)).await?;
        self.check(layout).await?;
        let mut usages = layout.objects.iter().zip(usages);
        usages.try_fold(Usage::default(), |sum, (object, more)| add(sum, object, more))
    }

    /// Cuts it to `size` bytes, or extends it with a hole.
    pub async fn truncate(&self, size: u64) -> Result {
        self.follow(|layout| async move {
            if layout.objects.is_empty() {
                return if size == 0 { Ok(()) } else { Err(NO_LAYOUT) };
            }
            let _turn = self.cache.turns.take(Turns::ALL).await?;
            self.cache.hand_back();
            let covers = self.cover_all(&layout).await?;
            // Each lock is let go as soon as its own object is done.
            let truncates = layout.objects.iter().zip(covers).map(|(object, cover)| async move {
                object.truncate(&cover, object.placement().share(size)).await
            });
            all(truncates.try_vec()?).await?;
            self.check_if_lockless(&layout).await
        })
        .await
    }

    /// Sets the times that its objects have, whatever has been written before.
    pub async fn set_modified(&self, modified: Modified) -> Result {
        self.follow(|layout| async move {
            let _turn = self.cache.turns.take(Turns::ALL).await?;
            self.cache.hand_back();
            let covers = self.cover_all(&layout).await?;
            let changes =
                layout.objects.iter().zip(covers).map(|(object, cover)| async move {
                    object.set_modified(&cover, modified).await
                });
            all(changes.try_vec()?).await?;
            self.check_if_lockless(&layout).await
        })
        .await
    }

    async fn cover_all(&self, layout: &Layout) -> Result<Vec<Cover>> {
        if !osc::takes_callbacks() {
            return Vec::filled(Cover::Target, layout.objects.len());
        }
        let held = self.hold_all(layout, 0, |_| Mode::ProtectedWrite).await?;
        held.into_iter().map(Cover::Lock).try_vec()
    }

    /// Without locks, a change may have waited for a migration and have gone to the former objects.
    async fn check_if_lockless(&self, layout: &Layout) -> Result {
        if osc::takes_callbacks() {
            return Ok(());
        }
        self.check(layout).await
    }
}
