// SPDX-License-Identifier: GPL-2.0

//! What a handler answers.

use crate::wire::Segments;
use libcfs::prelude::*;
use obdclass::Handle;

/// What a handler answers.
#[derive(Default)]
pub struct Response {
    /// A count, or a negative errno.
    pub status: i32,
    /// The number of the change that the request has made, if any.
    pub transno: u64,
    /// The versions that its objects had before.
    pub versions: [u64; 4],
    own: Segments,
    /// The segments, once the response is also kept for resends.
    shared: Option<Arc<Segments>>,
    /// These three are for a connect.
    pub(crate) export: Handle,
    pub(crate) operation_flags: u32,
    pub(crate) last_committed: u64,
}

impl Response {
    /// A reply with `segments`.
    pub fn new(segments: Segments) -> Self {
        Self { own: segments, ..Self::default() }
    }

    /// Reports `count` as the reply's status.
    pub fn with_count(self, count: usize) -> Self {
        Self { status: count.try_into().unwrap_or(i32::MAX), ..self }
    }

    /// Its segments.
    pub fn segments(&self) -> &Segments {
        self.shared.as_deref().unwrap_or(&self.own)
    }

    pub(crate) fn set_segments(&mut self, segments: Segments) {
        (self.own, self.shared) = (segments, None);
    }

    pub(super) fn failure(error: Error) -> Self {
        Self { status: error.status(), ..Self::default() }
    }

    /// Makes sure that [`Self::try_clone`] cannot fail.
    pub(crate) fn share(&mut self) -> Result {
        if self.shared.is_none() {
            self.shared = Some(new_arc(self.own.try_clone()?)?);
            self.own = Segments::default();
        }
        Ok(())
    }

    pub(crate) fn try_clone(&self) -> Result<Self> {
        Ok(Self { own: self.own.try_clone()?, shared: self.shared.clone(), ..*self })
    }
}
