// SPDX-License-Identifier: GPL-2.0

//! The packages that `make deb` has built, on a machine that has nothing else of ours.

use crate::{Lab, Needs, Test};
use anyhow::Result;

pub(crate) const TESTS: &[Test] = &[("packages::install_use_and_remove", Needs::Patience, run)];

/// Reading all of Debian's modules would take `depmod` many minutes in an emulator.
const CLEAN_UP: &str = "cp build/deb/*.deb /tmp; checkout=$PWD; cd /; umount -l $checkout
    modules=/usr/lib/modules/$(uname -r); rm -r $modules/updates /usr/local/{bin,sbin}/l*
    mount -t tmpfs tmpfs $modules/kernel; depmod
    if modprobe ptlrpc || command -v lctl; then false; fi";

const USE: &str = "cd /
    sed -n 's/^ExecStart=//p' /usr/lib/systemd/system/lnet.service | sh -e
    [ $(lctl list_nids) = 10.0.0.1@tcp ]
    modprobe ptlrpc at_max=400; [ $(lctl get_param -n at_max) = 400 ]
    lustre-lab up; echo text >/mnt/lustre/file; grep -qx text /mnt/lustre2/file; lustre-lab down
    samples=/usr/share/lustre-rs/modprobe.d
    lustre-lab tune --client $samples/client.conf --router $samples/router.conf --server $samples/server.conf
    lustre-lab sim --example
    zgrep -q 'set' /usr/share/man/man8/lctl.8.gz; [ -s /usr/share/man/man1/lfs-df.1.gz ]
    . /usr/share/bash-completion/completions/lnetctl; complete -p lnetctl";

/// A package of one of Lustre's names.
const CONFLICT: &str = "cd /tmp; mkdir -p other/DEBIAN
    printf '%s\\n' 'Package: lustre-client-utils' 'Version: 2' 'Architecture: all' >other/DEBIAN/control
    dpkg-deb -b other other.pkg
    if dpkg -i other.pkg 2>refusal; then false; fi; grep 'lustre-rs-utils conflicts with' refusal";

const REMOVE: &str = "cd /; dpkg --purge lustre-rs-utils lustre-rs-modules-$(uname -r)
    if grep lustre /usr/lib/modules/$(uname -r)/modules.dep || command -v lctl; then false; fi";

fn run(lab: &Lab) -> Result<()> {
    let mut node = lab.rig.boot(&lab.ours, "node", &[(0, "10.0.0.1/24")])?;
    let steps = [CLEAN_UP, "cd /; dpkg -i /tmp/*.deb", USE, CONFLICT, REMOVE];
    steps.into_iter().try_for_each(|script| node.run(script).map(drop))
}
