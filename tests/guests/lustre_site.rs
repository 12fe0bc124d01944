// SPDX-License-Identifier: GPL-2.0

//! Two clients on a server of real Lustre, with files of two stripes.

use crate::{
    lustre_log::Complaints,
    lustre_ost::mount,
    mount::{boot_clients, NID, SERVER},
    Lab,
};
use anyhow::{ensure, Result};
use lustre_lab::qemu::{Host, Image, LustreTarget};

pub(crate) struct Site {
    pub(crate) server: Host,
    pub(crate) targets: Vec<LustreTarget>,
    pub(crate) clients: [Host; 2],
}

impl Site {
    /// The clients boot `images`, and mount on `/mnt/lustre`.
    pub(crate) fn new(lab: &Lab, images: [&Image; 2]) -> Result<Self> {
        Self::served_by(lab, images, NID)
    }

    /// The same with targets that any of `nids` may run. The server has the first.
    pub(crate) fn served_by(lab: &Lab, images: [&Image; 2], nids: &str) -> Result<Self> {
        let mut server = lab.rig.boot(lab.lustre(), "server", &[SERVER])?;
        let mut clients = boot_clients(lab, images)?;
        let targets = start_striped(&mut server, nids)?;
        clients.iter_mut().try_for_each(|client| mount(client, nids))?;
        Ok(Self { server, targets, clients })
    }

    /// Unmounts the clients, which must leave neither an export nor a complaint behind.
    pub(crate) fn finish(mut self) -> Result<()> {
        unmount(&mut self.clients, std::slice::from_mut(&mut self.server))?;
        let mut complaints = Complaints::default();
        complaints.collect(&mut self.server)?;
        complaints.expect_none()
    }
}

/// Starts a file system whose files have a stripe of 128 KiB on each of two object targets.
pub(crate) fn start_striped(server: &mut Host, nids: &str) -> Result<Vec<LustreTarget>> {
    let targets = LustreTarget::file_system("lustre", 2, nids)?;
    server.start_targets(&targets)?;
    mount(server, nids)?;
    // Until the metadata target has heard from both, it makes do with fewer stripes.
    server.wait_for(
        "cd /mnt/lustre; rm -f probe; lfs setstripe -c 2 probe; [ $(lfs getstripe -c probe) = 2 ]",
    )?;
    server
        .run("rm /mnt/lustre/probe; lfs setstripe -c 2 -S 128K /mnt/lustre; umount /mnt/lustre")?;
    Ok(targets)
}

/// Unmounts `clients`, and checks that no target on `servers` has kept an export for them.
pub(crate) fn unmount(clients: &mut [Host; 2], servers: &mut [Host]) -> Result<()> {
    let exports = |servers: &mut [Host]| -> Result<String> {
        // A server may have no target. The pattern is known to work if it finds the mounted clients.
        let script = "{ lctl get_param '*.lustre-*.exports.10.0.0.[23]@tcp.uuid' || true; } |
            sed -E '/=$/d'";
        servers.iter_mut().map(|server| server.run(script)).collect()
    };
    ensure!(!exports(servers)?.is_empty(), "the exports of mounted clients cannot be seen");
    clients.iter_mut().try_for_each(|client| client.run("umount /mnt/lustre").map(drop))?;
    // A target answers a disconnect before it has dropped the export. Its evictor takes minutes.
    std::thread::sleep(std::time::Duration::from_secs(3));
    let left = exports(servers)?;
    ensure!(left.is_empty(), "exports are left after an unmount:\n{left}");
    Ok(())
}
