// SPDX-License-Identifier: GPL-2.0

//! Real Lustre's targets as a site has them: each made by `mkfs.lustre` on a disk of its own, with
//! the default settings.

use super::{guest::Guest, Drive};
use anyhow::{anyhow, Result};
use lnet::{config::NodeList, Nid};
use std::cell::Cell;

/// One target with its disk. It is formatted by the first guest that starts it.
pub struct LustreTarget {
    /// Such as `lustre-OST0000`.
    pub name: String,
    /// For `mkfs.lustre`.
    arguments: String,
    drive: Drive,
    is_formatted: Cell<bool>,
}

impl LustreTarget {
    /// The targets of the file system `name`, in the order in which they start: the metadata target,
    /// which is the management target too, and then `object_targets` more.
    ///
    /// `nids` is the server's NID, with a colon and its partner's if both may run the targets.
    pub fn file_system(name: &str, object_targets: usize, nids: &str) -> Result<Vec<Self>> {
        let NodeList(nodes) =
            NodeList::parse(nids).map_err(|mistake| anyhow!("{nids}: {mistake:?}"))?;
        let join = |nids: &[Nid]| Vec::from_iter(nids.iter().map(Nid::to_string)).join(",");
        let nodes = Vec::from_iter(nodes.iter().map(|nids| join(nids)));
        let for_each_node = |option: &str| {
            Vec::from_iter(nodes.iter().map(|it| format!(" --{option}={it}"))).concat()
        };
        let partners = if nodes.len() > 1 { for_each_node("servicenode") } else { "".into() };
        let target = |kind: &str, index: usize, role: &str| {
            Ok(Self {
                name: format!("{name}-{kind}{index:04x}"),
                arguments: format!("--fsname={name} --index={index} {role}{partners}"),
                drive: Drive::shared()?,
                is_formatted: Cell::new(false),
            })
        };
        let object_role = format!("--ost{}", for_each_node("mgsnode"));
        let objects = (0..object_targets).map(|index| target("OST", index, &object_role));
        [target("MDT", 0, "--mgs --mdt")].into_iter().chain(objects).collect()
    }

    /// Where its server mounts it. Unmounting that stops it.
    pub fn mount_point(&self) -> String {
        format!("/mnt/{}", self.name)
    }

    pub(super) fn start(&self, guest: &mut Guest) -> Result<()> {
        let device = guest.plug(&self.drive)?;
        let mut script = String::from("modprobe -a lustre osd_ldiskfs\n");
        if !self.is_formatted.replace(true) {
            // A distribution's e2fsprogs leaves the quota files wrong. 1 says that they are put right.
            script += &format!(
                "mkfs.lustre {} {device}; e2fsck -fy {device} || [ $? = 1 ]\n",
                self.arguments
            );
        }
        let directory = self.mount_point();
        // The first mount labels the disk as registered, which an early power cut must not undo.
        script += &format!("mkdir -p {directory}; mount -t lustre {device} {directory}; sync");
        let Err(cause) = guest.run_script(&script)? else { return Ok(()) };
        let log = guest.run_script("dmesg | tail -n 15")?.unwrap_or_default();
        Err(anyhow!("{} does not start: {cause}\nIts server's log ends:\n{log}", self.name))
    }
}
