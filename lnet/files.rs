// SPDX-License-Identifier: GPL-2.0

//! The files in `/sys/kernel/debug/lnet`. The tables have Lustre's columns.

use crate::{admin::Administration, startup::Nets, Lnet, Nid};
use core::fmt::Display;
use libcfs::{
    files::{Directory, Files, Tree},
    param::DAY,
    payload::PAGE_SIZE,
    prelude::*,
    task::block_on,
};

pub(crate) const DEFAULT_PING_TIMEOUT: u32 = 5;

type Table = fn(&Lnet, &mut Text) -> Result;

pub(crate) fn create(admin: &Arc<Administration>) -> Result<Files> {
    let lnet = &admin.lnet;
    let mut files = Files::new(Directory::root(Tree::Debugfs, "lnet")?);
    let tables: [(&str, Table); 6] = [
        ("nis", interfaces),
        ("peers", peers),
        ("routes", routes),
        ("routers", routers),
        ("buffers", buffers),
        ("stats", stats),
    ];
    for (name, show) in tables {
        let lnet = lnet.clone();
        files.show(name, move |out| show(&lnet, out))?;
    }
    // Lustre's `lnetctl global show` fails without it. Here each driver has its own timeout.
    files.show("lnet_lnd_timeout", |out| out.push("0\n"))?;
    let admin = admin.clone();
    files.command("network", move |text, _| switch_network(&admin, text))?;
    let owner = lnet.clone();
    files.command("ping", move |text, out| ping(&owner, text, out))?;
    Ok(files)
}

fn switch_network(admin: &Administration, text: &str) -> Result {
    if text.eq_ignore_ascii_case("up") {
        admin.configure(Nets::FromParameters)
    } else if text.eq_ignore_ascii_case("down") {
        admin.unconfigure().map_err(|it| refuse!(it.error, "network: {}", it.reason))
    } else {
        Err(refuse!(EINVAL, "network: {text:?} is refused: expected up or down"))
    }
}

fn ping(lnet: &Arc<Lnet>, text: &str, out: &mut Text) -> Result {
    let refused = |reason| refuse!(EINVAL, "ping: {text:?} is refused: {reason}");
    let (nid, timeout) = text.split_once(char::is_whitespace).unzip();
    let nid: Nid = nid.unwrap_or(text).parse().map_err(refused)?;
    let timeout = timeout.map_or(Some(DEFAULT_PING_TIMEOUT), |text| text.trim().parse().ok());
    let timeout = timeout.filter(|timeout| (1..=DAY).contains(timeout));
    let timeout = seconds(timeout.ok_or_else(|| refused("expected NID [SECONDS]"))?);
    if lnet.users() == 0 {
        return Err(ENETDOWN);
    }
    let lnet = lnet.clone();
    let info = block_on(async move { Lnet::ping(&lnet, nid, timeout).await })??;
    info.interfaces.iter().try_for_each(|entry| writeln!(out, "{}-{}", info.pid, entry.nid))
}

/// Writes one line. A negative width aligns its column to the left.
fn row(out: &mut Text, widths: &[isize], cells: &[&dyn Display]) -> Result {
    for (index, (&width, cell)) in widths.iter().zip(cells).enumerate() {
        let (gap, cell) = (if index == 0 { "" } else { " " }, text!("{cell}")?);
        match width.unsigned_abs() {
            size if width < 0 => write!(out, "{gap}{cell:<size$}")?,
            size => write!(out, "{gap}{cell:>size$}")?,
        }
    }
    out.push("\n")
}

fn heading(out: &mut Text, widths: &[isize], titles: &str) -> Result {
    let titles = titles.split(' ').try_vec()?;
    let cells = titles.iter().map(|title| -> &dyn Display { title }).try_vec()?;
    row(out, widths, &cells)
}

pub(crate) fn state(is_up: bool) -> &'static dyn Display {
    if is_up {
        &"up"
    } else {
        &"down"
    }
}

fn interfaces(lnet: &Lnet, out: &mut Text) -> Result {
    let widths = [-24, 6, 5, 4, 4, 4, 5, 5, 5];
    heading(out, &widths, "nid status alive refs peer rtr max tx min")?;
    if lnet.users() > 0 {
        row(out, &widths, &[&Nid::LOOPBACK, state(true), &-1, &1, &0, &0, &0, &0, &0])?;
    }
    for it in &lnet.all_interfaces()? {
        let (status, (free, lowest)) = (state(it.is_up()), it.credits.balance());
        let (peer, router, total) =
            (it.settings.peer_credits, it.settings.peer_buffer_credits, it.credits.total());
        row(out, &widths, &[&it.nid(), status, &-1, &1, &peer, &router, &total, &free, &lowest])?;
    }
    Ok(())
}

fn peers(lnet: &Lnet, out: &mut Text) -> Result {
    let widths = [-24, 4, 5, 5, 5, 5, 5, 5, 5, 0];
    heading(out, &widths, "nid refs state last max rtr min tx min queue")?;
    for interface in &lnet.all_interfaces()? {
        for peer in &interface.all_peer_nis()? {
            let (status, total, queued) =
                (state(!peer.is_refusing()), peer.credits.total(), peer.queued());
            let (router, send) = (peer.buffer_credits.balance(), peer.credits.balance());
            let cells: [&dyn Display; 10] = [
                &peer.nid, &1, status, &-1, &total, &router.0, &router.1, &send.0, &send.1, &queued,
            ];
            row(out, &widths, &cells)?;
        }
    }
    Ok(())
}

fn routes(lnet: &Lnet, out: &mut Text) -> Result {
    let widths = [-8, 4, 8, 7, 0];
    writeln!(out, "Routing {}", lnet.params.forwarding.get())?;
    heading(out, &widths, "net hops priority state router")?;
    lnet.routes.lock().routes().try_for_each(|route| {
        let (spec, hops) = (&route.spec, route.spec.hops.map_or(-1, i32::from));
        row(out, &widths, &[&spec.net, &hops, &spec.priority, state(route.is_up), &spec.gateway])
    })
}

fn routers(lnet: &Lnet, out: &mut Text) -> Result {
    let (widths, table) = ([-4, 7, 5, 0], lnet.routes.lock());
    heading(out, &widths, "ref rtr_ref alive router")?;
    for (&nid, gateway) in table.gateways() {
        let routes = table.routes().filter(|route| route.spec.gateway == nid).count();
        row(out, &widths, &[&1, &routes, state(gateway.is_alive), &nid])?;
    }
    Ok(())
}

fn buffers(lnet: &Lnet, out: &mut Text) -> Result {
    let widths = [5, 5, 7, 7];
    heading(out, &widths, "pages count credits min")?;
    lnet.buffers.0.iter().filter(|_| lnet.is_router()).try_for_each(|pool| {
        let (pages, (free, lowest)) =
            (pool.max_payload.div_ceil(PAGE_SIZE), pool.credits.balance());
        row(out, &widths, &[&pages, &pool.credits.total(), &free, &lowest])
    })
}

fn stats(lnet: &Lnet, out: &mut Text) -> Result {
    let [in_flight, most, counters @ ..] = lnet.stats.all();
    // Lustre's third column counts errors that it no longer records either.
    write!(out, "{in_flight} {most} 0")?;
    counters.iter().try_for_each(|counter| write!(out, " {counter}"))?;
    out.push("\n")
}
