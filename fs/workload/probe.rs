// SPDX-License-Identifier: GPL-2.0

//! Single operations on a striped file, which a test asks for through a file and judges by events.

use libcfs::{payload::Page, prelude::*, task::Spawner};
use osc::{Clients, ReadPolicy, Stripe, StripedFile};
use ptlrpc::wire::ost::ObjectId;

const USAGE: &str = "expected DEVICE/OBJECT[,...] and then `write PAGE COUNT BYTE`, `append COUNT \
                     BYTE`, `read PAGE COUNT`, `truncate BYTES`, `size` or `sync`";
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
    async fn run(self, file: &StripedFile) -> Result<u64> {
        let filled = |count, byte| {
            let mut page = Page::zeroed()?;
            page.bytes_mut()?.fill(byte);
            Vec::filled(page, count as usize)
        };
        match self {
            Self::Write { first, count, byte } => {
                file.write(first, &filled(count, byte)?).await.map(|()| 0)
            }
            Self::Append { count, byte } => file.append(&filled(count, byte)?).await,
            Self::Read { first, count } => {
                let pages = file.read(first, count as usize, ReadPolicy::Cached).await?;
                Ok(pages.iter().flat_map(Page::bytes).map(|&byte| u64::from(byte)).sum())
            }
            Self::Truncate(size) => file.truncate(size).await.map(|()| 0),
            Self::Size => file.size().await,
            Self::Sync => file.sync().await.map(|()| 0),
        }
    }
}

/// An object is a number, or the two words of its name with a colon between.
fn parse_stripe(text: &str) -> Option<(&str, ObjectId)> {
    let (device, object) = text.split_once('/')?;
    let (first, second) = object.split_once(':').unwrap_or((object, "0"));
    Some((device, ObjectId([first.parse().ok()?, second.parse().ok()?])))
}

/// Starts the operation that `text` asks for. The objects take one page each in turn.
pub(crate) fn start(tasks: &Spawner, clients: &Clients, text: &str) -> Result {
    let refused = || refuse!(EINVAL, "probe: {text:?} is refused: {USAGE}");
    let mut words = text.split_whitespace();
    let stripes = words.next().ok_or_else(refused)?.split(',').map(|stripe| {
        let (device, object) = parse_stripe(stripe).ok_or_else(refused)?;
        Ok(Stripe { client: clients.find(device)?, object })
    });
    let file = StripedFile::new(stripes.try_vec_of_results()?, 1)?;
    let operation = Operation::parse(words).ok_or_else(refused)?;
    tasks.spawn(async move { report(operation.run(&file).await) })
}

pub(crate) fn report(outcome: Result<u64>) {
    let status = outcome.map_or_else(Error::status, |_| 0);
    event!("probe.end status={status} value={}", outcome.unwrap_or(0));
}
