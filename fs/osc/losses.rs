// SPDX-License-Identifier: GPL-2.0

//! Telling each of a file's users, once, that written data has been lost.

use libcfs::prelude::*;

#[derive(Default)]
struct Record {
    count: u64,
    latest: Option<Error>,
    /// How many of them anybody has been told of.
    reported: u64,
}

/// The cause of the latest loss on a whole mount, until that has been passed on.
pub type LatestLoss = Arc<Mutex<Option<Error>>>;

/// The losses of one file.
pub struct Losses(Mutex<Record>, LatestLoss);

/// How many losses one user has been told of.
pub struct Told(u64);

impl Losses {
    /// None so far. Each will be noted in `of_mount` too.
    pub fn new(of_mount: LatestLoss) -> Result<Self> {
        Ok(Self(new_mutex!(Record::default())?, of_mount))
    }

    /// Adds one.
    pub fn note(&self, cause: Error) {
        *self.1.lock() = Some(cause);
        let mut record = self.0.lock();
        (record.count, record.latest) = (record.count + 1, Some(cause));
    }

    /// For a user who is concerned only by later ones.
    pub fn from_now(&self) -> Told {
        Told(self.0.lock().count)
    }

    /// For one who is also concerned by those that nobody knows of.
    pub fn from_unreported(&self) -> Told {
        Told(self.0.lock().reported)
    }

    /// Fails if there has been a loss that is news to `told`.
    pub fn report(&self, told: &mut Told) -> Result {
        let mut record = self.0.lock();
        if core::mem::replace(&mut told.0, record.count) == record.count {
            return Ok(());
        }
        record.reported = record.count;
        record.latest.map_or(Ok(()), Err)
    }
}
