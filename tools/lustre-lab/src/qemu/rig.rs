// SPDX-License-Identifier: GPL-2.0

//! Guests that a test wires up and drives with shell commands.

use super::{
    cable::Cables,
    guest::{Guest, GuestSpec},
    switch::Switch,
    Drive, Image, LustreTarget,
};
use anyhow::{anyhow, Result};
use std::{
    cell::Cell,
    path::Path,
    thread,
    time::{Duration, Instant},
};

/// For anything that is awaited, on a host that may be very busy.
const PATIENCE: Duration = Duration::from_secs(240);

/// A switch with any number of separate wires.
pub struct Rig {
    switch: Switch,
    /// If these are used instead.
    cables: Option<Cables>,
    guests: Cell<usize>,
}

/// A guest on a [`Rig`]. Dropping it cuts the power.
pub struct Host {
    guest: Guest,
    id: usize,
    name: String,
    /// Until it has been configured.
    addresses: Option<Vec<String>>,
}

impl Rig {
    /// With `pcap`, all frames will be saved there.
    pub fn new(pcap: Option<&Path>) -> Result<Self> {
        Ok(Self { switch: Switch::new(pcap)?, cables: None, guests: Cell::new(0) })
    }

    /// For a benchmark: a wire joins its first guest with one other, and nobody can be isolated.
    pub fn with_cables() -> Result<Self> {
        Ok(Self { cables: Some(Cables::new()?), ..Self::new(None)? })
    }

    /// Starts to boot a guest. Each of `ports` is a wire, and an address such as `10.0.0.1/24`.
    pub fn boot(&self, image: &Image, name: &str, ports: &[(usize, &str)]) -> Result<Host> {
        let id = self.guests.replace(self.guests.get() + 1);
        let nics = (0..).zip(ports).map(|(index, port)| match &self.cables {
            Some(cables) => cables.plug(id, index, port.0),
            None => self.switch.plug(id, index, port.0, None),
        });
        let spec = GuestSpec {
            name: name.into(),
            nics: nics.collect::<Result<_>>()?,
            has_terminal: false,
        };
        let addresses = Some(ports.iter().map(|port| port.1.into()).collect());
        Ok(Host { guest: Guest::boot(image, spec)?, id, name: name.into(), addresses })
    }

    /// Flips one bit, unnoticed by TCP, in the next run of `byte` that `host` sends.
    pub fn damage_next(&self, host: &Host, byte: u8) {
        self.switch.damage_next(host.id, byte);
    }

    /// Has `eth{index}` of `host` lose all frames though it has a carrier, or no longer.
    pub fn set_silent(&self, host: &Host, index: usize, silent: bool) {
        self.switch.set_silent(host.id, index, silent);
    }

    /// Cuts `host` off from all others, or joins it to them again.
    pub fn set_isolated(&self, host: &Host, isolated: bool) {
        self.switch.set_isolated(host.id, isolated);
    }
}

impl Host {
    /// Runs `script` with `bash -e`. The inner result has its stdout, or all it printed if it failed.
    pub fn try_run(&mut self, script: &str) -> Result<Result<String, String>> {
        self.finish_booting()?;
        let outcome = self.guest.run_script(script)?;
        self.guest.check_health().map(|()| outcome)
    }

    /// Runs `script`, which has to succeed, and returns its stdout.
    pub fn run(&mut self, script: &str) -> Result<String> {
        self.try_run(script)?.map_err(|output| self.failure(script, &output))
    }

    /// Runs `script` again and again until it succeeds, for a condition that has to come about.
    pub fn wait_for(&mut self, script: &str) -> Result<String> {
        let started = Instant::now();
        loop {
            match self.try_run(script)? {
                Ok(output) => return Ok(output),
                Err(output) if started.elapsed() > PATIENCE => {
                    return Err(self.failure(script, &output))
                }
                Err(_) => thread::sleep(Duration::from_millis(500)),
            }
        }
    }

    /// What its emulator has used so far.
    pub fn cpu_time(&self) -> Result<Duration> {
        self.guest.cpu_time()
    }

    /// Pulls the cable of `eth{index}`, or plugs it in again.
    pub fn set_carrier(&mut self, index: usize, has_carrier: bool) -> Result<()> {
        self.guest.set_carrier(index, has_carrier)
    }

    /// Plugs `drive` in and mounts it at `directory`. No other running guest may have it.
    pub fn mount(&mut self, directory: &str, drive: &Drive) -> Result<()> {
        self.finish_booting()?;
        self.guest.mount(directory, drive)
    }

    /// Mounts `targets` on this guest of real Lustre. No other running guest may have them mounted.
    pub fn start_targets(&mut self, targets: &[LustreTarget]) -> Result<()> {
        self.finish_booting()?;
        targets.iter().try_for_each(|target| target.start(&mut self.guest))
    }

    fn finish_booting(&mut self) -> Result<()> {
        let Some(addresses) = self.addresses.take() else { return Ok(()) };
        self.guest.wait_until_booted()?;
        self.guest.configure(self.name.clone(), addresses, Vec::new())
    }

    fn failure(&mut self, script: &str, output: &str) -> anyhow::Error {
        let log = self.try_run("dmesg | tail -n 25").ok().and_then(Result::ok).unwrap_or_default();
        anyhow!("{}: `{script}` failed:\n{output}\nIts log ends:\n{log}", self.name)
    }
}
