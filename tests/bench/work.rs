// SPDX-License-Identifier: GPL-2.0

//! The benchmark's work within a guest. It prints how much it has done, and in how many seconds.

use anyhow::{ensure, Context, Result};
use clap::Parser;
use std::{
    fs::{self, File},
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

const MIB: usize = 1 << 20;
const WINDOW: Duration = Duration::from_secs(2);
const ECHO_PORT: u16 = 7000;
/// As long as a small LNet message with its headers.
type Message = [u8; 256];

#[derive(Parser)]
enum Work {
    /// Watches a column of LNet's counters, which counts from 0.
    Watch { column: usize },
    /// Answers `round-trips`.
    Echo,
    /// Exchanges small messages over TCP.
    RoundTrips { server: String },
    /// Opens and closes new files.
    Create(Files),
    /// Gets their attributes and sizes.
    Stat(Files),
    /// Removes them.
    Unlink(Files),
    /// Writes to one file through two mounts in turn.
    Alternate { first: PathBuf, second: PathBuf },
    /// Writes a new file, and syncs it.
    Write { file: PathBuf, mib: usize },
    /// Reads and checks it.
    Read { file: PathBuf, mib: usize },
}

/// Each thread has a directory, which is named by its number.
#[derive(clap::Args)]
struct Files {
    directory: PathBuf,
    threads: usize,
    each: usize,
}

type Done = (usize, Duration);

fn timed(count: usize, work: impl FnOnce() -> Result<()>) -> Result<Done> {
    let started = Instant::now();
    work().map(|()| (count, started.elapsed()))
}

fn repeat(mut step: impl FnMut(usize) -> Result<()>) -> Result<Done> {
    let (started, mut count) = (Instant::now(), 0);
    while started.elapsed() < WINDOW {
        step(count)?;
        count += 1;
    }
    Ok((count, started.elapsed()))
}

impl Files {
    fn visit(&self, act: fn(&Path) -> std::io::Result<()>) -> Result<Done> {
        let share = |thread| {
            (0..self.each).try_for_each(|file| {
                let path = self.directory.join(format!("{thread}/{file}"));
                act(&path).with_context(|| path.display().to_string())
            })
        };
        timed(self.threads * self.each, || {
            thread::scope(|scope| {
                let all: Vec<_> =
                    (0..self.threads).map(|it| scope.spawn(move || share(it))).collect();
                all.into_iter().try_for_each(|thread| thread.join().expect("it does not panic"))
            })
        })
    }
}

fn watch(column: usize) -> Result<Done> {
    let read = || -> Result<(usize, Instant)> {
        let counters = fs::read_to_string("/sys/kernel/debug/lnet/stats")?;
        let counter = counters.split_whitespace().nth(column).context("no such column")?;
        Ok((counter.parse()?, Instant::now()))
    };
    let before = read()?;
    thread::sleep(WINDOW);
    let after = read()?;
    Ok((after.0 - before.0, after.1 - before.1))
}

fn echo() -> Result<Done> {
    let (listener, mut message): (_, Message) =
        (TcpListener::bind(("0.0.0.0", ECHO_PORT))?, [0; 256]);
    loop {
        let mut stream = listener.accept()?.0;
        while stream.read_exact(&mut message).and_then(|()| stream.write_all(&message)).is_ok() {}
    }
}

fn round_trips(server: &str) -> Result<Done> {
    let (mut stream, mut message): (_, Message) =
        (TcpStream::connect((server, ECHO_PORT))?, [0; 256]);
    repeat(|_| Ok(stream.write_all(&message).and_then(|()| stream.read_exact(&mut message))?))
}

fn alternate(paths: [&Path; 2]) -> Result<Done> {
    let [first, second] = paths.map(|it| File::options().read(true).write(true).open(it));
    let (files, page) = ([first?, second?], |turn: usize| [turn as u8; 4096]);
    let done = repeat(|turn| Ok(files[turn % 2].write_all_at(&page(turn), 0)?))?;
    let mut seen = [0; 4096];
    files[done.0 % 2].read_exact_at(&mut seen, 0)?;
    ensure!(seen == page(done.0 - 1), "the last write is not seen through the other mount");
    Ok(done)
}

/// Each MiB starts with its number.
fn write(path: &Path, mib: usize) -> Result<Done> {
    let (mut file, mut block) = (File::create_new(path)?, vec![1; MIB]);
    timed(mib * MIB, || {
        for number in 0..mib {
            block[..8].copy_from_slice(&number.to_le_bytes());
            file.write_all(&block)?;
        }
        Ok(file.sync_all()?)
    })
}

fn read(path: &Path, mib: usize) -> Result<Done> {
    let (mut file, mut block) = (File::open(path)?, vec![1; MIB]);
    timed(mib * MIB, || {
        (0..mib).try_for_each(|number| {
            file.read_exact(&mut block)?;
            ensure!(block[..8] == number.to_le_bytes(), "MiB {number} is wrong");
            Ok(())
        })
    })
}

fn main() -> Result<()> {
    let (count, time) = match Work::parse() {
        Work::Watch { column } => watch(column),
        Work::Echo => echo(),
        Work::RoundTrips { server } => round_trips(&server),
        Work::Create(files) => files.visit(|path| File::create_new(path).map(drop)),
        Work::Stat(files) => files.visit(|path| fs::metadata(path).map(drop)),
        Work::Unlink(files) => files.visit(|path| fs::remove_file(path)),
        Work::Alternate { first, second } => alternate([&first, &second]),
        Work::Write { file, mib } => write(&file, mib),
        Work::Read { file, mib } => read(&file, mib),
    }?;
    println!("{count} {}", time.as_secs_f64());
    Ok(())
}
