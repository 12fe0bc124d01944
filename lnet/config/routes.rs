// SPDX-License-Identifier: GPL-2.0

//! `routes=`: entries of the form `net [hops] gateway[:priority] ...`.

use super::{
    entries,
    expand::{expand, MAX_WORDS},
    split_outside_brackets, Mistake,
};
use crate::{nid::decimal, Net, NetType, Nid};
use libcfs::prelude::*;

/// One way to a remote net.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteSpec {
    /// The remote net.
    pub net: Net,
    /// The router that is the next hop.
    pub gateway: Nid,
    /// How many routers lie on the way, if that was given.
    pub hops: Option<u8>,
    /// The lowest wins.
    pub priority: u32,
}

/// The routes that `text` lists, with brackets multiplied out.
pub fn parse_routes(text: &str) -> Result<Vec<RouteSpec>, Mistake> {
    let mut routes = Vec::new();
    entries(text).try_for_each(|entry| parse_entry(entry, &mut routes))?;
    Ok(routes)
}

fn parse_entry(entry: &str, routes: &mut Vec<RouteSpec>) -> Result<(), Mistake> {
    let mut words = split_outside_brackets(entry, char::is_whitespace).peekable();
    let nets = expand(words.next().unwrap_or(entry))?;
    let is_number = |word: &&str| word.trim_start_matches('-').bytes().all(|c| c.is_ascii_digit());
    let hops = words.next_if(is_number).map(|word| {
        let hops = decimal(word).filter(|&hops: &u8| hops > 0);
        hops.ok_or_else(|| Mistake::new(word, "hops are 1 to 255"))
    });
    let hops = hops.transpose()?;
    if words.peek().is_none() {
        return Err(Mistake::new(entry, "expected NET [HOPS] GATEWAY[:PRIORITY] ..."));
    }
    for pattern in words {
        for gateway in &expand(pattern)? {
            let (gateway, priority) = parse_gateway(gateway)?;
            for name in &nets {
                let net: Net = name.parse().map_err(|reason| Mistake::new(name, reason))?;
                if [net, gateway.net()].iter().any(|net| net.kind() == NetType::LOOPBACK) {
                    return Err(Mistake::new(entry, "`lo` cannot be part of a route"));
                }
                if net == gateway.net() {
                    return Err(Mistake::new(entry, "the gateway is on the net that it leads to"));
                }
                if routes.len() == MAX_WORDS {
                    return Err(Mistake::new(entry, "there are more than 4096 routes"));
                }
                routes.push(RouteSpec { net, gateway, hops, priority })?;
            }
        }
    }
    Ok(())
}

fn parse_gateway(text: &str) -> Result<(Nid, u32), Mistake> {
    let mistake = |reason| Mistake::new(text, reason);
    let (nid, priority) =
        super::nodes::split_behind_nid(text, &[':']).map_or((text, "0"), |it| (it.0, it.2));
    let priority = decimal(priority).ok_or_else(|| mistake("a priority is a whole number"))?;
    Ok((nid.parse().map_err(mistake)?, priority))
}

#[cfg(test)]
mod tests {
    use super::{super::complaint, *};

    #[test]
    fn entries_are_read_as_sites_write_them() {
        let text = "o2ib[0-1] 1 [27, 28]@gni0 ; # none here\r\n tcp  10.0.0.1@o2ib:3 # spare;";
        let show = |route: &RouteSpec| {
            format!("{} {:?} {} {}", route.net, route.hops, route.gateway, route.priority)
        };
        assert_eq!(
            parse_routes(text).unwrap().iter().map(show).collect::<std::vec::Vec<_>>(),
            [
                "o2ib Some(1) 27@gni 0",
                "o2ib1 Some(1) 27@gni 0",
                "o2ib Some(1) 28@gni 0",
                "o2ib1 Some(1) 28@gni 0",
                "tcp None 10.0.0.1@o2ib 3",
            ]
        );
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, expected) in [
            ("tcp1", "tcp1: expected NET [HOPS] GATEWAY[:PRIORITY] ..."),
            ("tcp1 0 10.0.0.1", "0: hops are 1 to 255"),
            ("tcp1 256 10.0.0.1", "256: hops are 1 to 255"),
            ("tcp1 10.0.0.[255-256]@tcp", "10.0.0.256@tcp: expected an IPv4 address"),
            ("tcp1 10.0.0.1@tcp:high", "10.0.0.1@tcp:high: a priority is a whole number"),
            ("lo 10.0.0.1@tcp", "lo 10.0.0.1@tcp: `lo` cannot be part of a route"),
        ] {
            assert_eq!(complaint(parse_routes(text)), expected);
        }
    }
}
