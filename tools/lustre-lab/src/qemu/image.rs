// SPDX-License-Identifier: GPL-2.0

//! What a guest boots, which `scripts/build image` puts together.

use anyhow::{ensure, Context, Result};
use std::{env, fs, path::PathBuf, process::Command};

/// A guest stops at the first oops, warning or hung task, so that none can go unnoticed. With
/// `norandmaps`, the emulator need not translate a program again each time that it runs.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 loglevel=5 net.ifnames=0 ipv6.disable_ipv6=1 \
    mitigations=off norandmaps no_timer_check cryptomgr.notests \
    panic=-1 oops=panic panic_on_warn=1 sysctl.kernel.hung_task_panic=1";

/// With `erms` the kernel copies and clears by `rep movsb` and `rep stosb`, which the emulator does
/// a byte at a time. With `la57` each miss of its TLB has a fifth level to walk.
const CPU: &str = "max,erms=off,la57=off";

const SLAB_CHECKS: &str = "slub_debug=FZP,kmalloc-* hash_pointers=always";
/// It runs at exactly the host's rate, which lets the lab compare the guests' clocks.
const EXACT_CLOCK: &str = "clocksource=hpet tsc=unstable";
/// As cheap to read as a real machine's.
const FAST_CLOCK: &str = "clocksource=tsc tsc=reliable";
/// What real Lustre needs.
const LARGE_MEMORY_MIB: u32 = 3072;
/// For the kernel of `make test-debug`, which has checks of its own.
const DEBUG_MEMORY_MIB: u32 = 1536;
/// The default machine computes its interrupt routes in ACPI code, which under those checks takes
/// half a minute for each device. This one has a table, but needs a bridge for plugging drives in.
const DEBUG_MACHINE: [&str; 4] = ["-machine", "q35", "-device", "pci-bridge,chassis_nr=1,id=pci.0"];

/// A kernel, an initramfs, and the directories that make up a guest's files.
pub struct Image {
    directory: PathBuf,
    /// The kernel's release.
    pub release: String,
    is_peer: bool,
    checks_slabs: bool,
    clock: &'static str,
    memory_mib: u32,
    cpus: u32,
    shared: Option<PathBuf>,
}

impl Image {
    /// The same for a benchmark, in which the checks would take more time than the work.
    pub fn without_slab_checks(self) -> Self {
        Self { checks_slabs: false, ..self }
    }

    /// The same for guests whose clocks are never compared.
    pub fn with_fast_clock(self) -> Self {
        Self { clock: FAST_CLOCK, ..self }
    }

    /// The same on a machine that is the same for ours and for real Lustre.
    pub fn for_benchmark(self) -> Self {
        Self { memory_mib: LARGE_MEMORY_MIB, ..self.without_slab_checks().with_fast_clock() }
    }

    /// The same with that many CPUs.
    pub fn with_cpus(self, cpus: u32) -> Self {
        Self { cpus, ..self }
    }

    /// The same with `directory` of this machine as the read-only 9p share `shared`.
    pub fn sharing(self, directory: impl Into<PathBuf>) -> Self {
        Self { shared: Some(directory.into()), ..self }
    }

    /// The image that `LUSTRE_LAB_IMAGE` names.
    pub fn find() -> Result<Self> {
        let hint =
            "LUSTRE_LAB_IMAGE names no guest image; run scripts/lustre-lab, which builds one";
        let directory = PathBuf::from(env::var_os("LUSTRE_LAB_IMAGE").context(hint)?);
        ensure!(directory.join("initramfs").exists(), hint);
        Self::at(directory, false)
    }

    /// The image of real Lustre, if `LUSTRE_PEER` is set.
    pub fn find_peer() -> Result<Option<Self>> {
        let image = || Self::at(Self::find()?.directory.join("peer"), true);
        Self::has_peer().then(image).transpose()
    }

    /// Whether `LUSTRE_PEER` is set. As in the scripts, an empty value is none.
    pub fn has_peer() -> bool {
        env::var_os("LUSTRE_PEER").is_some_and(|it| !it.is_empty())
    }

    fn at(directory: PathBuf, is_peer: bool) -> Result<Self> {
        let release: String = fs::read_to_string(directory.join("release"))?.trim().into();
        // Real Lustre is not to be slowed down by checks that are meant for us.
        let (memory_mib, checks_slabs, cpus) = match (is_peer, is_debug(&release)) {
            (true, _) => (LARGE_MEMORY_MIB, false, 1),
            (false, true) => (DEBUG_MEMORY_MIB, false, 2),
            (false, false) => (512, true, 1),
        };
        let clock = EXACT_CLOCK;
        Ok(Self {
            directory,
            release,
            is_peer,
            checks_slabs,
            clock,
            memory_mib,
            cpus,
            shared: None,
        })
    }

    /// A command that boots the image with no devices but its files.
    pub(super) fn qemu(&self) -> Command {
        // QEMU dies with the lab, however that ends.
        let mut qemu = Command::new("setpriv");
        qemu.args([
            "--pdeathsig",
            "KILL",
            "qemu-system-x86_64",
            "-nodefaults",
            "-no-reboot",
            "-display",
            "none",
        ]);
        let [memory, cpus] = [self.memory_mib, self.cpus].map(|it| it.to_string());
        let checks = if self.checks_slabs { SLAB_CHECKS } else { "" };
        qemu.args(["-accel", "tcg", "-cpu", CPU, "-m", &memory, "-smp", &cpus]);
        if is_debug(&self.release) {
            qemu.args(DEBUG_MACHINE);
        }
        let rate = host_tsc_khz().map(|khz| format!("tsc_early_khz={khz}")).unwrap_or_default();
        qemu.args(["-append", &format!("{KERNEL_ARGUMENTS} {} {rate} {checks}", self.clock)]);
        qemu.arg("-kernel").arg(self.directory.join("vmlinuz"));
        qemu.arg("-initrd").arg(self.directory.join("initramfs"));
        let shares = [("root", "root"), ("installed", "installed"), ("checkout", "checkout")];
        let peer = (Self::has_peer() && !self.is_peer).then_some(("peer", "peer/root"));
        let shares =
            shares.into_iter().chain(peer).map(|(it, path)| (it, self.directory.join(path)));
        for (share, path) in shares.chain(self.shared.clone().map(|path| ("shared", path))) {
            let path = escaped(&path);
            let options = "security_model=none,readonly=on,multidevs=remap";
            qemu.args(["-virtfs", &format!("local,path={path},mount_tag={share},{options}")]);
        }
        qemu
    }
}

/// A guest reads the host's TSC, and on a busy host would measure its rate wrongly by several times.
fn host_tsc_khz() -> Option<u64> {
    let cpus = fs::read_to_string("/proc/cpuinfo").ok().filter(|it| it.contains("constant_tsc"))?;
    let (_, bogomips) = cpus.lines().find(|line| line.starts_with("bogomips"))?.split_once(':')?;
    // On x86 that is twice the rate in MHz.
    Some((bogomips.trim().parse::<f64>().ok()? * 500.0) as u64)
}

fn is_debug(release: &str) -> bool {
    release.ends_with("-debug")
}

/// `path` as the value of one of QEMU's options.
pub(super) fn escaped(path: &std::path::Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}
