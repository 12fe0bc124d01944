// SPDX-License-Identifier: GPL-2.0

//! The guests of one stack, and taking a measurement on them.

use anyhow::{ensure, Context, Result};
use lustre_lab::qemu::{Host, Image, Rig};
use std::{env, mem, time::Instant};

pub(crate) const SERVER: usize = 0;
pub(crate) const CLIENT: usize = 1;
pub(crate) const MIB: f64 = (1 << 20) as f64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stack {
    Ours,
    Lustre,
}

#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) value: f64,
    /// What all the guests' emulators have used for each unit of work.
    pub(crate) cpu_micros: Option<f64>,
}

impl Sample {
    pub(crate) fn of(value: f64) -> Self {
        Self { value, cpu_micros: None }
    }
}

pub(crate) struct Cluster {
    pub(crate) stack: Stack,
    pub(crate) hosts: Vec<Host>,
    rig: Rig,
    is_profiled: bool,
    is_levelled: bool,
}

/// The command for `bench-work`, which is beside this program and so within the guests' checkout.
pub(crate) fn work(arguments: &str) -> Result<String> {
    let program = env::current_exe()?.with_file_name("bench-work");
    Ok(format!("'{}' {arguments}", program.to_string_lossy().replace('\'', r"'\''")))
}

/// The rate in what `bench-work` has printed.
fn parse_rate(output: &str) -> Result<f64> {
    let (count, seconds) = output.trim().split_once(' ').context("no count was printed")?;
    Ok(count.parse::<f64>()? / seconds.parse::<f64>()?)
}

impl Cluster {
    pub(crate) fn new(stack: Stack, profile: bool) -> Result<Self> {
        let is_profiled = profile && stack == Stack::Ours;
        let (hosts, rig) = (Vec::new(), Rig::with_cables()?);
        Ok(Self { stack, hosts, rig, is_profiled, is_levelled: false })
    }

    /// Starts to boot one more guest.
    pub(crate) fn boot(&mut self, name: &str, cpus: u32, ports: &[(usize, &str)]) -> Result<()> {
        let image = match self.stack {
            Stack::Ours => Image::find()?,
            Stack::Lustre => Image::find_peer()?.context("LUSTRE_PEER is not set")?,
        };
        self.hosts.push(self.rig.boot(&image.for_benchmark().with_cpus(cpus), name, ports)?);
        self.is_levelled = false;
        Ok(())
    }

    /// A server at 10.0.0.1, and a client at 10.0.0.2.
    pub(crate) fn boot_pair(&mut self) -> Result<()> {
        self.boot("server", 1, &[(0, "10.0.0.1/24")])?;
        self.boot("client", 1, &[(0, "10.0.0.2/24")])
    }

    /// Gives both kernels the same scheduler tick. The default of ours sets the
    /// timer at each switch of threads, which is slow to emulate.
    fn level(&mut self) -> Result<()> {
        if !mem::replace(&mut self.is_levelled, true) {
            self.run_on_all("echo NO_HRTICK >/sys/kernel/debug/sched/features")?;
        }
        Ok(())
    }

    pub(crate) fn run(&mut self, host: usize, script: &str) -> Result<String> {
        self.hosts[host].run(script)
    }

    pub(crate) fn run_on_all(&mut self, script: &str) -> Result<()> {
        self.hosts.iter_mut().try_for_each(|host| host.run(script).map(drop))
    }

    /// Runs `bench-work`, whose count has `unit` for one unit of work.
    pub(crate) fn measure(&mut self, host: usize, arguments: &str, unit: f64) -> Result<Sample> {
        self.measure_with(host, &work(arguments)?, |output| Ok(parse_rate(output)? / unit))
    }

    /// Runs `script`, in whose output `rate` finds the units of work per second.
    pub(crate) fn measure_with(
        &mut self,
        host: usize,
        script: &str,
        rate: impl FnOnce(&str) -> Result<f64>,
    ) -> Result<Sample> {
        self.level()?;
        if self.is_profiled {
            self.run_on_all(
                "rm -f /tmp/perf*
                mkfifo /tmp/perf.end
                (perf record -aq -F 997 -BN --no-bpf-event --synth=no -o /tmp/perf \\
                    sh -c ': >/tmp/perf.begun; read end </tmp/perf.end' || true
                touch /tmp/perf.done) &>/dev/null &
                until [ -e /tmp/perf.begun ]; do sleep 0.5; done",
            )?;
        }
        let (used, started) = (self.cpu_seconds()?, Instant::now());
        let output = self.run(host, script)?;
        let busy_cpus = (self.cpu_seconds()? - used) / started.elapsed().as_secs_f64();
        if self.is_profiled {
            self.show_profiles()?;
        }
        let value = rate(&output).with_context(|| format!("it has printed: {output}"))?;
        ensure!(value > 0.0, "nothing was done");
        Ok(Sample { value, cpu_micros: Some(busy_cpus / value * 1e6) })
    }

    fn cpu_seconds(&self) -> Result<f64> {
        self.hosts.iter().map(|host| Ok(host.cpu_time()?.as_secs_f64())).sum()
    }

    fn show_profiles(&mut self) -> Result<()> {
        self.run_on_all("echo >/tmp/perf.end")?;
        for host in &mut self.hosts {
            let profile = host.run(
                "until [ -e /tmp/perf.done ]; do sleep 0.5; done; hostname
                echo stack switches: $(cat /sys/kernel/debug/libcfs/stack_switches)
                perf report -qn -i /tmp/perf --kallsyms /proc/kallsyms --sort symbol 2>/dev/null |
                    sed -n 1,45p |
                    c++filt | sed -E 's/\\[[0-9a-f]{8,}\\]//g; s/ +/ /g' | cut -c 1-200",
            )?;
            eprintln!("{profile}");
        }
        Ok(())
    }
}
