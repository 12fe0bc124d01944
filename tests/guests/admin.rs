// SPDX-License-Identifier: GPL-2.0

//! Lustre's own tools, on our modules.

use crate::{Lab, Needs, Test};
use anyhow::{ensure, Result};

pub(crate) const TESTS: &[Test] = &[(
    "admin::lustres_tools_configure_our_modules_and_ping_through_a_router",
    Needs::RealLustre,
    lustres_tools_configure_our_modules_and_ping_through_a_router,
)];

const NETS: &str = "\
net:
-     net type: lo
      local NI(s):
      -     nid: 0@lo
            status: up
-     net type: tcp
      local NI(s):
      -     nid: 10.0.0.1@tcp
            status: up
            interfaces:
                  0: eth0
";
const ROUTES: &str = "\
route:
-     net: tcp1
      gateway: 10.0.0.11@tcp
      hop: -1
      priority: 3
      state: up
      type: single-hop
";
const PING: &str = "\
ping:
- primary nid: 10.0.1.1@tcp1
  Multi-Rail: true
  peer_ni:
  - nid: 10.0.1.1@tcp1
";

fn lustres_tools_configure_our_modules_and_ping_through_a_router(lab: &Lab) -> Result<()> {
    let mut near = lab.rig.boot(&lab.ours, "near", &[(0, "10.0.0.1/24")])?;
    let mut router =
        lab.rig.boot(&lab.ours, "router", &[(0, "10.0.0.11/24"), (1, "10.0.1.11/24")])?;
    let mut far = lab.rig.boot(&lab.ours, "far", &[(1, "10.0.1.1/24")])?;
    router.run(
        "modprobe lnet; lnetctl lnet configure
         lnetctl net add --net tcp --if eth0; lnetctl net add --net tcp1 --if eth1
         chroot /peer lnetctl set routing 1; chroot /peer lnetctl set large_buffers 17",
    )?;
    far.run(
        "modprobe lnet networks=tcp1; chroot /peer lctl network up
         lnetctl route add --net tcp --gateway 10.0.1.11@tcp1",
    )?;
    near.run("modprobe lnet")?;
    let mut theirs = |command: &str| near.run(&format!("chroot /peer {command}"));
    let same = |seen: String, expected: &str| {
        ensure!(seen == expected, "expected:\n{expected}\nbut saw:\n{seen}");
        Ok(())
    };
    theirs("lnetctl lnet configure")?;
    theirs("lnetctl net add --net tcp --if eth0 -c 16 --cpt [0] --skip-mr-route-setup")?;
    theirs("lnetctl route add --net tcp1 --gateway 10.0.0.11@tcp --priority 3")?;
    same(theirs("lnetctl ping --timeout 60 10.0.1.1@tcp1")?, PING)?;
    same(theirs("lctl ping 10.0.1.1@tcp1 60")?, "12345-0@lo\n10.0.1.1@tcp1\n")?;
    same(theirs("lctl list_nids")?, "10.0.0.1@tcp\n")?;
    same(theirs("lnetctl net show")?, NETS)?;
    same(theirs("lnetctl route show -v")?, ROUTES)?;
    ensure!(theirs("lnetctl net show -v")?.contains("peer_credits: 16\n"));
    same(theirs("lnetctl peer list")?, "peer list:\n-     nid: 10.0.0.11@tcp\n")?;
    ensure!(theirs("lnetctl global show")?.contains("    retry_count: 2\n"));
    ensure!(router.run("chroot /peer lnetctl stats show")?.contains("    route_count: 4\n"));
    ensure!(router.run("chroot /peer lnetctl routing show")?.contains("    large: 17\n"));

    for command in ["net show -v", "route show -v", "peer show", "ping 10.0.0.11@tcp"] {
        let ours = near.run(&format!("lnetctl {command}"))?;
        same(near.run(&format!("chroot /peer lnetctl {command}"))?, &ours)?;
    }

    // Each tool restores what either has exported.
    let before = near.run("lnetctl export --backup")?;
    let tools = ["lnetctl", "chroot /peer lnetctl"];
    for (exporter, importer) in tools.iter().flat_map(|first| tools.map(|second| (first, second))) {
        let after = near.run(&format!(
            "{exporter} export --backup >/tmp/lnet.conf
             chroot /peer lnetctl lnet unconfigure; lnetctl lnet configure
             {importer} import /tmp/lnet.conf; lnetctl export --backup"
        ))?;
        same(after, &before)?;
    }

    let refusal = near.try_run("chroot /peer lnetctl net add --net tcp7 --if eth7")?;
    ensure!(refusal.is_err_and(|it| it.contains("eth7 is missing, down or without an address")));
    let rest = near.run(
        "chroot /peer lnetctl route del --net tcp1 --gateway 10.0.0.11@tcp; lnetctl route show
         chroot /peer lnetctl net del --net tcp; lctl list_nids
         chroot /peer lctl network down; rmmod ksocklnd lnet",
    )?;
    same(rest, "LNET ready to unload\n")
}
