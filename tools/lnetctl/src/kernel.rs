// SPDX-License-Identifier: GPL-2.0

//! Turning YAML into requests, and answers into YAML.

use crate::yaml::{Node, Value};
use anyhow::{Context, Result};
use libcfs::control::{flags, Message, Request};
use lnet::admin::wire::{attribute, data_type, format, split_attribute, Attributes, FAMILY};
use std::{collections::BTreeMap, fmt, io, net::IpAddr};

/// A kernel with the `lnet` module: the running one, or a simulated one.
pub trait Kernel {
    /// Sends `request` to the family `lnet`. If the kernel says no, the error is a [`Refused`].
    fn request(&self, request: Request<'_>) -> Result<Vec<Message>>;

    /// The value of one of the module's parameters.
    fn parameter(&self, name: &str) -> Result<String>;

    /// Changes one of the module's parameters.
    fn set_parameter(&self, name: &str, value: &str) -> Result<()>;

    /// What a host's name stands for on that machine.
    fn addresses_of(&self, host: &str) -> Result<Vec<IpAddr>>;
}

/// The kernel's no.
#[derive(Debug)]
pub struct Refused {
    /// A negative error number.
    pub status: i32,
    /// The cause in words, or nothing.
    pub reason: String,
}

impl Refused {
    /// What the number means.
    pub fn cause(&self) -> io::Error {
        io::Error::from_raw_os_error(self.status.saturating_neg())
    }
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.reason.as_str() {
            "" => self.cause().fmt(f),
            reason => f.write_str(reason),
        }
    }
}

impl std::error::Error for Refused {}

pub(crate) fn is_refused_as(error: &anyhow::Error, kind: io::ErrorKind) -> bool {
    error.downcast_ref().is_some_and(|it: &Refused| it.cause().kind() == kind)
}

/// The flags of a request that deletes.
pub(crate) const DELETE: u16 = 0;

/// How much a dump is to say.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Detail {
    Level(u8),
    Backup,
}

impl dyn Kernel + '_ {
    pub(crate) fn change(&self, command: u8, flags: u16, body: &Node) -> Result<()> {
        let attributes = &encode(body)?.0;
        self.request(Request { command, version: FAMILY.version, flags, attributes }).map(drop)
    }

    /// A mapping from the titles of the answer to what is under them.
    pub(crate) fn dump(&self, command: u8, detail: Detail, body: &Node) -> Result<Node> {
        let (version, flags) = match detail {
            Detail::Level(level) => (level, flags::DUMP),
            Detail::Backup => (1, flags::DUMP | flags::FILTERED),
        };
        let attributes = &encode(body)?.0;
        decode(&self.request(Request { command, version, flags, attributes })?)
    }
}

fn encode(body: &Node) -> Result<Attributes> {
    let mut out = Attributes::default();
    flatten(body, &mut out).context("the request is too long")?;
    Ok(out)
}

fn flatten(node: &Node, out: &mut Attributes) -> libcfs::error::Result {
    let scalar = |text: &str, out: &mut Attributes| match text.parse::<i64>() {
        Ok(number) => out.put(attribute::NUMBER, &number.to_ne_bytes()),
        Err(_) => out.put_text(attribute::TEXT, &text),
    };
    match &node.value {
        Value::Scalar(text) => scalar(text, out),
        Value::Mapping(pairs) => {
            pairs.iter().try_for_each(|(key, value)| scalar(key, out).and(flatten(value, out)))
        }
        Value::Sequence(items) => items.iter().try_for_each(|item| {
            let mut inner = Attributes::default();
            flatten(item, &mut inner)?;
            out.nest(attribute::LIST, &inner)
        }),
    }
}

/// The type and the contents of each netlink attribute in `bytes`.
pub fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let (kind, contents, rest) = split_attribute(bytes)?;
        bytes = rest;
        Some((kind, contents))
    })
}

/// The string in an attribute.
pub fn text_of(contents: &[u8]) -> String {
    String::from_utf8_lossy(contents).trim_end_matches('\0').trim().into()
}

#[derive(Default)]
struct Key {
    name: String,
    data_type: u16,
    is_sequence: bool,
    inner: Keys,
}

type Keys = BTreeMap<u16, Key>;

fn decode_keys(list: &[u8]) -> Result<Keys> {
    let decode_key = |(_, fields)| {
        let (mut index, mut key) = (0, Key::default());
        for (kind, contents) in attributes(fields) {
            let number = || contents.try_into().map(u16::from_ne_bytes);
            match kind {
                attribute::INDEX => index = number()?,
                attribute::TEXT => key.name = text_of(contents),
                attribute::DATA_TYPE => key.data_type = number()?,
                attribute::FORMAT => key.is_sequence = number()? & format::SEQUENCE != 0,
                attribute::LIST => key.inner = decode_keys(contents)?,
                _ => {}
            }
        }
        Ok((index, key))
    };
    attributes(list).map(decode_key).collect()
}

fn decode_row(keys: &Keys, row: &[u8]) -> Result<Node> {
    let (values, mut node) = (attributes(row).collect::<BTreeMap<_, _>>(), Node::map());
    for (index, key) in keys {
        let value = match (key.data_type, values.get(index).copied()) {
            (data_type::FLAG, contents) => Node::scalar(contents.is_some()),
            (data_type::TEXT, Some(contents)) => Node::scalar(text_of(contents)),
            (data_type::SIGNED, Some(bytes)) => Node::scalar(i64::from_ne_bytes(bytes.try_into()?)),
            (data_type::UNSIGNED, Some(it)) => Node::scalar(u64::from_ne_bytes(it.try_into()?)),
            (data_type::NESTED, Some(items)) => {
                let rows = attributes(items).map(|(_, row)| decode_row(&key.inner, row));
                gather(key, rows.collect::<Result<_>>()?)
            }
            _ => continue,
        };
        node = node.with(&key.name, value);
    }
    Ok(node)
}

fn gather(key: &Key, mut rows: Vec<Node>) -> Node {
    match key.is_sequence {
        true => Node::list(rows),
        false => rows.pop().unwrap_or_else(Node::map),
    }
}

fn decode(messages: &[Message]) -> Result<Node> {
    let mut document = Node::map();
    for part in messages.chunk_by(|_, next| next.flags & flags::CREATE == 0) {
        let list = attributes(&part[0].attributes).find(|it| it.0 == attribute::LIST);
        let keys = decode_keys(list.context("the answer has no table of keys")?.1)?;
        let title = keys.get(&1).context("the answer has no title")?;
        let rows = part[1..].iter().map(|message| decode_row(&keys, &message.attributes));
        document = document.with(&title.name, gather(title, rows.collect::<Result<_>>()?));
    }
    Ok(document)
}
