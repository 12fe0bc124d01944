// SPDX-License-Identifier: GPL-2.0

//! Writing and appending.

use crate::{
    layout::{Layout, Piece, MAX_SIZE},
    File, NO_LAYOUT, PAGE,
};
use core::{future::Future, ops::Range};
use ldlm::{LockUse, Mode};
use libcfs::{
    future::{boxed_with, join_all},
    payload::Payload,
    prelude::*,
};
use osc::{Caching, Cover, Room, Turn, Turns};

/// How a program writes.
#[derive(Clone, Copy)]
pub struct Manner {
    /// Whether it goes through the cache.
    pub caching: Caching,
    /// Whether it has the right to ignore quotas.
    pub may_exceed_quota: bool,
}

/// One call's data, and its place in the file.
struct Job<'a> {
    layout: &'a Layout,
    turn: Turn,
    position: u64,
    data: Payload,
    manner: Manner,
}

fn span(position: u64, data: &Payload) -> Result<Range<u64>> {
    let end = position.checked_add(data.len() as u64).filter(|&end| end <= MAX_SIZE);
    Ok(position..end.ok_or(EFBIG)?)
}

impl Job<'_> {
    /// Its pieces, in lanes that run at once. Those of one object follow each other unless they are
    /// direct, so that none is cached behind one that its target has refused.
    fn lanes(&self) -> Result<Vec<Vec<Piece>>> {
        let mut lanes: Vec<Vec<Piece>> = Vec::new();
        for piece in self.layout.pieces(span(self.position, &self.data)?) {
            let lane = lanes.iter_mut().find(|lane| lane[0].object == piece.object);
            match lane.filter(|_| self.manner.caching == Caching::Buffered) {
                Some(lane) => lane.push(piece)?,
                None => lanes.push(Vec::from_slice(&[piece])?)?,
            }
        }
        (!lanes.is_empty()).then_some(lanes).ok_or(NO_LAYOUT)
    }

    /// Runs lanes that each give the first piece that has failed. Returns the bytes before those.
    async fn run(
        &self,
        lanes: Vec<impl Future<Output = Option<(Piece, Error)>> + Send>,
    ) -> Result<usize> {
        let failures = join_all(lanes)?.await.into_iter().flatten();
        match failures.min_by_key(|(piece, _)| piece.position) {
            None => Ok(self.data.len()),
            Some((piece, error)) if piece.position == self.position => Err(error),
            Some((piece, _)) => Ok((piece.position - self.position) as usize),
        }
    }

    /// Writes `piece` into the cache if it can, and otherwise through. Returns false, with nothing
    /// changed, if an eviction has voided its lock.
    async fn put(&self, piece: Piece, cover: Cover, room: Option<&Room>) -> Result<bool> {
        let object = &self.layout.objects[piece.object];
        let data = self.data.slice((piece.position - self.position) as usize, piece.len as usize);
        match (cover, room.filter(|room| room.holds_up_to(piece.in_object().end))) {
            (Cover::Lock(lock), Some(room)) => {
                match object.write(&lock, room, piece.offset, &data).await {
                    Err(_) if !object.has_held(&lock) => Ok(false),
                    outcome => outcome.map(|()| true),
                }
            }
            (cover, _) => {
                let may_exceed = self.manner.may_exceed_quota;
                object
                    .write_through(cover, &self.turn, piece.offset, data, may_exceed)
                    .await
                    .map(|()| true)
            }
        }
    }
}

impl File {
    /// Writes `data` from `position` on, and returns how much of it, which is less after a failure.
    pub async fn write(&self, position: u64, data: Payload, manner: Manner) -> Result<usize> {
        span(position, &data)?;
        let mut done = 0;
        // The rest of a short write may have failed only because the layout has changed.
        while done < data.len() {
            let (position, rest) = (position + done as u64, &data.slice(done, usize::MAX));
            match self.follow(|layout| self.write_at(layout, position, rest.clone(), manner)).await
            {
                Ok(count) => done += count,
                Err(error) if done == 0 || error == crate::UNKNOWN_TARGET => return Err(error),
                Err(_) => break,
            }
        }
        Ok(done)
    }

    /// Writes `data` at the end of the file, and returns the bytes that it has come to be.
    pub async fn append(&self, data: Payload, manner: Manner) -> Result<Range<u64>> {
        self.follow(|layout| self.write_at_end(layout, data.clone(), manner)).await
    }

    async fn write_at(
        &self,
        layout: Arc<Layout>,
        position: u64,
        data: Payload,
        manner: Manner,
    ) -> Result<usize> {
        let end = span(position, &data)?.end;
        let turn = self.cache.turns.take(position / PAGE..end.div_ceil(PAGE)).await?;
        self.cache.prepare_to_extend(end);
        let job = &Job { layout: &layout, turn, position, data, manner };
        let lanes = job.lanes()?.into_iter().map(|lane| async move {
            for piece in lane {
                if let Err(error) = self.write_piece(job, piece).await {
                    return Some((piece, error));
                }
            }
            None
        });
        let lanes = lanes.try_vec()?;
        job.run(lanes).await
    }

    async fn write_piece(&self, job: &Job<'_>, piece: Piece) -> Result {
        let object = &job.layout.objects[piece.object];
        loop {
            let room = match job.manner.caching {
                Caching::Buffered => object.reserve(piece.page_count()).await?,
                Caching::Direct => None,
            };
            let cover = self.cover(job.layout, piece, Mode::ProtectedWrite).await?;
            let is_lockless = matches!(cover, Cover::Target);
            if boxed_with(|| job.put(piece, cover, room.as_ref()))?.await? {
                // Such a write may have waited for a migration, and have gone to the former object.
                return if is_lockless { self.check(job.layout).await } else { Ok(()) };
            }
        }
    }

    async fn write_at_end(
        &self,
        layout: Arc<Layout>,
        data: Payload,
        manner: Manner,
    ) -> Result<Range<u64>> {
        (!layout.objects.is_empty()).then_some(()).ok_or(NO_LAYOUT)?;
        let turn = self.cache.turns.take(Turns::ALL).await?;
        let rooms = boxed_with(|| reserve_everywhere(&layout, &data, manner.caching))?.await?;
        let (held, size) =
            boxed_with(|| self.hold_end(&layout, 0, |_| Mode::ProtectedWrite))?.await?;
        self.cache.prepare_to_extend(span(size, &data)?.end);
        let job = &Job { layout: &layout, turn, position: size, data, manner };
        // The next appender waits for the locks of these, so the others can go.
        let lanes = job.lanes()?.into_iter().map(|lane| {
            let (lock, room) = (held[lane[0].object].clone(), rooms[lane[0].object].as_ref());
            append_lane(job, lane, lock, room)
        });
        let lanes = lanes.try_vec()?;
        drop(held);
        Ok(size..size + job.run(lanes).await? as u64)
    }
}

/// Any object may turn out to get `data`, and room cannot be waited for under a lock.
async fn reserve_everywhere(
    layout: &Layout,
    data: &Payload,
    caching: Caching,
) -> Result<Vec<Option<Room>>> {
    let mut rooms = Vec::with_capacity(layout.objects.len())?;
    for object in &layout.objects {
        rooms.push(match caching {
            Caching::Buffered => object.reserve(data.len().div_ceil(PAGE as usize) + 1).await?,
            Caching::Direct => None,
        })?;
    }
    Ok(rooms)
}

async fn append_lane(
    job: &Job<'_>,
    lane: Vec<Piece>,
    lock: LockUse,
    room: Option<&Room>,
) -> Option<(Piece, Error)> {
    for piece in lane {
        match job.put(piece, Cover::Lock(lock.clone()), room).await {
            Ok(true) => {}
            // The file may end elsewhere by now.
            Ok(false) => return Some((piece, EIO)),
            Err(error) => return Some((piece, error)),
        }
    }
    None
}
