// SPDX-License-Identifier: GPL-2.0

//! Damages the traffic between two clients and a server, on each kind of net.

use crate::{
    edit::Edit,
    site::{assert_unloads, has_complained, tell, Site, NETS},
};

/// The writes to sockets that can be hit, which reach from connecting to well into the work.
const WRITES: usize = 1024;

pub(crate) fn run(input: &[u8]) -> bool {
    let (variant, edits) = Edit::parse_all(input);
    let site = Site::new(NETS[variant % NETS.len()]);
    site.start_targets().unwrap();
    let mut count = 0;
    site.world.set_tamperer(Some(Box::new(move |bytes| {
        edits.iter().filter(|it| it.place % WRITES == count).for_each(|it| it.overwrite(bytes));
        count += 1;
    })));
    let clients = [2, 3].map(|number| site.client(number));
    let _ = tell(&clients[0], "mgc/query", &format!("{}:/lustre", site.nid()));
    let _ = tell(&clients[1], "workload/flock", "a-mdc file write 1");
    site.pass(2);
    // The clients then have something to replay.
    site.server.crash();
    site.server.power_on();
    ["ost", "mdt", "mgs"].iter().for_each(|module| site.server.modprobe(module).unwrap());
    site.start_targets().unwrap();
    clients.iter().for_each(|client| tell(client, "workload/stop", "1").unwrap());
    site.pass(60);
    site.world.set_tamperer(None);

    let is_noticed = clients.iter().chain([&site.server]).any(has_complained);
    clients.iter().for_each(assert_unloads);
    site.pass(1000);
    site.assert_serves();
    assert_unloads(&site.server);
    is_noticed
}
