// SPDX-License-Identifier: GPL-2.0

//! Making FIDs from a sequence that the target has given out.

use crate::Client;
use libcfs::{prelude::*, sync::Semaphore};
use ptlrpc::{
    wire::{
        mds::{self, query, Fid},
        Opcode,
    },
    Epoch, Request,
};

struct Grant {
    /// A target without a disk forgets its sequences along with its clients.
    epoch: Epoch,
    sequence: u64,
    used: u32,
}

pub(crate) struct Fids {
    grant: Mutex<Option<Grant>>,
    /// One request for a sequence serves all who wait.
    fetching: Semaphore,
}

impl Fids {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self { grant: new_mutex!(None)?, fetching: Semaphore::new(1)? })
    }

    /// A new FID, and the epoch that it may be used in.
    pub(crate) async fn next(&self, client: &Client) -> Result<(Fid, Epoch)> {
        loop {
            let taken = self.with_grant(client, |grant| {
                grant.used += 1;
                (Fid::new(grant.sequence, grant.used), grant.epoch)
            });
            match taken {
                Some(taken) => return Ok(taken),
                None => self.fetch_ahead(client).await?,
            }
        }
    }

    /// Asks for a sequence unless there is one with FIDs left.
    pub(crate) async fn fetch_ahead(&self, client: &Client) -> Result {
        let _turn = self.fetching.acquire().await;
        if self.with_grant(client, |_| ()).is_none() {
            let epoch = client.epoch();
            let request =
                Request::new(Opcode::SEQ_QUERY, mds::SEQUENCES, query::sequence_request()?);
            let sequence = query::granted_sequence(&client.query(request)?.await?.message)?;
            *self.grant.lock() = Some(Grant { epoch, sequence, used: 0 });
        }
        Ok(())
    }

    fn with_grant<R>(&self, client: &Client, visit: impl FnOnce(&mut Grant) -> R) -> Option<R> {
        let (epoch, mut grant) = (client.epoch(), self.grant.lock());
        grant.as_mut().filter(|it| it.epoch == epoch && it.used < Fid::LAST_OBJECT).map(visit)
    }
}
