// SPDX-License-Identifier: GPL-2.0

//! File locks: those of `flock(2)` and `fcntl(2)`, which applications take and nobody calls back.

use crate::Extent;
use libcfs::prelude::*;

/// What a request for a file lock does to its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileLockKind {
    /// Shares them with other readers.
    Read,
    /// Takes them for itself.
    Write,
    /// Lets go of them.
    Unlock,
}

/// A file lock, or a request for one. It replaces what its owner has of the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileLock {
    /// What it does.
    pub kind: FileLockKind,
    /// To which bytes.
    pub extent: Extent,
    /// Tells its owner from the others on the same client: an open file, or a table of descriptors.
    pub owner: u64,
    /// The process, for those who find the lock in their way.
    pub pid: u32,
}

impl FileLock {
    /// The bytes of a lock from `flock(2)`, which therefore conflicts with those from `fcntl(2)`.
    pub const WHOLE_FILE: Extent = Extent { start: 0, end: i64::MAX as u64 };

    /// Whether it and `other`, which has another owner, cannot both be granted.
    pub(crate) fn excludes(&self, other: &Self) -> bool {
        use FileLockKind::*;
        matches!((self.kind, other.kind), (Write, Read | Write) | (Read, Write))
            && self.extent.overlaps(other.extent)
    }

    /// Whether the two make one lock, if they have the same owner.
    fn joins(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.extent, other.extent);
        self.kind == other.kind
            && ours.start <= theirs.end.saturating_add(1)
            && theirs.start <= ours.end.saturating_add(1)
    }

    fn on(self, start: u64, end: u64) -> Self {
        Self { extent: Extent { start, end }, ..self }
    }
}

/// The locks of one owner on one file.
///
/// # Invariants
///
/// They ascend, none is an unlock, and no two overlap or could be joined.
#[derive(Default)]
pub(crate) struct Ranges(Vec<FileLock>);

impl Ranges {
    pub(crate) fn all(&self) -> &[FileLock] {
        &self.0
    }

    /// Those that have a byte of `extent`.
    pub(crate) fn within(&self, extent: Extent) -> impl Iterator<Item = &FileLock> {
        let first = self.0.partition_point(|lock| lock.extent.end < extent.start);
        self.0[first..].iter().take_while(move |lock| lock.extent.start <= extent.end)
    }

    /// Whether `lock` would become part of one that is there.
    pub(crate) fn would_join(&self, lock: &FileLock) -> bool {
        self.0.iter().any(|held| held.joins(lock))
    }

    /// Whether `lock` would change nothing.
    pub(crate) fn has(&self, lock: &FileLock) -> bool {
        self.within(lock.extent).any(|it| it.kind == lock.kind && it.extent.contains(lock.extent))
    }

    /// What they are once `request` is granted.
    pub(crate) fn after(&self, request: &FileLock) -> Result<Self> {
        let Extent { start, end } = request.extent;
        let below = self.0.iter().filter(|it| it.extent.start < start);
        let below = below.map(|it| it.on(it.extent.start, it.extent.end.min(start - 1)));
        let above = self.0.iter().filter(|it| it.extent.end > end);
        let above = above.map(|it| it.on(it.extent.start.max(end + 1), it.extent.end));
        let new = Some(*request).filter(|it| it.kind != FileLockKind::Unlock);
        let mut all = Vec::<FileLock>::new();
        for lock in below.chain(new).chain(above) {
            match all.last_mut().filter(|last| last.joins(&lock)) {
                Some(last) => last.extent.end = lock.extent.end,
                None => all.push(lock)?,
            }
        }
        Ok(Self(all))
    }

    /// The request that makes the first bytes of `like` what they are here.
    pub(crate) fn first_part(&self, like: &FileLock) -> FileLock {
        let Extent { start, end } = like.extent;
        let unlock = FileLock { kind: FileLockKind::Unlock, ..*like };
        match self.within(like.extent).next() {
            Some(held) if held.extent.start <= start => held.on(start, held.extent.end.min(end)),
            Some(held) => unlock.on(start, held.extent.start - 1),
            None => unlock,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{FileLockKind::*, *};

    #[test]
    fn ranges_split_and_join_as_a_table_of_bytes_does() {
        const LEN: u64 = 4;
        // At the very end, where a careless sum would overflow.
        let first = u64::MAX - (LEN - 1);
        let extents = (first..=u64::MAX)
            .flat_map(|start| (start..=u64::MAX).map(move |end| Extent { start, end }));
        let requests: std::vec::Vec<_> = extents
            .flat_map(|extent| {
                [Read, Write, Unlock].map(|kind| FileLock { kind, extent, owner: 1, pid: 1 })
            })
            .collect();
        let count = requests.len();
        for story in 0..count.pow(3) {
            let (mut ranges, mut bytes) = (Ranges::default(), [Unlock; LEN as usize]);
            for request in [1, count, count * count].map(|step| requests[story / step % count]) {
                ranges = ranges.after(&request).unwrap();
                let Extent { start, end } = request.extent;
                bytes[(start - first) as usize..=(end - first) as usize].fill(request.kind);
            }
            let mut start = first;
            for run in bytes.chunk_by(|left, right| left == right) {
                let part = ranges.first_part(&requests[0].on(start, u64::MAX));
                assert_eq!((part.kind, part.extent.end - start + 1), (run[0], run.len() as u64));
                start = start.saturating_add(run.len() as u64);
            }
        }
    }
}
