// SPDX-License-Identifier: GPL-2.0

//! The locks of `flock(2)` and `fcntl(2)`, which hold among all clients of a target.

use crate::Client;
use ldlm::{FileLock, FileLocks};
use libcfs::{future::boxed_with, prelude::*};
use ptlrpc::wire::mds::Fid;

impl Client {
    /// Takes, changes or releases `lock` on `file`. If another is in the way it fails with `EAGAIN`,
    /// unless it `may_wait`; and then with `EDEADLK` if that would never end. An eviction takes all
    /// locks away, and ends a wait with `EIO`.
    ///
    /// Dropping the future, as a signal does, leaves the owner's locks as they were, but an unlock
    /// goes ahead. An unlock of bytes that are not locked takes no RPC. Closing a file releases
    /// nothing by itself.
    pub async fn set_file_lock(&self, file: Fid, lock: FileLock, may_wait: bool) -> Result {
        FileLocks::set(&self.0.locks.file_locks, file.into(), lock, may_wait).await
    }

    /// A lock of another owner that is in the way of `lock`, if there is one.
    pub async fn test_file_lock(&self, file: Fid, lock: FileLock) -> Result<Option<FileLock>> {
        boxed_with(|| self.0.locks.file_locks.test(file.into(), lock))?.await
    }
}
