// SPDX-License-Identifier: GPL-2.0

//! `lnetctl net`.

use super::{
    figures::{statistics, Health, STATISTICS},
    table::{Answer, Keys, Kind, Row},
    words::{unexpected, Word, Words},
    Detail,
};
use crate::{
    config::{parse_ip2nets, Mistake, NetSpec, NO_MATCH},
    files::state,
    interface::Interface,
    Lnet, Net, NetType, Nid,
};
use libcfs::{
    control::{Message, Refusal},
    net,
    param::DAY,
    prelude::*,
    refusal,
};

const MAX_CREDITS: u32 = 65536;
/// As many as fit one message. A net with more is listed again.
const INTERFACES_PER_ROW: usize = 12;

const NET: Keys =
    &[("net", Kind::ListTitle), ("net type", Kind::Text), ("local NI(s)", Kind::List(INTERFACE))];
const INTERFACE: Keys = &[
    ("nid", Kind::Text),
    ("status", Kind::Text),
    ("interfaces", Kind::Map(DEVICES)),
    ("statistics", Kind::Map(STATISTICS)),
    ("health stats", Kind::Map(HEALTH)),
    ("tunables", Kind::Map(TUNABLES)),
];
const HEALTH: Keys = &[
    ("fatal_error", Kind::Unsigned),
    ("health value", Kind::Unsigned),
    ("timeouts", Kind::Unsigned),
];
const DEVICES: Keys = &[("0", Kind::Text)];
const TUNABLES: Keys = &[
    ("peer_timeout", Kind::Unsigned),
    ("peer_credits", Kind::Unsigned),
    ("peer_buffer_credits", Kind::Unsigned),
    ("credits", Kind::Unsigned),
];

/// The interfaces that a request lists, without `lo`, which is always there.
pub(super) fn parse(mut words: Words<'_>) -> Result<Vec<NetSpec>, Refusal> {
    let (mut specs, mut first_of_entry) = (Vec::new(), 0);
    while let Some(word) = words.next() {
        match word {
            Word::Start => {}
            Word::Text(key @ "net type") => {
                first_of_entry = specs.len();
                specs.push(NetSpec::new(words.parse(key)?))?;
            }
            Word::Text(key @ "ip2net") => {
                first_of_entry = specs.len();
                by_address(words.text(key)?)?.into_iter().try_for_each(|it| specs.push(it))?;
            }
            // The keys under `interfaces` are numbers.
            Word::Number(_) => {
                let name = words.text("interface")?;
                let is_free = |it: &NetSpec| it.device.as_deref().is_none_or(|known| known == name);
                interface_for(&mut specs, word, is_free)?.device = Some(Text::copy(name)?);
            }
            Word::Text(key @ "nid") => {
                let nid: Nid = words.parse(key)?;
                set_nid(interface_for(&mut specs, word, |it| it.address.is_none())?, nid)?;
            }
            _ => {
                let (start, entry) = (words.clone(), &mut specs[first_of_entry..]);
                if entry.is_empty() {
                    return Err(unexpected(word));
                }
                for spec in entry {
                    words = start.clone();
                    parse_detail(spec, word, &mut words)?;
                }
            }
        }
    }
    if specs.is_empty() {
        return Err(refusal!(EINVAL, "the request names no net"));
    }
    specs.retain(|spec| spec.net.kind() != NetType::LOOPBACK);
    Ok(specs)
}

fn by_address(rules: &str) -> Result<Vec<NetSpec>, Refusal> {
    parse_ip2nets(rules, &net::interfaces()?).map_err(|mistake| match mistake {
        Mistake::In(_, NO_MATCH) => refusal!(EADDRNOTAVAIL, "{NO_MATCH}"),
        Mistake::In(text, reason) => refusal!(EINVAL, "{text:.24}: {reason}"),
        Mistake::Failed(error) => error.into(),
    })
}

fn parse_detail(spec: &mut NetSpec, word: Word<'_>, words: &mut Words<'_>) -> Result<(), Refusal> {
    let mut credits = |key| words.optional(key, MAX_CREDITS).map(|it| it.filter(|&it| it > 0));
    match word {
        Word::Text(key @ "credits") => spec.tunables.credits = credits(key)?,
        Word::Text(key @ "peer_credits") => spec.tunables.peer_credits = credits(key)?,
        Word::Text(key @ "peer_buffer_credits") => {
            spec.tunables.peer_buffer_credits = credits(key)?;
        }
        Word::Text(key @ "peer_timeout") => {
            spec.tunables.peer_timeout = words.optional(key, DAY)?
        }
        Word::Text("local NI(s)" | "interfaces" | "tunables" | "lnd tunables") => {}
        // CPU partitions mean nothing here, as tasks run on any CPU.
        Word::Text("CPT") => {
            while let Some(Word::Start | Word::Number(_)) = words.clone().next() {
                words.next();
            }
        }
        Word::Text(key @ ("conns_per_peer" | "tos")) => {
            if words.number(key, -1..=65535)? > 0 {
                warn!("{}: {key} is ignored, as drivers have no tunables per net", spec.net);
            }
        }
        // These are kfilnd's. Lustre's `lnetctl` sends them for any net, out of a union.
        Word::Text("auth_key" | "traffic_class") => drop(words.next()),
        _ => return Err(unexpected(word)),
    }
    Ok(())
}

/// The latest interface if that `is_free` to take `word`, or else one more on its net.
fn interface_for<'a>(
    specs: &'a mut Vec<NetSpec>,
    word: Word<'_>,
    is_free: impl Fn(&NetSpec) -> bool,
) -> Result<&'a mut NetSpec, Refusal> {
    let latest = specs.last().ok_or_else(|| unexpected(word))?;
    if !is_free(latest) {
        specs.push(NetSpec { tunables: latest.tunables, ..NetSpec::new(latest.net) })?;
    }
    specs.last_mut().ok_or_else(|| unexpected(word))
}

fn set_nid(spec: &mut NetSpec, nid: Nid) -> Result<(), Refusal> {
    if nid.net() != spec.net {
        return Err(refusal!(EINVAL, "{nid} is not on {}", spec.net));
    }
    if nid.net().kind().has_ip_addresses() {
        if net::interfaces()?.iter().all(|it| it.address != nid.ip_address()) {
            return Err(refusal!(EADDRNOTAVAIL, "no interface has the address of {nid}"));
        }
        spec.address = Some(nid.ip_address());
    }
    Ok(())
}

pub(super) fn show(
    lnet: &Lnet,
    mut words: Words<'_>,
    detail: Detail,
) -> Result<Vec<Message>, Refusal> {
    let key = words.find(|&word| word == Word::Text("net type"));
    let wanted: Option<Net> = key.map(|_| words.parse("net type")).transpose()?;
    let mut answer = Answer::default();
    let mut add = |net: Net, interfaces: &[Row]| {
        if wanted.is_some_and(|wanted| wanted != net) {
            return Ok(());
        }
        let mut row = Row::new(NET);
        row.text("net type", &net)?;
        row.nest("local NI(s)", interfaces)?;
        answer.push(row)
    };
    if detail != Detail::Backup {
        add(Nid::LOOPBACK.net(), &[identify(Nid::LOOPBACK, true)?])?;
    }
    let interfaces = lnet.all_interfaces()?;
    let nets = interfaces.iter().map(|it| it.nid().net()).try_vec()?;
    for (_, &net) in nets.iter().enumerate().filter(|(index, net)| !nets[..*index].contains(net)) {
        let on_net = interfaces.iter().filter(|it| it.nid().net() == net);
        let rows = on_net.map(|it| describe(it, detail)).try_vec_of_results()?;
        rows.chunks(INTERFACES_PER_ROW).try_for_each(|rows| add(net, rows))?;
    }
    match wanted {
        Some(net) if answer.messages.is_empty() => Err(refusal!(ENOENT, "there is no net {net}")),
        _ => Ok(answer.messages),
    }
}

fn identify(nid: Nid, is_up: bool) -> Result<Row> {
    let mut row = Row::new(INTERFACE);
    row.text("nid", &nid)?;
    row.text("status", state(is_up))?;
    Ok(row)
}

fn describe(interface: &Interface, detail: Detail) -> Result<Row> {
    let mut row = match detail {
        // The name of its device would leave the choice of the address open.
        Detail::Backup if interface.nid().is_large() => {
            let mut row = Row::new(INTERFACE);
            row.text("nid", &interface.nid()).map(|()| row)?
        }
        Detail::Backup => Row::new(INTERFACE),
        _ => identify(interface.nid(), interface.is_up())?,
    };
    let (settings, mut devices) = (&interface.settings, Row::new(DEVICES));
    devices.text("0", &settings.device)?;
    row.nest("interfaces", &[devices])?;
    if matches!(detail, Detail::Verbose | Detail::Full) {
        row.nest("statistics", &[statistics(interface.traffic.read())?])?;
    }
    if detail == Detail::Full {
        row.nest("health stats", &[describe_health(interface)?])?;
    }
    if detail != Detail::Brief {
        let mut tunables = Row::new(TUNABLES);
        tunables.unsigned("peer_timeout", settings.peer_timeout.as_secs())?;
        tunables.unsigned("peer_credits", settings.peer_credits.into())?;
        tunables.unsigned("peer_buffer_credits", settings.peer_buffer_credits.into())?;
        tunables.unsigned("credits", settings.credits.into())?;
        row.nest("tunables", &[tunables])?;
    }
    Ok(row)
}

fn describe_health(interface: &Interface) -> Result<Row> {
    let mut health = Health::default();
    for (_, peer) in &interface.lnet.peers.all()? {
        let state = peer.state.lock();
        // A peer that no rail reaches says nothing about ours.
        if state.rails.iter().any(|rail| rail.is_proven()) {
            let own = state.rails.iter().filter(|rail| rail.ends.local == interface.nid());
            health = own.fold(health, Health::with);
        }
    }
    let mut row = Row::new(HEALTH);
    row.unsigned("fatal_error", (!interface.status.has_carrier()).into())?;
    row.unsigned("health value", health.value())?;
    row.unsigned("timeouts", health.failures)?;
    Ok(row)
}
