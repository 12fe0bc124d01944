// SPDX-License-Identifier: GPL-2.0

//! One running guest, and the line to its agent.

use super::{
    agent::{self, Answer, Request},
    drive::Drive,
    image::{escaped, Image},
};
use crate::{
    cluster::{Order, Outcome},
    scenario::ModuleOption,
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use rustix::process::{kill_process, Pid, Signal};
use serde_json::{json, Value};
use std::{
    fs,
    io::{self, BufReader},
    os::unix::net::{UnixListener, UnixStream},
    path::PathBuf,
    process::{Child, Stdio},
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
    time::Duration,
};
use tempfile::TempDir;

/// No order takes this long, unless the guest hangs.
const PATIENCE: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(100);
/// What the kernel prints when something is wrong with it.
const SYMPTOMS: [&str; 6] =
    ["Kernel panic", "Oops", "BUG", "WARNING:", "blocked for more than", "rust_kernel: panicked"];
const SHOWN_LINES: usize = 80;

/// A network interface, and the socket that it is plugged into.
pub(super) struct Nic {
    pub(super) mac: [u8; 6],
    pub(super) socket: PathBuf,
    /// Whether it waits there for the other end.
    pub(super) listens: bool,
}

pub(super) struct GuestSpec {
    pub(super) name: String,
    pub(super) nics: Vec<Nic>,
    /// Whether the user's terminal is the guest's `/dev/ttyS1`.
    pub(super) has_terminal: bool,
}

/// Dropping it cuts the power.
pub(super) struct Guest {
    name: String,
    qemu: Child,
    directory: TempDir,
    listener: UnixListener,
    line: Option<(UnixStream, Receiver<Answer>)>,
    has_booted: bool,
    is_frozen: bool,
    drives: Vec<Drive>,
}

impl Guest {
    pub(super) fn boot(image: &Image, spec: GuestSpec) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("lustre-lab-").tempdir()?;
        let path = |name| directory.path().join(name);
        let listener = UnixListener::bind(path("agent"))?;
        listener.set_nonblocking(true)?;

        let mut qemu = image.qemu();
        qemu.args(["-chardev", &format!("file,id=console,path={}", escaped(&path("console")))]);
        qemu.args(["-chardev", &format!("socket,id=agent,path={}", escaped(&path("agent")))]);
        qemu.args(["-qmp", &format!("unix:{},server=on,wait=off", escaped(&path("monitor")))]);
        qemu.args(["-serial", "chardev:console", "-device", "virtio-serial"]);
        qemu.args(["-device", "virtserialport,chardev=agent,nr=1"]);
        for (index, Nic { mac, socket, listens }) in spec.nics.iter().enumerate() {
            let (mac, socket) = (mac.map(|byte| format!("{byte:02x}")).join(":"), escaped(socket));
            let server = if *listens { "on" } else { "off" };
            qemu.args([
                "-netdev",
                &format!("stream,id=net{index},server={server},addr.type=unix,addr.path={socket}"),
            ]);
            qemu.args([
                "-device",
                &format!("virtio-net-pci,id=nic{index},netdev=net{index},mac={mac},romfile="),
            ]);
        }
        match spec.has_terminal {
            true => qemu.args([
                "-chardev",
                "stdio,id=terminal,signal=off",
                "-serial",
                "chardev:terminal",
            ]),
            false => qemu.stdin(Stdio::null()).stdout(Stdio::null()),
        };
        let qemu =
            qemu.stderr(fs::File::create(path("stderr"))?).spawn().context("cannot start QEMU")?;
        Ok(Self {
            name: spec.name,
            qemu,
            directory,
            listener,
            line: None,
            has_booted: false,
            is_frozen: false,
            drives: Vec::new(),
        })
    }

    /// Whether the agent has reported for duty.
    pub(super) fn has_booted(&mut self) -> Result<bool> {
        self.check_health()?;
        if self.line.is_none() {
            self.line = match self.listener.accept() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
                accepted => Some(open_line(accepted?.0)?),
            };
        }
        let is_ready =
            |(_, answers): &(_, Receiver<Answer>)| matches!(answers.try_recv(), Ok(Answer::Ready));
        self.has_booted = self.has_booted || self.line.as_ref().is_some_and(is_ready);
        Ok(self.has_booted)
    }

    pub(super) fn wait_until_booted(&mut self) -> Result<()> {
        for _ in 0..PATIENCE.as_millis() / POLL.as_millis() {
            if self.has_booted()? {
                return Ok(());
            }
            thread::sleep(POLL);
        }
        Err(self.failure("did not boot"))
    }

    pub(super) fn configure(
        &mut self,
        name: String,
        addresses: Vec<String>,
        options: Vec<ModuleOption>,
    ) -> Result<()> {
        let outcome = self.ask(&Request::Configure { name, addresses, options })?;
        outcome.map(drop).map_err(|cause| anyhow!("{} could not be configured: {cause}", self.name))
    }

    pub(super) fn run_script(&mut self, script: &str) -> Result<Outcome> {
        self.ask(&Request::Order(Order::Shell(script.into())))
    }

    /// Another handle on the line, for sending from another thread.
    pub(super) fn sender(&self) -> Result<UnixStream> {
        Ok(self.line.as_ref().context("the guest has not booted")?.0.try_clone()?)
    }

    pub(super) fn ask(&mut self, request: &Request) -> Result<Outcome> {
        let answer = self.while_awake(|guest| {
            // If the guest is gone, waiting for the answer finds out why.
            let _ = agent::send(&mut guest.sender()?, request);
            guest.next_answer(PATIENCE)
        });
        match answer? {
            Answer::Done(outcome) => Ok(outcome),
            other => bail!("the agent of {} answered {other:?}", self.name),
        }
    }

    pub(super) fn next_answer(&mut self, patience: Duration) -> Result<Answer> {
        match self.line.as_ref().context("the guest has not booted")?.1.recv_timeout(patience) {
            Ok(answer) => Ok(answer),
            Err(RecvTimeoutError::Timeout) => Err(self.failure("does not answer")),
            Err(RecvTimeoutError::Disconnected) => Err(self.failure("has died")),
        }
    }

    pub(super) fn cpu_time(&self) -> Result<Duration> {
        let status = fs::read_to_string(format!("/proc/{}/stat", self.qemu.id()))?;
        // The times in user and in kernel mode, in hundredths of a second.
        let times = status.split(' ').skip(13).take(2).map(str::parse::<u64>);
        Ok(Duration::from_millis(times.sum::<Result<u64, _>>()? * 10))
    }

    pub(super) fn is_frozen(&self) -> bool {
        self.is_frozen
    }

    /// Stops QEMU itself, as its monitor's `stop` would halt the guest's clock too.
    pub(super) fn set_frozen(&mut self, frozen: bool) -> Result<()> {
        if frozen == self.is_frozen {
            return Ok(());
        }
        if frozen {
            // These would take the lost time for a fault of the kernel.
            let script = "echo 0 >/proc/sys/kernel/watchdog
                echo 0 >/proc/sys/kernel/hung_task_timeout_secs
                echo 1 >/sys/module/rcupdate/parameters/rcu_cpu_stall_suppress";
            self.run_script(script)?.map_err(anyhow::Error::msg)?;
        }
        self.signal(frozen)
    }

    fn signal(&mut self, frozen: bool) -> Result<()> {
        let signal = if frozen { Signal::STOP } else { Signal::CONT };
        kill_process(Pid::from_child(&self.qemu), signal).context("cannot signal QEMU")?;
        self.is_frozen = frozen;
        Ok(())
    }

    fn while_awake<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if !self.is_frozen {
            return work(self);
        }
        self.signal(false)?;
        let outcome = work(self);
        self.signal(true).and(outcome)
    }

    pub(super) fn set_carrier(&mut self, index: usize, has_carrier: bool) -> Result<()> {
        self.tell_qemu("set_link", json!({"name": format!("nic{index}"), "up": has_carrier}))
    }

    /// Plugs `drive` in, unless it is already, and returns its device. QEMU refuses a drive that
    /// another guest has, if it is not a shared one.
    pub(super) fn plug(&mut self, drive: &Drive) -> Result<String> {
        let index = self.drives.iter().position(|it| it.is(drive)).unwrap_or(self.drives.len());
        let device = format!("/dev/vd{}", char::from(b'a' + index as u8));
        if index < self.drives.len() {
            return Ok(device);
        }
        let name = format!("drive{index}");
        self.tell_qemu("blockdev-add", drive.block_device(&name))?;
        self.tell_qemu(
            "device_add",
            json!({"driver": "virtio-blk-pci", "drive": name, "bus": "pci.0"}),
        )
        .inspect_err(|_| drop(self.tell_qemu("blockdev-del", json!({"node-name": name}))))?;
        self.drives.push(drive.clone());
        let script = format!("modprobe virtio_blk; until [ -b {device} ]; do sleep 0.1; done");
        self.run_script(&script)?.map_err(|cause| anyhow!("{}: {cause}", self.name))?;
        Ok(device)
    }

    /// Plugs `drive` in and mounts its ext4.
    pub(super) fn mount(&mut self, directory: &str, drive: &Drive) -> Result<()> {
        let device = self.plug(drive)?;
        let outcome = self.run_script(&format!(
            "modprobe ext4; mkdir -p '{directory}'
            busybox mount -t ext4 -o noatime {device} '{directory}'"
        ))?;
        outcome
            .map(drop)
            .map_err(|cause| anyhow!("{} cannot mount {directory}: {cause}", self.name))
    }

    fn tell_qemu(&mut self, command: &str, arguments: Value) -> Result<()> {
        self.while_awake(|guest| guest.tell_monitor(command, arguments))
    }

    fn tell_monitor(&self, command: &str, arguments: Value) -> Result<()> {
        let mut monitor = UnixStream::connect(self.directory.path().join("monitor"))?;
        let mut answers = BufReader::new(monitor.try_clone()?);
        for command in [
            json!({"execute": "qmp_capabilities"}),
            json!({"execute": command, "arguments": arguments}),
        ] {
            agent::send(&mut monitor, &command)?;
            // The greeting and events are passed over.
            loop {
                let answer: Value = agent::receive(&mut answers)?;
                ensure!(answer.get("error").is_none(), "QEMU refused {command}: {answer}");
                if answer.get("return").is_some() {
                    break;
                }
            }
        }
        Ok(())
    }

    pub(super) fn check_health(&mut self) -> Result<()> {
        if self.qemu.try_wait()?.is_some() {
            return Err(self.failure("has died"));
        }
        let console = self.read("console");
        if SYMPTOMS.iter().any(|symptom| console.contains(symptom)) {
            // The trace is still being printed.
            thread::sleep(Duration::from_secs(2));
            return Err(self.failure("has a fault in its kernel"));
        }
        Ok(())
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.directory.path().join(name)).unwrap_or_default())
            .into()
    }

    fn failure(&self, what: &str) -> anyhow::Error {
        let output = self.read("console") + &self.read("stderr");
        let lines: Vec<_> = output.lines().collect();
        let symptom =
            lines.iter().position(|line| SYMPTOMS.iter().any(|symptom| line.contains(symptom)));
        let first =
            symptom.map_or(lines.len().saturating_sub(SHOWN_LINES), |line| line.saturating_sub(10));
        let shown: Vec<_> = lines.into_iter().skip(first).take(SHOWN_LINES).collect();
        anyhow!("{} {what}. From its console:\n{}", self.name, shown.join("\n"))
    }
}

fn open_line(stream: UnixStream) -> Result<(UnixStream, Receiver<Answer>)> {
    let (mut reader, (sender, answers)) =
        (BufReader::new(stream.try_clone()?), mpsc::sync_channel(16));
    thread::spawn(move || {
        while agent::receive(&mut reader).is_ok_and(|answer| sender.send(answer).is_ok()) {}
    });
    Ok((stream, answers))
}

impl Drop for Guest {
    fn drop(&mut self) {
        // It may have died already.
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
