// SPDX-License-Identifier: GPL-2.0

//! sysfs and debugfs, as a table of paths on each machine.

use super::machine;
use crate::{
    files::{Operations, Tree},
    prelude::*,
};
use std::{collections::btree_map::Entry, rc::Rc};

/// Claims a path until it is dropped.
struct Name(String);

impl Name {
    fn claim(path: String, operations: Option<Operations>) -> Result<Self> {
        match machine::current().files.borrow_mut().entry(path.clone()) {
            Entry::Occupied(_) => return Err(EEXIST),
            Entry::Vacant(entry) => entry.insert(operations.map(Rc::new)),
        };
        Ok(Self(path))
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        // The operations may own other files, so they are dropped after the table is released.
        let operations = machine::current().files.borrow_mut().remove(&self.0);
        drop(operations);
    }
}

pub(crate) struct Directory {
    name: Name,
    _parent: Option<Arc<Directory>>,
}

impl Directory {
    pub(crate) fn at(path: String) -> Result<Self> {
        Ok(Self { name: Name::claim(path, None)?, _parent: None })
    }

    pub(crate) fn root(tree: Tree, name: &str) -> Result<Self> {
        Self::at(match tree {
            Tree::Sysfs => format!("/sys/fs/{name}"),
            Tree::Debugfs => format!("/sys/kernel/debug/{name}"),
        })
    }

    pub(crate) fn child(parent: &Arc<Self>, name: &str) -> Result<Self> {
        let name = Name::claim(format!("{}/{name}", parent.name.0), None)?;
        Ok(Self { name, _parent: Some(parent.clone()) })
    }
}

pub(crate) struct File {
    _name: Name,
}

impl File {
    pub(crate) fn new(parent: &Arc<Directory>, name: &str, operations: Operations) -> Result<Self> {
        Ok(Self { _name: Name::claim(format!("{}/{name}", parent.name.0), Some(operations))? })
    }
}
