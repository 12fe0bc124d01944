// SPDX-License-Identifier: GPL-2.0

//! Simulated machines that a test wires up and calls into by hand.

use libcfs::{
    error::Result,
    host::{Machine, World},
    module,
    payload::{Page, Payload, PAGE_SIZE},
    task::{block_on, Scope},
    time::seconds,
};
use lustre_lab::MODULES;
use lustre_workload::{ObjectFiles, OpenFile};
use osc::{Caching, Client, Clients};
use ptlrpc::wire::ost::ObjectId;
use std::future::Future;

pub(crate) const SERVER: &str = "10.16.0.1@tcp";
pub(crate) const TARGET: &str = "lustre-OST0000";
pub(crate) const OBJECT: ObjectId = ObjectId::numbered(1);
pub(crate) const PAGE: u64 = PAGE_SIZE as u64;

pub(crate) struct Bench(pub(crate) World);

impl Bench {
    pub(crate) fn new() -> Self {
        Self(World::new(7, MODULES))
    }

    /// A machine with `module` loaded. An option is `module name=value`.
    pub(crate) fn machine(&self, addresses: &[&str], options: &[&str], module: &str) -> Machine {
        let addresses: Vec<_> = addresses.iter().map(|address| address.parse().unwrap()).collect();
        let machine = self.0.add_machine(&addresses);
        for option in ["libcfs event_buffer_kb=4096"].iter().chain(options) {
            let (module, setting) = option.split_once(' ').unwrap();
            let (name, value) = setting.split_once('=').unwrap();
            machine.add_option(module, name, value);
        }
        machine.modprobe(module).unwrap();
        machine
    }

    pub(crate) fn server(&self, options: &[&str]) -> Machine {
        let server = self.machine(&["10.16.0.1"], options, "ost");
        server.write("/sys/fs/lustre/obdfilter/start", TARGET).unwrap();
        server
    }

    /// A server whose target is on its drive.
    pub(crate) fn durable_server(&self, options: &[&str]) -> Machine {
        let server = self.machine(&["10.16.0.1"], options, "ost");
        start_durable_target(&server);
        server
    }

    pub(crate) fn client(&self, number: u8, options: &[&str]) -> Node {
        let machine = self.machine(&[&format!("10.16.2.{number}")], options, "lustre_workload");
        machine.write("/sys/fs/lustre/osc/start", &format!("a-osc {TARGET} {SERVER}")).unwrap();
        self.pass(1);
        Node(machine)
    }

    pub(crate) fn pass(&self, count: u32) {
        self.0.run_for(seconds(count));
    }
}

pub(crate) fn start_durable_target(server: &Machine) {
    server.write("/sys/fs/lustre/obdfilter/start", &format!("{TARGET} /srv/lustre/ost")).unwrap();
}

/// Cuts the power of a server with a durable target, and starts it again at once.
pub(crate) fn restart(server: &Machine) {
    server.crash();
    server.power_on();
    server.modprobe("ost").unwrap();
    start_durable_target(server);
}

fn parameter_path(machine: &Machine, name: &str) -> String {
    let ending = format!("lustre/{}", name.replace('.', "/"));
    machine.files().into_iter().find(|path| path.ends_with(&ending)).expect(name)
}

/// As `lctl get_param -n`, without wildcards.
pub(crate) fn get(machine: &Machine, name: &str) -> String {
    machine.read(&parameter_path(machine, name)).unwrap().trim_end().into()
}

/// As `lctl set_param`, without wildcards.
pub(crate) fn set(machine: &Machine, name: &str, value: &str) -> Result {
    machine.write(&parameter_path(machine, name), value).map(drop)
}

/// Has `service` hold its ordinary requests back for `seconds`.
pub(crate) fn delay(machine: &Machine, service: &str, seconds: &str) {
    for (name, value) in [("delay_min", seconds), ("delay_max", seconds), ("policies", "delay")] {
        set(machine, &format!("{service}.nrs_{name}"), value).unwrap();
    }
}

fn current_client() -> Client {
    module::find::<Clients>().unwrap().find("a-osc").unwrap()
}

/// Uses objects as files of one stripe, in whole pages.
pub(crate) trait Objects {
    fn file(&self, object: ObjectId) -> OpenFile;

    fn write(
        &self,
        object: ObjectId,
        first: u64,
        pages: &[Page],
    ) -> impl Future<Output = Result> + Send {
        let (file, data) = (self.file(object), payload(pages));
        async move { file.write(first * PAGE, data, Caching::Buffered).await }
    }

    /// With zeros behind the end.
    fn read(
        &self,
        object: ObjectId,
        first: u64,
        count: usize,
        caching: Caching,
    ) -> impl Future<Output = Result<Vec<Page>>> + Send {
        let file = self.file(object);
        async move {
            let data = file.read(first * PAGE..(first + count as u64) * PAGE, caching).await?;
            let mut found = data.to_pages()?.to_vec();
            found.resize(count, Page::zeroed()?);
            Ok(found)
        }
    }

    fn sync(&self, object: ObjectId) -> impl Future<Output = Result> + Send {
        let file = self.file(object);
        async move { file.sync().await }
    }

    fn size(&self, object: ObjectId) -> impl Future<Output = Result<u64>> + Send {
        let file = self.file(object);
        async move { Ok(file.data.usage().await?.size) }
    }
}

impl Objects for Client {
    fn file(&self, object: ObjectId) -> OpenFile {
        let stripe = lov::Stripe { client: self.clone(), object };
        module::find::<ObjectFiles>().unwrap().open(&[stripe], 1).unwrap()
    }
}

/// Keeps a write lock on all of `object` in use.
pub(crate) async fn hold(client: &Client, object: ObjectId) -> ldlm::LockUse {
    let geometry = osc::Geometry::new(1, 1).unwrap();
    let placement = osc::Placement { geometry, index: 0, extent: 0..u64::MAX };
    let object = client.attach(object, client.file(object).data.cache.clone(), placement).unwrap();
    object.lock(ldlm::Mode::ProtectedWrite, 0..u64::MAX).unwrap().await.unwrap()
}

pub(crate) fn payload(pages: &[Page]) -> Payload {
    Payload::from_pages(libcfs::alloc::Vec::from_slice(pages).unwrap()).unwrap()
}

/// A machine with a client.
pub(crate) struct Node(pub(crate) Machine);

impl Node {
    /// Runs an application to its end, and the rest of the world meanwhile.
    pub(crate) fn run<F: Future<Output: Send> + Send + 'static>(
        &self,
        application: impl FnOnce(Client) -> F,
    ) -> F::Output {
        self.0.enter(|| block_on(application(current_client())).unwrap())
    }

    pub(crate) fn write(&self, first: u64, count: usize, byte: u8) {
        self.run(|client| async move { client.write(OBJECT, first, &pages(byte, count)).await })
            .unwrap();
    }

    /// The byte that fills each page.
    pub(crate) fn read(&self, first: u64, count: usize) -> Vec<u8> {
        self.run(|client| async move {
            let pages = client.read(OBJECT, first, count, Caching::Buffered).await.unwrap();
            assert!(pages
                .iter()
                .all(|page| page.bytes().iter().all(|&byte| byte == page.bytes()[0])));
            pages.iter().map(|page| page.bytes()[0]).collect()
        })
    }

    /// Unloads `osc`, after those that use it.
    pub(crate) fn unload(&self) {
        ["lustre_workload", "lov", "osc"].iter().for_each(|module| self.0.rmmod(module).unwrap());
    }

    pub(crate) fn sync(&self) -> Result {
        self.run(|client| async move { client.sync(OBJECT).await })
    }

    /// Starts an application, which runs for as long as the result is kept.
    pub(crate) fn start<F: Future<Output = ()> + Send + 'static>(
        &self,
        application: impl FnOnce(Client) -> F,
    ) -> Scope {
        self.0.enter(|| {
            Scope::new()
                .inspect(|scope| scope.spawn(application(current_client())).unwrap())
                .unwrap()
        })
    }
}

/// Takes the recorded events, and returns those called `name` with their times in seconds.
pub(crate) fn events(machine: &Machine, name: &str) -> Vec<(f64, String)> {
    let journal = machine.read("/sys/kernel/debug/libcfs/events").unwrap();
    let events = journal.lines().filter_map(|line| line.split_once(' '));
    events
        .filter(|event| event.1.starts_with(name))
        .map(|(time, rest)| (time.parse().unwrap(), rest.into()))
        .collect()
}

pub(crate) fn drop_rule(machine: &Machine, rule: &str) {
    machine.write("/sys/kernel/debug/lustre/drop_rules", rule).unwrap();
}

pub(crate) fn has_logged(machine: &Machine, text: &str) -> bool {
    machine.take_log().iter().any(|(_, line)| line.contains(text))
}

/// `count` pages that are full of `byte`.
pub(crate) fn pages(byte: u8, count: usize) -> Vec<Page> {
    let mut page = Page::zeroed().unwrap();
    page.bytes_mut().unwrap().fill(byte);
    vec![page; count]
}
