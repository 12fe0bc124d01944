// SPDX-License-Identifier: GPL-2.0

//! The application of the `create` workload.
//!
//! It takes three names of its own through a cycle of changes, and watches names of others. A name
//! is a number in hexadecimal. What it stands for is told by the owner of its file: each change of
//! that is to a new uid, the *stamp*.

use crate::pace::Pace;
use libcfs::{future::boxed_with, prelude::*, random_u64};
use mdc::Client;
use ptlrpc::{
    wire::mds::{directory::ReadRequest, intent::flags, AttributeChanges, Credentials, Fid, Place},
    Epoch,
};

/// The stamp of a name that no file has.
const ABSENT: u32 = 0;
const NEW_FILE: u64 = flags::CREATE | flags::EXCLUSIVE | flags::WRITE;
/// These share no factor with the length of the cycle, so they come to follow every step.
const STEPS_PER_SYNC: usize = 3;
const STEPS_PER_WATCH: usize = 5;
const ROOT: &Credentials = &Credentials::ROOT;

#[derive(Clone, Copy)]
enum Step {
    MakeDirectory,
    Create,
    Change,
    MoveInside,
    LinkOutside,
    UnlinkInside,
    UnlinkWhileOpen,
    RemoveDirectory,
}

const CYCLE: [Step; 8] = {
    use Step::*;
    [
        MakeDirectory,
        Create,
        Change,
        MoveInside,
        LinkOutside,
        UnlinkInside,
        UnlinkWhileOpen,
        RemoveDirectory,
    ]
};

fn new_stamp() -> u32 {
    random_u64() as u32 | 1
}

struct Name {
    directory: Fid,
    text: Text,
}

impl Name {
    fn random(directory: Fid) -> Result<Self> {
        Ok(Self { directory, text: text!("{:x}", random_u64())? })
    }

    fn place(&self) -> Place<'_> {
        Place { directory: self.directory, name: self.text.as_bytes() }
    }

    /// It has `stamp` once the change that now begins has been made.
    fn announce(&self, stamp: u32) {
        event!("name.begin name={} stamp={stamp:#x}", self.text);
    }

    async fn look_up(&self, client: &Client) -> Result {
        event!("lookup.begin name={}", self.text);
        let stamp = match client.lookup(ROOT, self.place()).await {
            Err(ENOENT) => ABSENT,
            found => found?.attributes.uid,
        };
        event!("lookup.end stamp={stamp:#x}");
        Ok(())
    }
}

/// Records how the announced change has ended. An eviction may have undone what it rested on.
fn conclude(client: &Client, epoch: Epoch, outcome: Result) -> Result {
    let outcome = outcome.map_err(|error| if client.epoch() == epoch { error } else { EIO });
    event!("name.end status={}", outcome.map_or_else(Error::status, |()| 0));
    outcome
}

/// What a client has made in one epoch.
struct Estate {
    epoch: Epoch,
    steps: usize,
    /// Its directory and a file, both in the root, which all clients share.
    home: Name,
    outside: Name,
    /// A file in its directory.
    inside: Name,
    file: Fid,
    stamp: u32,
    watched: Option<Name>,
}

impl Estate {
    async fn new(client: &Client) -> Result<Self> {
        let root = client.root().await?;
        Ok(Self {
            epoch: client.epoch(),
            steps: 0,
            home: Name::random(root)?,
            outside: Name::random(root)?,
            inside: Name::random(Fid::default())?,
            file: Fid::default(),
            stamp: ABSENT,
            watched: None,
        })
    }

    async fn operate(&mut self, client: &Client) -> Result {
        if client.epoch() != self.epoch {
            return Err(EIO);
        }
        let step = CYCLE[self.steps % CYCLE.len()];
        let name = match step {
            Step::MakeDirectory | Step::RemoveDirectory => &self.home,
            Step::LinkOutside | Step::UnlinkInside => &self.inside,
            _ => &self.outside,
        };
        name.look_up(client).await?;
        let outcome = boxed_with(|| self.change(client, step))?.await;
        conclude(client, self.epoch, outcome)?;
        self.steps += 1;
        if self.steps % STEPS_PER_SYNC == 0 {
            client.sync(self.home.directory, self.epoch).await?;
            for name in [&self.home, &self.outside, &self.inside] {
                event!("name.synced name={}", name.text);
            }
        }
        if self.steps % STEPS_PER_WATCH == 1 {
            self.choose_watched(client).await?;
        }
        match &self.watched {
            Some(name) => name.look_up(client).await,
            None => Ok(()),
        }
    }

    async fn change(&mut self, client: &Client, step: Step) -> Result {
        let (home, outside, inside) = (&self.home, &self.outside, &self.inside);
        if matches!(step, Step::MakeDirectory | Step::Create | Step::Change) {
            self.stamp = new_stamp();
        }
        let owner = &Credentials { uid: self.stamp, ..Credentials::ROOT };
        match step {
            Step::MakeDirectory => {
                home.announce(self.stamp);
                self.inside.directory = client.mkdir(owner, home.place(), 0o755).await?.fid;
                Ok(())
            }
            Step::Create => {
                outside.announce(self.stamp);
                let file = client.open(owner, outside.place(), NEW_FILE, 0o644).await?;
                self.file = file.inode.attributes.fid;
                file.close().await
            }
            Step::Change => {
                outside.announce(self.stamp);
                let changes = AttributeChanges { uid: Some(self.stamp), ..Default::default() };
                client.setattr(ROOT, self.file, changes).await.map(drop)
            }
            Step::MoveInside => {
                outside.announce(ABSENT);
                inside.announce(self.stamp);
                client.rename(ROOT, outside.place(), inside.place()).await
            }
            Step::LinkOutside => {
                outside.announce(self.stamp);
                client.link(ROOT, self.file, outside.place()).await
            }
            Step::UnlinkInside => {
                inside.announce(ABSENT);
                client.unlink(ROOT, inside.place(), None).await
            }
            Step::UnlinkWhileOpen => {
                outside.announce(ABSENT);
                let file = client.open_by_fid(ROOT, self.file, flags::READ).await?;
                let unlinked = client.unlink(ROOT, outside.place(), Some(self.file)).await;
                unlinked.and(file.close().await)
            }
            Step::RemoveDirectory => {
                home.announce(ABSENT);
                client.rmdir(ROOT, home.place(), Some(inside.directory)).await
            }
        }
    }

    /// Picks a name of another client from one page of the root.
    async fn choose_watched(&mut self, client: &Client) -> Result {
        let (directory, from) = (self.home.directory, random_u64() >> 2);
        let listing =
            client.read_directory(&ReadRequest { who: *ROOT, directory, from, pages: 1 }).await?;
        let names = listing.entries.iter().filter_map(|it| core::str::from_utf8(&it.name).ok());
        let is_foreign = |name: &&str| {
            u64::from_str_radix(name, 16).is_ok()
                && ![&*self.home.text, &*self.outside.text].contains(name)
        };
        if let Some(name) = names.into_iter().find(is_foreign) {
            self.watched = Some(Name { directory, text: Text::copy(name)? });
        }
        Ok(())
    }
}

/// After a failure nobody knows what has become of the names, so it starts again with others.
pub(crate) async fn run(mut pace: Pace, client: Client) {
    let mut kept = None;
    while pace.begin().await {
        let operation = async {
            let mut estate = match kept.take() {
                Some(estate) => estate,
                None => Estate::new(&client).await?,
            };
            estate.operate(&client).await?;
            kept = Some(estate);
            Ok(())
        };
        let outcome = operation.await;
        pace.end(outcome).await;
    }
}

/// Each operation is one RPC, which makes a file in the root. It stays open until the client leaves.
pub(crate) async fn run_bare(mut pace: Pace, client: Client) {
    while pace.begin().await {
        let operation = async {
            let (name, epoch) = (Name::random(client.root().await?)?, client.epoch());
            let owner = Credentials { uid: new_stamp(), ..Credentials::ROOT };
            name.announce(owner.uid);
            conclude(
                &client,
                epoch,
                client.open(&owner, name.place(), NEW_FILE, 0o644).await.map(drop),
            )
        };
        let outcome = operation.await;
        pace.end(outcome).await;
    }
}
