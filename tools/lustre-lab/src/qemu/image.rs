// SPDX-License-Identifier: GPL-2.0

//! What a guest boots, which `scripts/build image` puts together.

use anyhow::{ensure, Context, Result};
use std::{env, fs, path::PathBuf, process::Command};

/// A guest stops at the first oops, warning or hung task, so that none can go unnoticed. The HPET
/// runs at exactly the host's rate, which lets the lab compare the guests' clocks.
const KERNEL_ARGUMENTS: &str = "console=ttyS0 loglevel=5 net.ifnames=0 ipv6.disable=1 \
    mitigations=off no_timer_check clocksource=hpet cryptomgr.notests slub_debug=FZP,kmalloc-* \
    hash_pointers=always \
    panic=-1 oops=panic panic_on_warn=1 sysctl.kernel.hung_task_panic=1";

/// A kernel, an initramfs, and the directories that make up a guest's files.
pub struct Image {
    directory: PathBuf,
    /// The kernel's release.
    pub release: String,
}

impl Image {
    /// The image that `LUSTRE_LAB_IMAGE` names.
    pub fn find() -> Result<Self> {
        let hint =
            "LUSTRE_LAB_IMAGE names no guest image; run scripts/lustre-lab, which builds one";
        let directory = PathBuf::from(env::var_os("LUSTRE_LAB_IMAGE").context(hint)?);
        ensure!(directory.join("initramfs").exists(), hint);
        Ok(Self {
            release: fs::read_to_string(directory.join("release"))?.trim().into(),
            directory,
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
        qemu.args(["-accel", "tcg", "-cpu", "max", "-m", "512", "-append", KERNEL_ARGUMENTS]);
        qemu.arg("-kernel").arg(self.directory.join("vmlinuz"));
        qemu.arg("-initrd").arg(self.directory.join("initramfs"));
        for share in ["root", "installed", "checkout"] {
            let path = escaped(&self.directory.join(share));
            let options = "security_model=none,readonly=on,multidevs=remap";
            qemu.args(["-virtfs", &format!("local,path={path},mount_tag={share},{options}")]);
        }
        qemu
    }
}

/// `path` as the value of one of QEMU's options.
pub(super) fn escaped(path: &std::path::Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}
