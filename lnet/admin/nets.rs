// SPDX-License-Identifier: GPL-2.0

//! `lnetctl net`.

use super::{
    table::{Answer, Keys, Kind, Row},
    words::{unexpected, Word, Words},
    Detail,
};
use crate::{
    config::{parse_ip2nets, Mistake, NetSpec, Tunables, NO_MATCH},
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

const NET: Keys =
    &[("net", Kind::ListTitle), ("net type", Kind::Text), ("local NI(s)", Kind::List(INTERFACE))];
const INTERFACE: Keys = &[
    ("nid", Kind::Text),
    ("status", Kind::Text),
    ("interfaces", Kind::Map(DEVICES)),
    ("tunables", Kind::Map(TUNABLES)),
];
const DEVICES: Keys = &[("0", Kind::Text)];
const TUNABLES: Keys = &[
    ("peer_timeout", Kind::Unsigned),
    ("peer_credits", Kind::Unsigned),
    ("peer_buffer_credits", Kind::Unsigned),
    ("credits", Kind::Unsigned),
];

/// The nets that a request lists, without `lo`, which is always there.
pub(super) fn parse(mut words: Words<'_>) -> Result<Vec<NetSpec>, Refusal> {
    let (mut specs, mut first_of_entry) = (Vec::new(), 0);
    while let Some(word) = words.next() {
        match word {
            Word::Start => {}
            Word::Text(key @ "net type") => {
                first_of_entry = specs.len();
                let net = words.parse(key)?;
                specs.push(NetSpec { net, device: None, tunables: Tunables::default() })?;
            }
            Word::Text(key @ "ip2net") => {
                first_of_entry = specs.len();
                by_address(words.text(key)?)?.into_iter().try_for_each(|it| specs.push(it))?;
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
        // The keys under `interfaces` are numbers.
        Word::Number(_) => set_device(spec, words.text("interface")?)?,
        Word::Text(key @ "nid") => {
            let nid: Nid = words.parse(key)?;
            if nid.net() != spec.net {
                return Err(refusal!(EINVAL, "{nid} is not on {}", spec.net));
            }
            if nid.net().kind().has_ip_addresses() {
                let device = net::interfaces()?.into_iter().find(|it| it.address == nid.ip());
                let missing = || refusal!(EADDRNOTAVAIL, "no interface has the address of {nid}");
                set_device(spec, &device.ok_or_else(missing)?.name)?;
            }
        }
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

fn set_device(spec: &mut NetSpec, name: &str) -> Result<(), Refusal> {
    if spec.device.as_deref().is_some_and(|earlier| earlier != name) {
        return Err(refusal!(EOPNOTSUPP, "{}: a net can have only one interface", spec.net));
    }
    spec.device = Some(Text::copy(name)?);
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
    let mut add = |net: Net, interface: Row| {
        if wanted.is_some_and(|wanted| wanted != net) {
            return Ok(());
        }
        let mut row = Row::new(NET);
        row.text("net type", &net)?;
        row.nest("local NI(s)", &[interface])?;
        answer.push(row)
    };
    if detail != Detail::Backup {
        add(Nid::LOOPBACK.net(), identify(Nid::LOOPBACK, true)?)?;
    }
    for interface in &lnet.all_interfaces()? {
        add(interface.nid().net(), describe(interface, detail)?)?;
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
        Detail::Backup => Row::new(INTERFACE),
        _ => identify(interface.nid(), interface.is_up())?,
    };
    let (settings, mut devices) = (&interface.settings, Row::new(DEVICES));
    devices.text("0", &settings.device)?;
    row.nest("interfaces", &[devices])?;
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
