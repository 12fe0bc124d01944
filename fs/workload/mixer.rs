// SPDX-License-Identifier: GPL-2.0

//! The application of `file-mix`: calls at random on a striped file that several clients share.
//!
//! It works in cells of half a page, so that clients change each other's pages.

use crate::{pace::Pace, pattern, plan::Plan, OpenFile};
use libcfs::{future::boxed_with, payload::Payload, prelude::*, random_u64, task::Spawner};
use lov::{Source, Targets};
use osc::{Caching, Clients};
use ptlrpc::wire::mds::{intent::flags, Credentials, Fid, Place};

/// The bytes in a cell.
pub const CELL_SIZE: u64 = 2048;
const CELL: usize = CELL_SIZE as usize;
/// Calls begin a little behind these cells, and so cross the ends of the smallest stripes.
const FOCUSES: [u64; 3] = [0, 26, 58];
const MAX_CELLS: u64 = 8;
const CALLS_PER_OPERATION: usize = 4;

#[derive(Clone, Copy)]
enum Call {
    Read,
    Write,
    Append,
    Truncate,
    Size,
    Sync,
}

impl Call {
    fn name(self) -> &'static str {
        ["read", "write", "append", "truncate", "size", "sync"][self as usize]
    }

    fn draw() -> Self {
        match random_u64() % 32 {
            0..11 => Self::Read,
            11..13 if osc::takes_callbacks() => Self::Append,
            11..22 => Self::Write,
            22..24 => Self::Truncate,
            24..27 => Self::Size,
            _ => Self::Sync,
        }
    }
}

struct Mixer {
    metadata: mdc::Client,
    targets: Arc<Targets>,
    tasks: Spawner,
    name: Text,
    cached: Option<(Fid, OpenFile)>,
}

pub(crate) fn start(
    tasks: &Spawner,
    pace: Pace,
    metadata: mdc::Client,
    clients: &Clients,
    plan: &Plan<'_>,
) -> Result {
    let targets = Targets::new()?;
    for (index, device) in (0..).zip(plan.targets.split(',')) {
        targets.add(index, clients.find(device)?)?;
    }
    let name = text!("mix.{}", plan.client.checked_div(plan.sharers).ok_or(EINVAL)?)?;
    tasks.spawn(Mixer { metadata, targets, tasks: tasks.clone(), name, cached: None }.run(pace))
}

impl Mixer {
    async fn run(mut self, mut pace: Pace) {
        while pace.begin().await {
            let outcome = async { boxed_with(|| self.operate())?.await }.await;
            pace.end(outcome).await;
        }
    }

    async fn operate(&mut self) -> Result {
        let place = Place { directory: self.metadata.root().await?, name: self.name.as_bytes() };
        let access = flags::CREATE | flags::READ | flags::WRITE;
        let remote = self.metadata.open_and_cache(&Credentials::ROOT, place, access, 0o644).await?;
        let fid = remote.inode.attributes.fid;
        let outcome = async { boxed_with(|| self.make_calls(fid))?.await }.await;
        // After an eviction it fails, and the file is closed all the same.
        let _ = remote.close().await;
        outcome
    }

    async fn make_calls(&mut self, fid: Fid) -> Result {
        for _ in 0..CALLS_PER_OPERATION {
            // As reclaim drops an inode, whose unwritten data stays with its objects.
            self.cached.take_if(|_| random_u64() % 32 == 0);
            make_call(&self.file(fid)?, fid, Call::draw()).await?;
        }
        Ok(())
    }

    fn file(&mut self, fid: Fid) -> Result<OpenFile> {
        if let Some((_, file)) = self.cached.as_ref().filter(|cached| cached.0 == fid) {
            return Ok(file.clone());
        }
        let source = Source { metadata: self.metadata.clone(), fid, targets: self.targets.clone() };
        let file = OpenFile::of_target(source, self.tasks.clone())?;
        // What an earlier one has lost, this one cannot report.
        event!("file.opened file={fid}");
        Ok(self.cached.insert((fid, file)).1.clone())
    }
}

async fn make_call(file: &OpenFile, fid: Fid, call: Call) -> Result {
    let first = FOCUSES[random_u64() as usize % FOCUSES.len()] + random_u64() % MAX_CELLS;
    let count = 1 + random_u64() % MAX_CELLS;
    let caching = if random_u64() % 8 == 0 { Caching::Direct } else { Caching::Buffered };
    // Each cell's stamp is this and its place in the write.
    let stamp = (random_u64() << 8) | (1 << 63);
    let data = || pattern::fill_parts(count as usize * CELL, CELL, |place| stamp + place as u64);
    let bytes = first * CELL_SIZE..(first + count) * CELL_SIZE;

    event!(
        "file.begin file={fid} call={} first={first} count={count} stamp={stamp:#x}",
        call.name()
    );
    let mut cells = Text::default();
    let running = boxed_with(|| async {
        match call {
            Call::Read => {
                let found = file.read(bytes.clone(), caching).await?;
                if caching == Caching::Buffered {
                    file.read_ahead(bytes);
                }
                describe(&found, &mut cells).map(|()| found.len() as u64)
            }
            Call::Write => file.write(bytes.start, data()?, caching).await.map(|()| 0),
            Call::Append => file.append(data()?, caching).await,
            Call::Truncate => file.data.truncate(bytes.start).await.map(|()| 0),
            Call::Size => Ok(file.data.usage().await?.size),
            Call::Sync => file.sync().await.map(|()| 0),
        }
    });
    let outcome = async { running?.await }.await;
    let status = outcome.map_or_else(Error::status, |_| 0);
    event!("file.end status={status} bytes={} cells={cells}", outcome.unwrap_or(0));
    outcome.map(drop)
}

/// Lists the stamp of each cell of `data`, or `x` for one that no write has made.
fn describe(data: &Payload, out: &mut Text) -> Result {
    (0..data.len()).step_by(CELL).try_for_each(|offset| {
        match pattern::recognise(&data.slice(offset, CELL), CELL) {
            (stamp, true) => write!(out, "{stamp:x},"),
            (_, false) => write!(out, "x,"),
        }
    })
}
