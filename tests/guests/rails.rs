// SPDX-License-Identifier: GPL-2.0

//! A mount over two rails, with our modules or real Lustre at either end.

use crate::{lustre_ost, mount::start_servers, Lab, Needs, Test};
use anyhow::{ensure, Result};
use lustre_lab::qemu::{Drive, Host, Image};

pub(crate) const TESTS: &[Test] = &[
    ("rails::over_ipv6", Needs::OnlyOurs, |lab| lose_each(lab, Peer::None, IPV6)),
    ("rails::to_a_lustre_server", Needs::RealLustre, |lab| {
        Pair::mount(lab, Peer::Server, IPV4)?.use_both_rails()
    }),
    ("rails::lost_at_a_lustre_server", Needs::PatienceAndLustre, |lab| {
        lose_each(lab, Peer::Server, IPV4)
    }),
    ("rails::lost_under_a_lustre_client", Needs::PatienceAndLustre, |lab| {
        lose_each(lab, Peer::Client, IPV4)
    }),
    ("rails::over_ipv6_to_a_lustre_server", Needs::RealLustre, |lab| {
        Pair::mount(lab, Peer::Server, IPV6)?.use_both_rails()
    }),
    ("rails::over_ipv6_from_a_lustre_client", Needs::RealLustre, |lab| {
        Pair::mount(lab, Peer::Client, IPV6)?.use_both_rails()
    }),
    ("rails::backups_pass_between_the_two", Needs::RealLustre, backups_pass_between_the_two),
];

/// Which end runs real Lustre.
#[derive(Clone, Copy, PartialEq)]
enum Peer {
    None,
    Client,
    Server,
}

/// The start of each address, and the length of its prefix.
type Subnet = (&'static str, u8);
const IPV4: Subnet = ("10.0.0.", 24);
const IPV6: Subnet = ("fd00::", 64);

/// A node with the addresses that end in `number` and in 1 and `number`.
fn boot(lab: &Lab, image: &Image, name: &str, (start, prefix): Subnet, number: u8) -> Result<Host> {
    let addresses = [number, 10 + number].map(|end| format!("{start}{end}/{prefix}"));
    lab.rig.boot(image, name, &[(0, &addresses[0]), (0, &addresses[1])])
}

struct Pair {
    client: Host,
    server: Host,
}

impl Pair {
    /// The client is given only the server's first NID, and each has to find the other's second.
    fn mount(lab: &Lab, peer: Peer, subnet: Subnet) -> Result<Self> {
        let image = |end| if peer == end { lab.lustre() } else { &lab.ours };
        let mut server = boot(lab, image(Peer::Server), "server", subnet, 1)?;
        let mut client = boot(lab, image(Peer::Client), "client", subnet, 2)?;
        let (start, large) = (subnet.0, if subnet == IPV6 { "--large" } else { "" });
        for host in [&mut server, &mut client] {
            host.run(&format!(
                "modprobe lnet; lnetctl lnet configure {large}
                lnetctl net add --net tcp --if eth0,eth1 --skip-mr-route-setup"
            ))?;
        }
        let nid = format!("{start}1@tcp");
        match peer {
            Peer::Server => lustre_ost::start_targets(&mut server, &nid).map(drop)?,
            _ => start_servers(&mut server, &Drive::new()?, &nid)?,
        }
        lustre_ost::mount(&mut client, &nid)?;
        for (host, other) in [(&mut client, 1), (&mut server, 2)] {
            host.wait_for(&format!(
                "lnetctl peer show --nid {start}{other}@tcp | grep -F ' nid: {start}1{other}@tcp'"
            ))?;
        }
        client.run("head -c 16M /dev/urandom >/tmp/data")?;
        Ok(Self { client, server })
    }

    /// Writes the data, and reads it back from the server.
    fn copy(&mut self) -> Result<()> {
        let script = "dd if=/tmp/data of=/mnt/lustre/data bs=1M conv=fsync
            dd if=/mnt/lustre/data bs=4M iflag=direct | cmp /tmp/data";
        crate::job::run(&mut self.client, script)
    }

    /// The bytes that each interface has sent, first the client's.
    fn sent(&mut self) -> Result<Vec<u64>> {
        let script = "cat /sys/class/net/eth[01]/statistics/tx_bytes";
        let counts = self.client.run(script)? + &self.server.run(script)?;
        counts.lines().map(|count| Ok(count.parse()?)).collect()
    }

    fn use_both_rails(&mut self) -> Result<()> {
        let before = self.sent()?;
        self.copy()?;
        let sent =
            Vec::from_iter(self.sent()?.iter().zip(before).map(|(after, before)| after - before));
        ensure!(sent.iter().all(|&bytes| bytes > 2 << 20), "the interfaces have sent {sent:?}");
        Ok(())
    }
}

fn lose_each(lab: &Lab, peer: Peer, subnet: Subnet) -> Result<()> {
    let mut pair = Pair::mount(lab, peer, subnet)?;
    pair.use_both_rails()?;
    for index in 0..2 {
        lab.rig.set_silent(&pair.server, index, true);
        pair.copy()?;
        lab.rig.set_silent(&pair.server, index, false);
        for host in [&mut pair.client, &mut pair.server] {
            host.wait_for(
                "lnetctl net show -v 3 >/tmp/health; lnetctl peer show -v 3 >>/tmp/health
                if grep -E 'health value: [0-9]{1,3}$' /tmp/health | grep -v ': 0$'; then false; fi
                [ $(grep -c 'health value: 1000' /tmp/health) -ge 4 ]",
            )?;
        }
    }
    pair.client.run("umount /mnt/lustre; if dmesg | grep evicted; then false; fi").map(drop)
}

fn backups_pass_between_the_two(lab: &Lab) -> Result<()> {
    const CONFIGURE: &str = "modprobe lnet; lnetctl lnet configure; lnetctl set retry_count 3
        lnetctl net add --net tcp --if eth0,eth1 --peer-credits 16 --skip-mr-route-setup
        lnetctl peer add --prim_nid 10.0.0.7@tcp --nid 10.0.0.17@tcp,10.9.0.7@o2ib
        lnetctl route add --net o2ib1 --gateway 10.0.0.8@tcp --hop 2 --priority 5
        lnetctl export --backup";
    const CHECK: &str =
        "lnetctl lnet unconfigure; lnetctl lnet configure; lnetctl set retry_count 1
        lnetctl import /tmp/lnet.conf
        [ $(lnetctl net show -v | grep -c 'peer_credits: 16') = 2 ]
        [ $(lnetctl peer show --nid 10.0.0.17@tcp | grep -cE -- '- +nid: 10.*7@') = 3 ]
        [ $(lnetctl route show -v | grep -cE 'net: o2ib1|hop: 2|priority: 5') = 3 ]
        lnetctl global show | grep 'retry_count: 3'";
    let mut hosts =
        [boot(lab, &lab.ours, "ours", IPV4, 1)?, boot(lab, lab.lustre(), "theirs", IPV4, 2)?];
    let backups = [hosts[0].run(CONFIGURE)?, hosts[1].run(CONFIGURE)?];
    for (host, backup) in hosts.iter_mut().zip(backups.iter().rev()) {
        host.run(&format!("cat >/tmp/lnet.conf <<'END'\n{backup}END\n{CHECK}"))?;
    }
    Ok(())
}
