// SPDX-License-Identifier: GPL-2.0

//! Single operations on a striped file, which a test asks for through a file and judges by events.

use crate::{ObjectFiles, OpenFile};
use libcfs::{
    future::boxed_with,
    payload::{Page, Payload, PAGE_SIZE},
    prelude::*,
    task::Spawner,
};
use lov::Stripe;
use osc::{Caching::Buffered, Clients};
use ptlrpc::wire::ost::ObjectId;

const USAGE: &str = "expected DEVICE/OBJECT[,...] and then `write PAGE COUNT BYTE`, `append COUNT \
                     BYTE`, `read PAGE COUNT`, `truncate BYTES`, `size` or `sync`";
const PAGE: u64 = PAGE_SIZE as u64;
const MAX_PAGES: u64 = 4096;

#[derive(Clone, Copy)]
enum Operation {
    Write { first: u64, count: u64, byte: u8 },
    Append { count: u64, byte: u8 },
    Read { first: u64, count: u64 },
    Truncate(u64),
    Size,
    Sync,
}

impl Operation {
    fn parse<'a>(mut words: impl Iterator<Item = &'a str>) -> Option<Self> {
        let verb = words.next()?;
        let mut number = |max| words.next()?.parse().ok().filter(|&number: &u64| number <= max);
        let operation = match verb {
            "write" => Self::Write {
                first: number(!0)?,
                count: number(MAX_PAGES)?,
                byte: number(255)? as u8,
            },
            "append" => Self::Append { count: number(MAX_PAGES)?, byte: number(255)? as u8 },
            "read" => Self::Read { first: number(!0)?, count: number(MAX_PAGES)? },
            "truncate" => Self::Truncate(number(!0)?),
            "size" => Self::Size,
            "sync" => Self::Sync,
            _ => return None,
        };
        words.next().is_none().then_some(operation)
    }

    /// Returns the size, the first page appended, or the sum of the bytes read.
    async fn run(self, file: &OpenFile) -> Result<u64> {
        let filled = |count, byte| {
            let mut page = Page::zeroed()?;
            page.bytes_mut()?.fill(byte);
            Payload::from_pages(Vec::filled(page, count as usize)?)
        };
        match self {
            Self::Write { first, count, byte } => file
                .write(bytes_of(first, count)?.start, filled(count, byte)?, Buffered)
                .await
                .map(|()| 0),
            Self::Append { count, byte } => {
                bytes_of(0, count)?;
                Ok(file.append(filled(count, byte)?, Buffered).await? / PAGE)
            }
            Self::Read { first, count } => {
                let data = file.read(bytes_of(first, count)?, Buffered).await?;
                Ok(data.chunks().flat_map(|it| it.bytes).map(|&byte| u64::from(byte)).sum())
            }
            Self::Truncate(size) => file.data.truncate(size).await.map(|()| 0),
            Self::Size => Ok(file.data.usage().await?.size),
            Self::Sync => file.sync().await.map(|()| 0),
        }
    }
}

fn bytes_of(first: u64, count: u64) -> Result<core::ops::Range<u64>> {
    let end = first.checked_add(count).and_then(|pages| pages.checked_mul(PAGE));
    let end = end.filter(|&end| end <= i64::MAX as u64).ok_or(EFBIG)?;
    (count > 0).then_some(first * PAGE..end).ok_or(EINVAL)
}

/// An object is a number, or the two words of its name with a colon between.
fn parse_stripe(text: &str) -> Option<(&str, ObjectId)> {
    let (device, object) = text.split_once('/')?;
    let (first, second) = object.split_once(':').unwrap_or((object, "0"));
    Some((device, ObjectId([first.parse().ok()?, second.parse().ok()?])))
}

/// Starts the operation that `text` asks for. The objects take one page each in turn.
pub(crate) fn start(tasks: &Spawner, clients: &Clients, files: &ObjectFiles, text: &str) -> Result {
    let refused = || refuse!(EINVAL, "probe: {text:?} is refused: {USAGE}");
    let mut words = text.split_whitespace();
    let stripes = words.next().ok_or_else(refused)?.split(',').map(|stripe| {
        let (device, object) = parse_stripe(stripe).ok_or_else(refused)?;
        Ok(Stripe { client: clients.find(device)?, object })
    });
    let stripes = stripes.try_vec_of_results()?;
    let operation = Operation::parse(words).ok_or_else(refused)?;
    let file = files.open(&stripes, 1)?;
    tasks.spawn(async move { report(async { boxed_with(|| operation.run(&file))?.await }.await) })
}

pub(crate) fn report(outcome: Result<u64>) {
    let status = outcome.map_or_else(Error::status, |_| 0);
    event!("probe.end status={status} value={}", outcome.unwrap_or(0));
}
