// SPDX-License-Identifier: GPL-2.0

//! The first process of a guest. It takes requests as lines of JSON on a virtio port.

use crate::{cluster::Order, cluster::Outcome, scenario::ModuleOption};
use anyhow::{bail, ensure, Context, Result};
use serde::{de::DeserializeOwned, Deserialize, Serialize};
use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::process::ExitStatusExt,
    process::{Command, Stdio},
    sync::{mpsc, Arc, Mutex},
    thread,
    time::Duration,
};

/// The guest's `init` links this to the port.
const PORT: &str = "/dev/lustre-lab";
/// A background process may keep a command's output open for ever.
const OUTPUT_GRACE: Duration = Duration::from_secs(2);

/// What the lab asks of a guest.
#[derive(Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Request {
    /// Names the guest, brings `eth0`, `eth1`, ... up, and writes its module options.
    Configure {
        name: String,
        addresses: Vec<String>,
        options: Vec<ModuleOption>,
    },
    Order(Order),
    /// Runs a command, on the terminal or with its streams relayed. Nothing but input may follow.
    Run {
        command: Vec<String>,
        on_terminal: bool,
    },
    /// Input for the command; none marks its end.
    Input(Vec<u8>),
}

/// What a guest tells the lab.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Answer {
    Ready,
    Done(Outcome),
    Stdout(Vec<u8>),
    Stderr(Vec<u8>),
    Exited(u8),
}

pub(super) fn send(line: &mut impl Write, message: &impl Serialize) -> Result<()> {
    Ok(line.write_all(&[serde_json::to_vec(message)?, vec![b'\n']].concat())?)
}

pub(super) fn receive<T: DeserializeOwned>(line: &mut impl BufRead) -> Result<T> {
    let mut text = String::new();
    line.read_line(&mut text)?;
    Ok(serde_json::from_str(&text)?)
}

/// Passes what `source` gives to `deliver`, piece by piece, until either fails or it ends.
pub(super) fn relay(mut source: impl Read, mut deliver: impl FnMut(Vec<u8>) -> Result<()>) {
    let mut buffer = [0; 16 * 1024];
    while let Ok(count @ 1..) = source.read(&mut buffer) {
        if deliver(buffer[..count].to_vec()).is_err() {
            return;
        }
    }
}

/// Serves the lab until it cuts the power.
pub fn serve() -> Result<()> {
    let mut port = File::options()
        .read(true)
        .write(true)
        .open(PORT)
        .context("this is no guest of lustre-lab")?;
    let mut requests = BufReader::new(port.try_clone()?);
    send(&mut port, &Answer::Ready)?;
    loop {
        let outcome = match receive(&mut requests)? {
            Request::Configure { name, addresses, options } => {
                configure(&name, &addresses, &options)
            }
            Request::Order(order) => obey(order),
            Request::Run { command, on_terminal } => {
                let port = Arc::new(Mutex::new(port));
                let status = run(&command, on_terminal, requests, &port)?;
                tell(&port, &Answer::Exited(status))?;
                // The kernel panics if its first process ends.
                loop {
                    thread::park();
                }
            }
            Request::Input(_) => bail!("there is no command to take input"),
        };
        send(&mut port, &Answer::Done(outcome.map_err(|error| format!("{error:#}"))))?;
    }
}

fn tell(port: &Mutex<File>, answer: &Answer) -> Result<()> {
    send(&mut *port.lock().expect("sending does not panic"), answer)
}

pub(super) fn execute(program: &str, arguments: &[&str]) -> Result<String> {
    let output = Command::new(program).args(arguments).output()?;
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(output.status.success(), "{stdout}{}", stderr.trim());
    Ok(stdout.into())
}

fn configure(name: &str, addresses: &[String], options: &[ModuleOption]) -> Result<String> {
    fs::write("/proc/sys/kernel/hostname", name)?;
    super::addresses::assign(addresses)?;
    if !options.is_empty() {
        let line =
            |it: &ModuleOption| format!("options {} {}=\"{}\"\n", it.module, it.name, it.value);
        fs::write("/etc/modprobe.d/lustre-lab.conf", options.iter().map(line).collect::<String>())?;
    }
    Ok(String::new())
}

fn obey(order: Order) -> Result<String> {
    match order {
        Order::Modprobe(name) => execute("modprobe", &[&name]),
        Order::Rmmod(name) if !fs::exists(format!("/sys/module/{name}"))? => Ok(String::new()),
        Order::Rmmod(name) => execute("busybox", &["rmmod", &name]),
        Order::Shell(script) => execute("bash", &["-e", "-o", "pipefail", "-c", &script]),
        Order::Read(path) => Ok(fs::read_to_string(path)?),
        Order::Write(path, value) => Ok(fs::write(path, value).map(|()| String::new())?),
        Order::SetParam(setting) => {
            let (pattern, value) = lctl::parse_setting(&setting)?;
            pattern.find()?.iter().try_for_each(|parameter| parameter.set(value))?;
            Ok(String::new())
        }
    }
}

fn run(
    command: &[String],
    on_terminal: bool,
    mut requests: BufReader<File>,
    port: &Arc<Mutex<File>>,
) -> Result<u8> {
    // The shell reports a command that cannot be run as any shell would.
    let mut process = Command::new("setsid");
    if on_terminal {
        let terminal = File::options().read(true).write(true).open("/dev/ttyS1")?;
        process
            .arg("--ctty")
            .stdin(terminal.try_clone()?)
            .stdout(terminal.try_clone()?)
            .stderr(terminal);
    } else {
        process.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    }
    let mut child = process.args(["sh", "-c", "exec \"$@\"", "vm"]).args(command).spawn()?;

    if let Some(mut input) = child.stdin.take() {
        thread::spawn(move || -> io::Result<()> {
            while let Ok(Request::Input(bytes)) = receive(&mut requests) {
                if bytes.is_empty() {
                    break;
                }
                input.write_all(&bytes)?;
            }
            Ok(())
        });
    }
    let (activity, is_active) = mpsc::channel();
    let pass_on = |stream: Box<dyn Read + Send>, wrap: fn(Vec<u8>) -> Answer| {
        let (port, activity) = (port.clone(), activity.clone());
        thread::spawn(move || {
            relay(stream, |bytes| tell(&port, &wrap(bytes)).and(Ok(activity.send(())?)))
        });
    };
    child.stdout.take().into_iter().for_each(|stream| pass_on(Box::new(stream), Answer::Stdout));
    child.stderr.take().into_iter().for_each(|stream| pass_on(Box::new(stream), Answer::Stderr));
    drop(activity);

    let status = child.wait()?;
    // What the command left in its two pipes takes this many reads at the most.
    is_active.try_iter().for_each(drop);
    (0..16).map_while(|_| is_active.recv_timeout(OUTPUT_GRACE).ok()).for_each(drop);
    Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
}
