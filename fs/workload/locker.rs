// SPDX-License-Identifier: GPL-2.0

//! Single requests for a lock on a whole file, which a test asks for and judges as it does a probe.

use crate::probe::report;
use libcfs::{future::boxed_with, prelude::*, task::Spawner, time::within};
use mdc::{Client, Clients, FileLock, FileLockKind};
use ptlrpc::wire::mds::{Credentials, Place};

const USAGE: &str = "expected DEVICE NAME, and `read SECONDS`, `write SECONDS`, `unlock` or `test`";

#[derive(Clone, Copy)]
enum Operation {
    /// Waits for up to so many seconds.
    Set(FileLockKind, u32),
    Test,
}

impl Operation {
    fn parse(verb: &str, patience: Option<&str>) -> Option<Self> {
        match (verb, patience) {
            ("read", Some(limit)) => Some(Self::Set(FileLockKind::Read, limit.parse().ok()?)),
            ("write", Some(limit)) => Some(Self::Set(FileLockKind::Write, limit.parse().ok()?)),
            ("unlock", None) => Some(Self::Set(FileLockKind::Unlock, 0)),
            ("test", None) => Some(Self::Test),
            _ => None,
        }
    }

    /// A test returns the process whose lock is in a writer's way, or 0.
    async fn run(self, client: &Client, name: &str) -> Result<u64> {
        let place = Place { directory: client.root().await?, name: name.as_bytes() };
        let file = boxed_with(|| client.lookup(&Credentials::ROOT, place))?.await?.attributes.fid;
        let lock = |kind| FileLock { kind, extent: FileLock::WHOLE_FILE, owner: 1, pid: 1 };
        match self {
            Self::Set(kind, 0) => client.set_file_lock(file, lock(kind), false).await.map(|()| 0),
            Self::Set(kind, limit) => {
                within(seconds(limit), client.set_file_lock(file, lock(kind), true)).await??;
                Ok(0)
            }
            Self::Test => {
                let found = client.test_file_lock(file, lock(FileLockKind::Write)).await?;
                Ok(found.map_or(0, |lock| lock.pid.into()))
            }
        }
    }
}

/// Starts the request that `text` asks for, on a file in the root directory.
pub(crate) fn start(tasks: &Spawner, clients: &Clients, text: &str) -> Result {
    let refused = || refuse!(EINVAL, "flock: {text:?} is refused: {USAGE}");
    let mut words = text.split_whitespace();
    let [Some(device), Some(name), Some(verb), patience, None] = [(); 5].map(|()| words.next())
    else {
        return Err(refused());
    };
    let operation = Operation::parse(verb, patience).ok_or_else(refused)?;
    let (client, name) = (clients.find(device)?, Text::copy(name)?);
    tasks.spawn(async move { report(operation.run(&client, &name).await) })
}
