// SPDX-License-Identifier: GPL-2.0

//! Changes that take effect together.

use crate::{
    key::{Key, Table},
    layer::{Change, Value, MAX_VALUE},
    object::MAX_OBJECT_SIZE,
};
use libcfs::{payload::Payload, prelude::*};

pub(crate) enum Operation {
    Set(Key, Change),
    Write { id: u128, offset: u64, data: Payload },
    Truncate { id: u128, size: u64 },
    Destroy { id: u128 },
}

/// A list of changes, for [`Store::apply`](crate::Store::apply). Each sees those before it.
#[derive(Default)]
pub struct Transaction {
    pub(crate) operations: Vec<Operation>,
    pub(crate) is_essential: bool,
}

impl Transaction {
    /// A transaction that changes nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether it changes nothing.
    pub fn is_empty(&self) -> bool {
        self.operations.is_empty()
    }

    /// Adds or replaces a record. `EINVAL` if the key or the value is too long.
    pub fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result {
        if value.len() > MAX_VALUE {
            return Err(EINVAL);
        }
        self.operations.push(Operation::Set(Key::record(table, key)?, Some(Value::copy(value)?)))
    }

    /// Removes a record, if it exists.
    pub fn delete(&mut self, table: Table, key: &[u8]) -> Result {
        self.operations.push(Operation::Set(Key::record(table, key)?, None))
    }

    /// Writes to an object, which is created if need be. Whole, aligned pages are not copied.
    pub fn write(&mut self, id: u128, offset: u64, data: Payload) -> Result {
        offset.checked_add(data.len() as u64).filter(|end| *end <= MAX_OBJECT_SIZE).ok_or(EFBIG)?;
        self.operations.push(Operation::Write { id, offset, data })
    }

    /// Shortens an object or extends it with a hole. It is created if need be.
    pub fn truncate(&mut self, id: u128, size: u64) -> Result {
        if size > MAX_OBJECT_SIZE {
            return Err(EFBIG);
        }
        self.operations.push(Operation::Truncate { id, size })
    }

    /// Removes an object, if it exists.
    pub fn destroy(&mut self, id: u128) -> Result {
        self.operations.push(Operation::Destroy { id })
    }

    /// Lets the whole transaction use the reserve of a full store. This is for what a target
    /// cannot work without, such as a client's record, and for a removal that also puts records.
    pub fn mark_essential(&mut self) {
        self.is_essential = true;
    }
}
