// SPDX-License-Identifier: GPL-2.0

//! A metadata target and its clients.

mod file_locks;
mod locks;
mod model;
mod objects;
mod permissions;
mod raw;
mod recovery;
mod stores;
mod tags;

use super::bench::{delay, events, Bench, SERVER, TARGET};
use libcfs::{
    error::Result,
    host::Machine,
    module,
    task::{block_on, Scope},
    time::{seconds, within},
};
use mdc::{Client, Clients};
use ptlrpc::wire::mds::{
    directory::{Entry, ReadRequest},
    intent::flags,
    mode, AttributeChanges, Attributes, Credentials, Fid, Place,
};
use std::future::Future;

const MDT: &str = "lustre-MDT0000";
const ROOT: &Credentials = &Credentials::ROOT;
const NEW_FILE: u64 = flags::CREATE | flags::EXCLUSIVE | flags::WRITE;
/// Long enough for a recovery to give up on a client.
const RECOVERY_WINDOW: u32 = 1000;

fn at(directory: Fid, name: &str) -> Place<'_> {
    Place { directory, name: name.as_bytes() }
}

fn top(name: &str) -> Place<'_> {
    at(Fid::ROOT, name)
}

fn chmod(mode: u32) -> AttributeChanges {
    AttributeChanges { mode: Some(mode), ..Default::default() }
}

async fn make(client: &Client, place: Place<'_>) -> Result<Fid> {
    Ok(client.mknod(ROOT, place, mode::REGULAR | 0o644, 0).await?.fid)
}

async fn stat(client: &Client, place: Place<'_>) -> Result<Attributes> {
    Ok(client.lookup(ROOT, place).await?.attributes)
}

/// All of `directory`, read a page at a time.
async fn entries(client: &Client, directory: Fid) -> Result<Vec<Entry>> {
    let (mut all, mut next) = (Vec::new(), Some(0));
    while let Some(from) = next {
        let part =
            client.read_directory(&ReadRequest { who: *ROOT, directory, from, pages: 1 }).await?;
        next = part.next;
        all.extend(part.entries);
    }
    Ok(all)
}

/// The names in `directory` but for the dots, in alphabetical order.
async fn names(client: &Client, directory: Fid) -> Result<Vec<String>> {
    let all = entries(client, directory).await?;
    let mut names: Vec<_> =
        all[2..].iter().map(|it| String::from_utf8_lossy(&it.name).into()).collect();
    names.sort();
    Ok(names)
}

/// A metadata target on a disk, which commits only when it has to, and an object target elsewhere.
struct FileSystem {
    mds: Machine,
    oss: Machine,
    bench: Bench,
}

impl FileSystem {
    fn unstarted() -> Self {
        let bench = Bench::new();
        let oss = bench.server(&[]);
        let mds = bench.machine(&["10.16.0.2"], &["osd commit_interval_ms=3600000"], "mdt");
        Self { mds, oss, bench }
    }

    fn new() -> Self {
        let this = Self::unstarted();
        this.boot();
        this
    }

    fn boot(&self) {
        self.mds.mount("/srv", &self.mds.drive());
        let device = format!("{TARGET}-osc-MDT0000");
        self.mds.write("/sys/fs/lustre/osc/start", &format!("{device} {TARGET} {SERVER}")).unwrap();
        self.start();
    }

    fn start(&self) {
        self.mds.write("/sys/fs/lustre/mdt/start", &format!("{MDT} /srv/mdt")).unwrap();
        self.set("add_ost", &format!("0 {TARGET}-osc-MDT0000"));
    }

    fn crash(&self) {
        self.mds.crash();
        self.mds.power_on();
        self.mds.modprobe("mdt").unwrap();
        self.boot();
    }

    fn set(&self, name: &str, value: &str) {
        self.mds.write(&format!("/sys/fs/lustre/mdt/{MDT}/{name}"), value).unwrap();
    }

    /// Has the main service hold each request back for a minute.
    fn stall(&self) {
        delay(&self.mds, "mds.MDS.mdt", "60");
    }

    fn lock_count(&self) -> String {
        self.mds.read(&format!("/sys/fs/lustre/ldlm/namespaces/mdt-{MDT}_UUID/lock_count")).unwrap()
    }

    fn evict(&self, node: &Node) {
        self.set("evict_client", &node.get("uuid"));
    }

    fn client(&self, number: u8) -> Node {
        let node = Node::new(&self.bench, number);
        self.bench.pass(1);
        node
    }
}

/// A machine with a client of each target.
struct Node(Machine);

fn current_client() -> Client {
    module::find::<Clients>().unwrap().find("a-mdc").unwrap()
}

fn object_client() -> osc::Client {
    module::find::<osc::Clients>().unwrap().find("a-osc").unwrap()
}

impl Node {
    fn new(bench: &Bench, number: u8) -> Self {
        let machine = bench.machine(&[&format!("10.16.2.{number}")], &[], "lustre_workload");
        machine.write("/sys/fs/lustre/mdc/start", &format!("a-mdc {MDT} 10.16.0.2@tcp")).unwrap();
        machine.write("/sys/fs/lustre/osc/start", &format!("a-osc {TARGET} {SERVER}")).unwrap();
        Self(machine)
    }

    /// Runs an application to its end, and the rest of the world meanwhile.
    fn try_run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        application: impl FnOnce(Client) -> F,
    ) -> Result<T> {
        self.0.enter(|| block_on(within(seconds(3600), application(current_client())))??)
    }

    #[track_caller]
    fn run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        application: impl FnOnce(Client) -> F,
    ) -> T {
        self.try_run(application).unwrap()
    }

    /// Starts an application that has to succeed. [`Self::finish`] waits for it.
    fn start<F: Future<Output = Result> + Send + 'static>(
        &self,
        application: impl FnOnce(Client) -> F,
    ) -> Scope {
        self.0.enter(|| {
            let (scope, running) = (Scope::new().unwrap(), application(current_client()));
            scope.spawn(async { within(seconds(3600), running).await.unwrap().unwrap() }).unwrap();
            scope
        })
    }

    fn finish(&self, application: Scope) {
        self.0.enter(move || application.join());
    }

    fn get(&self, name: &str) -> String {
        self.0.read(&format!("/sys/fs/lustre/mdc/a-mdc/{name}")).unwrap().trim().into()
    }

    fn set(&self, name: &str, value: &str) -> Result {
        self.0.write(&format!("/sys/fs/lustre/mdc/a-mdc/{name}"), value).map(drop)
    }

    fn table(&self, name: &str) -> String {
        self.0.read(&format!("/sys/kernel/debug/lustre/mdc/a-mdc/{name}")).unwrap()
    }

    /// The requests that have been answered so far.
    fn rpcs(&self) -> u32 {
        let stats = self.table("stats");
        let line = stats.lines().find(|line| line.starts_with("req_waittime")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    fn was_evicted(&self) -> bool {
        !events(&self.0, "import.evicted").is_empty()
    }
}
