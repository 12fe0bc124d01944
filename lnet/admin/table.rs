// SPDX-License-Identifier: GPL-2.0

//! Writing an answer: a table of keys, and then rows.

use super::wire::{attribute, data_type, format, Attributes};
use core::fmt::Display;
use libcfs::{
    control::{flags, Message},
    prelude::*,
};

#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// The first key of an answer whose rows are a sequence.
    ListTitle,
    /// The first key of an answer with one row.
    MapTitle,
    Text,
    Signed,
    Unsigned,
    Flag,
    Map(Keys),
    List(Keys),
}

pub(super) type Keys = &'static [(&'static str, Kind)];

fn describe(keys: Keys) -> Result<Attributes> {
    const LIST: u16 = format::MAPPING | format::SEQUENCE;
    let mut list = Attributes::default();
    for (index, (name, kind)) in (1u16..).zip(keys) {
        let (data_type, format) = match kind {
            Kind::ListTitle => (data_type::TITLE, LIST),
            Kind::MapTitle => (data_type::TITLE, format::MAPPING),
            Kind::Text => (data_type::TEXT, 0),
            Kind::Signed => (data_type::SIGNED, 0),
            Kind::Unsigned => (data_type::UNSIGNED, 0),
            Kind::Flag => (data_type::FLAG, 0),
            Kind::Map(_) => (data_type::NESTED, format::MAPPING),
            Kind::List(_) => (data_type::NESTED, LIST),
        };
        let mut key = Attributes::default();
        if index == 1 {
            key.put(attribute::LIST_SIZE, &(keys.len() as u16).to_ne_bytes())?;
        }
        key.put(attribute::INDEX, &index.to_ne_bytes())?;
        key.put_text(attribute::TEXT, name)?;
        key.put(attribute::FORMAT, &format.to_ne_bytes())?;
        key.put(attribute::DATA_TYPE, &data_type.to_ne_bytes())?;
        if let Kind::Map(inner) | Kind::List(inner) = kind {
            key.nest(attribute::LIST, &describe(inner)?)?;
        }
        list.nest(index, &key)?;
    }
    Ok(list)
}

/// Values for some of the keys of a table.
pub(super) struct Row {
    keys: Keys,
    values: Attributes,
}

impl Row {
    pub(super) fn new(keys: Keys) -> Self {
        Self { keys, values: Attributes::default() }
    }

    fn index(&self, key: &str) -> Result<u16> {
        (1..).zip(self.keys).find(|(_, it)| it.0 == key).map(|(index, _)| index).ok_or(ENOENT)
    }

    pub(super) fn text(&mut self, key: &str, value: &dyn Display) -> Result {
        self.values.put_text(self.index(key)?, value)
    }

    pub(super) fn signed(&mut self, key: &str, value: i64) -> Result {
        self.values.put(self.index(key)?, &value.to_ne_bytes())
    }

    pub(super) fn unsigned(&mut self, key: &str, value: u64) -> Result {
        self.values.put(self.index(key)?, &value.to_ne_bytes())
    }

    pub(super) fn flag(&mut self, key: &str) -> Result {
        self.values.put(self.index(key)?, &[])
    }

    /// The items of a list, or the one row of a map.
    pub(super) fn nest(&mut self, key: &str, rows: &[Self]) -> Result {
        let mut items = Attributes::default();
        (0..).zip(rows).try_for_each(|(index, row)| items.nest(index, &row.values))?;
        self.values.nest(self.index(key)?, &items)
    }
}

/// The messages of a dump.
#[derive(Default)]
pub(super) struct Answer {
    pub(super) messages: Vec<Message>,
    title: &'static str,
}

impl Answer {
    /// Adds a row, after the table of its keys if that is a new one.
    pub(super) fn push(&mut self, mut row: Row) -> Result {
        let title = row.keys.first().ok_or(EINVAL)?.0;
        if core::mem::replace(&mut self.title, title) != title {
            let mut table = Attributes::default();
            table.nest(attribute::LIST, &describe(row.keys)?)?;
            let replace = if self.messages.is_empty() { 0 } else { flags::REPLACE };
            self.messages.push(Message { flags: flags::CREATE | replace, attributes: table.0 })?;
            // Lustre's tools print the title before each row, until one has emptied it.
            row.text(title, &"")?;
        }
        self.messages.push(Message { flags: 0, attributes: row.values.0 })
    }
}
