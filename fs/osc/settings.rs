// SPDX-License-Identifier: GPL-2.0

//! What can be set for each client by itself.

use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
use libcfs::{checksum::Checksum, files::Files, param::Spec, prelude::*};
use ptlrpc::Import;

libcfs::tunables! {
    /// The settings of one client that are numbers.
    pub(crate) struct Tunables {
        /// With 0, data has no checksums.
        checksums = Spec::number(1, 0, 1);
        /// How often a read or a write is sent anew after an error that may pass.
        resend_count = Spec::number(10, 0, 1000);
    }
}

/// The kind of checksum that is used if the target has it. Otherwise the fastest that it has is.
pub(crate) struct PreferredChecksum(AtomicU8);

impl PreferredChecksum {
    pub(crate) fn new() -> Self {
        Self((Checksum::Crc32c as u8).into())
    }

    pub(crate) fn towards(&self, import: &Import) -> Option<Checksum> {
        let preferred = self.0.load(Relaxed);
        import.connection().1.checksums().max_by_key(|&kind| kind as u8 == preferred)
    }

    pub(crate) fn expose(this: &Arc<Self>, import: &Arc<Import>, files: &mut Files) -> Result {
        let shown = (this.clone(), import.clone());
        let changed = this.clone();
        files.setting(
            "checksum_type",
            move |out| shown.0.show(&shown.1, out),
            move |text| changed.set(text),
        )
    }

    fn show(&self, import: &Import, out: &mut Text) -> Result {
        for kind in import.connection().1.checksums() {
            match self.towards(import) == Some(kind) {
                true => write!(out, "[{}] ", kind.name())?,
                false => write!(out, "{} ", kind.name())?,
            }
        }
        writeln!(out)
    }

    /// What the target has is not known yet just after a mount, which is when settings are made.
    fn set(&self, text: &str) -> Result {
        let mut kinds = Checksum::ALL.into_iter();
        let kind = kinds.find(|kind| kind.name().eq_ignore_ascii_case(text)).ok_or_else(|| {
            refuse!(EINVAL, "checksum_type: {text:?} is refused: expected crc32c, crc32 or adler")
        })?;
        self.0.store(kind as u8, Relaxed);
        Ok(())
    }
}
