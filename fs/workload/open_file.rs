// SPDX-License-Identifier: GPL-2.0

//! A file as a program has it open: the calls of a mount, without the VFS.

use core::ops::Range;
use libcfs::{
    page_cache::PageCache,
    payload::{Buffer, Payload},
    prelude::*,
    task::Spawner,
};
use lov::{File, Manner, Passage, ReadAhead, Source, Stripe};
use osc::{Caching, FileCache, Frame, Losses};

const READ_AHEAD_LIMIT: u64 = 1 << 20;

/// An open file. A clone shares it.
#[derive(Clone)]
pub struct OpenFile {
    /// Its data.
    pub data: Arc<File>,
    read_ahead: Arc<Mutex<ReadAhead>>,
}

fn new_cache(name: Text) -> Result<Arc<FileCache>> {
    let losses = new_arc(Losses::new(new_arc(new_mutex!(None)?)?)?)?;
    FileCache::new(PageCache::new()?, losses, name)
}

fn manner(caching: Caching) -> Manner {
    Manner { caching, may_exceed_quota: true }
}

/// Copies `passage` to `buffer`, which has zeros from `end` on, and advances that.
fn deliver(passage: &Passage, buffer: &mut Buffer, end: &mut usize) -> Result {
    for (frame, bytes) in passage.parts() {
        match frame {
            Frame::Cached(folio) => buffer.write(*end, &folio.to_page()?.bytes()[bytes.clone()])?,
            Frame::Fetched(page) => buffer.write(*end, &page.bytes()[bytes.clone()])?,
            Frame::Hole => {}
        }
        *end += bytes.len();
    }
    Ok(())
}

impl OpenFile {
    /// A file of a metadata target.
    pub fn of_target(source: Source, tasks: Spawner) -> Result<Self> {
        Self::new(File::new(new_cache(text!("{}", source.fid)?)?, source, tasks)?)
    }

    /// As [`File::of_objects`].
    pub fn of_objects(stripes: &[Stripe], pages_per_turn: u32, tasks: Spawner) -> Result<Self> {
        let name = text!("object {}", stripes.first().ok_or(EINVAL)?.object)?;
        Self::new(File::of_objects(new_cache(name)?, stripes, pages_per_turn, tasks)?)
    }

    fn new(data: Arc<File>) -> Result<Self> {
        Ok(Self { data, read_ahead: new_arc(new_mutex!(ReadAhead::default())?)? })
    }

    /// `bytes`, or those of them that the file has.
    pub async fn read(&self, bytes: Range<u64>, caching: Caching) -> Result<Payload> {
        let len = (bytes.end - bytes.start) as usize;
        let (mut buffer, mut end) = (Buffer::pages(len)?, 0);
        while end < len {
            let rest = bytes.start + end as u64..bytes.end;
            let cached = match caching {
                Caching::Buffered => self.data.read_cached(rest.clone()).await,
                Caching::Direct => None,
            };
            let fetched = match cached {
                Some(_) => Vec::new(),
                None => self.data.read(rest, caching).await?,
            };
            let passages = || cached.iter().chain(&fetched);
            passages().try_for_each(|passage| deliver(passage, &mut buffer, &mut end))?;
            if passages().last().is_none_or(|last| last.is_last) {
                break;
            }
        }
        Ok(buffer.freeze()?.slice(0, end))
    }

    /// Goes on behind `bytes`, which have just been read, if they follow the read before.
    pub fn read_ahead(&self, bytes: Range<u64>) {
        let ahead = self.read_ahead.lock().after(bytes, READ_AHEAD_LIMIT);
        ahead.into_iter().for_each(|ahead| self.data.read_ahead(ahead));
    }

    /// Writes all of `data` from `position` on.
    pub async fn write(&self, position: u64, data: Payload, caching: Caching) -> Result {
        let mut done = 0;
        while done < data.len() {
            let rest = data.slice(done, usize::MAX);
            let position = position.checked_add(done as u64).ok_or(EFBIG)?;
            done += self.data.write(position, rest, manner(caching)).await?;
        }
        Ok(())
    }

    /// Writes `data` at the end, and returns where that was. If only some of it is, that is `EIO`.
    pub async fn append(&self, data: Payload, caching: Caching) -> Result<u64> {
        let len = data.len() as u64;
        let written = self.data.append(data, manner(caching)).await?;
        (written.end - written.start == len).then_some(written.start).ok_or(EIO)
    }

    /// Waits until all that was written is committed. Fails, once, if any of it has been lost.
    pub async fn sync(&self) -> Result {
        let losses = &self.data.cache.losses;
        let mut told = losses.from_unreported();
        self.data.sync().await?;
        losses.report(&mut told)
    }
}
