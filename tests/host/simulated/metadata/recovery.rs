// SPDX-License-Identifier: GPL-2.0

//! Crashes of the metadata target.

use super::*;
use libcfs::{
    error::code::*,
    time::{now, sleep, Duration},
};

/// Less than a message takes, so a crash comes to fall between any two.
const STEP: Duration = Duration::from_micros(100);

/// Makes every kind of change. Each fails if an earlier one is lost or it takes effect twice.
async fn builder(client: Client) -> Result {
    let since = client.epoch();
    let directory = client.mkdir(ROOT, top("directory"), 0o755).await?.fid;
    let file = client.open(ROOT, at(directory, "file"), NEW_FILE, 0o644).await?;
    let fid = stat(&client, at(directory, "file")).await?.fid;
    client.setattr(ROOT, fid, chmod(0o600)).await?;
    client.link(ROOT, fid, top("gift")).await?;
    client.symlink(ROOT, top("link"), b"somewhere").await?;
    client.rename(ROOT, top("link"), at(directory, "file")).await?;
    client.unlink(ROOT, at(directory, "file"), None).await?;
    client.rmdir(ROOT, top("directory"), Some(directory)).await?;
    file.close().await?;
    client.sync(fid, since).await
}

/// Works in the same directory, and builds on the other's change.
async fn taker(client: Client) -> Result {
    let file = client.open_and_cache(ROOT, top("own"), NEW_FILE, 0o644).await?;
    client.unlink(ROOT, top("own"), Some(file.inode.attributes.fid)).await?;
    let mut pause = STEP * 10;
    loop {
        match client.rename(ROOT, top("gift"), top("taken")).await {
            Err(ENOENT) => sleep(pause).await,
            moved => return moved.and(file.close().await),
        }
        pause = seconds(20).min(pause * 2);
    }
}

/// Crashes the target after each of `delays`, and returns how long the clients took.
fn story(delays: &[Duration], absentee: Option<usize>) -> Duration {
    let fs = FileSystem::new();
    fs.mds.drive().set_sync_time(STEP * 3);
    let nodes = [fs.client(1), fs.client(2)];
    let (started, running) = (now(), [nodes[0].start(builder), nodes[1].start(taker)]);
    for &delay in delays {
        fs.bench.0.run_for(delay);
        absentee.inspect(|&index| nodes[index].0.set_isolated(true));
        fs.crash();
    }
    if let Some(index) = absentee {
        fs.bench.pass(RECOVERY_WINDOW);
        assert_eq!(events(&fs.mds, "export.absent").len(), 1, "{delays:?}");
        nodes[index].0.set_isolated(false);
    }
    nodes.iter().zip(running).for_each(|(node, running)| node.finish(running));
    let took = now() - started;
    for node in &nodes {
        let (listed, file, root) = node.run(|it| async move {
            it.sync(Fid::ROOT, it.epoch()).await?;
            Ok((
                names(&it, Fid::ROOT).await?,
                stat(&it, top("taken")).await?,
                stat(&it, top(".")).await?,
            ))
        });
        assert!(!node.was_evicted(), "{delays:?}");
        let seen = (listed, file.mode & mode::PERMISSIONS, file.links, root.links);
        assert_eq!(seen, (vec!["taken".to_string()], 0o600, 1, 2), "{delays:?}");
    }
    took
}

fn steps_within(span: Duration) -> impl Iterator<Item = Duration> {
    (0..).map(|count| STEP * count).take_while(move |delay| *delay <= span)
}

#[test]
fn a_crash_at_any_step_costs_nobody_anything() {
    steps_within(story(&[], None)).for_each(|delay| _ = story(&[delay], None));
}

#[test]
fn nor_does_it_if_either_client_misses_the_recovery() {
    for delay in steps_within(story(&[], None)) {
        (0..2).for_each(|absentee| _ = story(&[delay], Some(absentee)));
    }
}

#[test]
fn nor_does_a_second_crash_at_any_step_of_the_recovery() {
    let first = story(&[], None) / 4;
    for second in steps_within(story(&[first], None) - first) {
        story(&[first, second], None);
        story(&[first, second], Some(1));
    }
}

/// A client changes a file, and misses the recovery that loses that. Then `meanwhile` runs on
/// another. Returns the outcome of the first one's sync, and the file's mode.
fn return_late<F: Future<Output = Result> + Send + 'static>(
    meanwhile: impl FnOnce(Client, Fid) -> F,
) -> (Result, u32) {
    let fs = FileSystem::new();
    let (late, other) = (fs.client(1), fs.client(2));
    let (fid, since) = late.run(|client| async move {
        let fid = make(&client, top("file")).await?;
        client.sync(fid, client.epoch()).await?;
        client.setattr(ROOT, fid, chmod(0o600)).await?;
        stat(&client, top("file")).await.map(|_| (fid, client.epoch()))
    });
    let mode =
        |node: &Node| node.run(|it| async move { stat(&it, top("file")).await }).mode & 0o777;
    assert_eq!(mode(&other), 0o600);
    late.0.set_isolated(true);
    fs.crash();
    fs.bench.pass(RECOVERY_WINDOW);
    assert_eq!(mode(&other), 0o644);
    other.run(|it| meanwhile(it, fid));
    late.0.set_isolated(false);
    let synced = late.try_run(|it| async move { it.sync(fid, since).await });
    assert_eq!(mode(&late), mode(&other));
    (synced, mode(&late))
}

#[test]
fn a_late_client_rejoins_if_only_its_directory_has_been_used() {
    let outcome = return_late(|it, _| async move { make(&it, top("neighbour")).await.map(drop) });
    assert_eq!(outcome, (Ok(()), 0o600));
}

#[test]
fn a_late_client_is_refused_if_its_file_has_changed() {
    let outcome =
        return_late(|it, fid| async move { it.setattr(ROOT, fid, chmod(0o400)).await.map(drop) });
    assert_eq!(outcome, (Err(EIO), 0o400));
}

#[test]
fn no_sequence_is_given_out_again_after_a_crash() {
    let (fs, mut sequences) = (FileSystem::new(), std::collections::BTreeSet::new());
    let nodes = [1, 2, 3].map(|number| {
        let node = fs.client(number);
        let fid = node.run(|it| async move { make(&it, top(&number.to_string())).await });
        sequences.insert(fid.words()[0]);
        fs.crash();
        fs.bench.pass(5);
        node
    });
    assert_eq!(sequences.len(), nodes.len());
}
