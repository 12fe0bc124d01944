// SPDX-License-Identifier: GPL-2.0

//! The rates at which one client makes, changes and removes files, as mdtest measures them: in
//! phases, and with a directory for each thread.

use libcfs::{future::join_all, prelude::*, random_u64, task::Spawner};
use mdc::{Client, Clients};
use ptlrpc::wire::mds::{intent::flags, mode, AttributeChanges, Credentials, Fid, Place};

const USAGE: &str = "expected DEVICE THREADS COUNT, with up to 512 threads and 100000 files each";
const ROOT: &Credentials = &Credentials::ROOT;

#[derive(Clone, Copy)]
enum Action {
    Make(u32),
    OpenAndClose,
    SetMode,
    Unlink,
    RemoveDirectory,
}

/// The last is not timed.
const PHASES: [(&str, Action); 8] = [
    ("file-create", Action::Make(mode::REGULAR)),
    ("file-setattr", Action::SetMode),
    ("file-remove", Action::Unlink),
    ("directory-create", Action::Make(mode::DIRECTORY)),
    ("directory-setattr", Action::SetMode),
    ("directory-remove", Action::RemoveDirectory),
    ("file-open-close", Action::OpenAndClose),
    ("", Action::Unlink),
];

struct Thread {
    name: Text,
    directory: Fid,
    files: Vec<Fid>,
}

impl Thread {
    async fn perform(&mut self, client: &Client, action: Action) -> Result {
        for (number, fid) in self.files.iter_mut().enumerate() {
            let name = text!("{number}")?;
            let place = Place { directory: self.directory, name: name.as_bytes() };
            match action {
                Action::Make(kind) => *fid = client.mknod(ROOT, place, kind | 0o755, 0).await?.fid,
                Action::OpenAndClose => {
                    let file =
                        client.open(ROOT, place, flags::CREATE | flags::WRITE, 0o644).await?;
                    *fid = file.inode.attributes.fid;
                    file.close().await?;
                }
                Action::SetMode => {
                    let changes = AttributeChanges { mode: Some(0o700), ..Default::default() };
                    client.setattr(ROOT, *fid, changes).await?;
                }
                Action::Unlink => client.unlink(ROOT, place, Some(*fid)).await?,
                Action::RemoveDirectory => client.rmdir(ROOT, place, Some(*fid)).await?,
            }
        }
        Ok(())
    }
}

async fn measure(client: &Client, thread_count: usize, count: usize) -> Result {
    let (root, mut threads) = (client.root().await?, Vec::new());
    for _ in 0..thread_count {
        let name = text!("benchmark.{:x}", random_u64())?;
        let place = Place { directory: root, name: name.as_bytes() };
        let directory = client.mkdir(ROOT, place, 0o755).await?.fid;
        threads.push(Thread { name, directory, files: Vec::filled(Fid::default(), count)? })?;
    }
    for (phase, action) in PHASES {
        let started = now();
        let running = threads.iter_mut().map(|thread| thread.perform(client, action)).try_vec()?;
        join_all(running)?.await.into_iter().collect::<Result>()?;
        let (operations, micros) = (thread_count * count, (now() - started).as_micros());
        if !phase.is_empty() {
            event!("benchmark.phase name={phase} operations={operations} microseconds={micros}");
        }
    }
    for Thread { name, directory, .. } in threads {
        client
            .rmdir(ROOT, Place { directory: root, name: name.as_bytes() }, Some(directory))
            .await?;
    }
    Ok(())
}

/// Starts the benchmark that `text` asks for.
pub(crate) fn start(tasks: &Spawner, clients: &Clients, text: &str) -> Result {
    let mut words = text.split_whitespace();
    let number = |word: Option<&str>, most| word?.parse().ok().filter(|it| (1..=most).contains(it));
    let [device, threads, count, extra] = [(); 4].map(|()| words.next());
    let (Some(device), Some(threads), Some(count), None) =
        (device, number(threads, 512), number(count, 100_000), extra)
    else {
        return Err(refuse!(EINVAL, "benchmark: {text:?} is refused: {USAGE}"));
    };
    let client = clients.find(device)?;
    tasks.spawn(async move {
        let outcome = measure(&client, threads, count).await;
        event!("benchmark.end status={}", outcome.map_or_else(Error::status, |()| 0));
    })
}
