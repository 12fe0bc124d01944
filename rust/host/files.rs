// SPDX-License-Identifier: GPL-2.0

//! sysfs and debugfs, as a table of directories on each machine.

use super::machine;
use crate::{
    files::{Operations, Tree},
    prelude::*,
};
use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    vec::Vec,
};

/// The files of each directory, by its path.
#[derive(Default)]
pub(super) struct Table(BTreeMap<Arc<str>, Vec<Entry>>);

type Entry = (Arc<str>, Rc<Operations>);

impl Table {
    pub(super) fn find(&self, path: &str) -> Option<Rc<Operations>> {
        let (directory, name) = path.rsplit_once('/')?;
        self.0.get(directory)?.iter().find(|file| *file.0 == *name).map(|file| file.1.clone())
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = String> + '_ {
        self.0.iter().flat_map(|(directory, files)| {
            files.iter().map(move |(name, _)| [directory, "/", name].concat())
        })
    }

    fn check_free(&self, path: &str) -> Result {
        (!self.0.contains_key(path) && self.find(path).is_none()).then_some(()).ok_or(EEXIST)
    }
}

fn with_table<R>(visit: impl FnOnce(&mut Table) -> R) -> R {
    machine::with_current(|machine| visit(&mut machine.files.borrow_mut()))
}

/// The one copy of a file's name, which most machines have too.
fn shared(name: &str) -> Arc<str> {
    thread_local! {
        static NAMES: RefCell<BTreeSet<Arc<str>>> = const { RefCell::new(BTreeSet::new()) };
    }
    NAMES.with_borrow_mut(|names| {
        names.get(name).cloned().unwrap_or_else(|| {
            let name = Arc::<str>::from(name);
            names.insert(name.clone());
            name
        })
    })
}

pub(crate) struct Directory {
    path: Arc<str>,
    _parent: Option<Arc<Directory>>,
}

impl Directory {
    fn at(path: &str, parent: Option<Arc<Self>>) -> Result<Self> {
        let path = Arc::<str>::from(path);
        with_table(|table| {
            table.check_free(&path).map(|()| table.0.insert(path.clone(), Vec::new()))
        })?;
        Ok(Self { path, _parent: parent })
    }

    pub(crate) fn root(tree: Tree, name: &str) -> Result<Self> {
        let top = match tree {
            Tree::Sysfs => "/sys/fs/",
            Tree::Debugfs => "/sys/kernel/debug/",
        };
        Self::at(&[top, name].concat(), None)
    }

    pub(crate) fn child(parent: &Arc<Self>, name: &str) -> Result<Self> {
        Self::at(&[&parent.path, "/", name].concat(), Some(parent.clone()))
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        with_table(|table| table.0.remove(&self.path));
    }
}

pub(crate) struct File {
    directory: Arc<Directory>,
    name: Arc<str>,
}

impl File {
    pub(crate) fn new(parent: &Arc<Directory>, name: &str, operations: Operations) -> Result<Self> {
        with_table(|table| table.check_free(&[&parent.path, "/", name].concat()))?;
        let (name, operations) = (shared(name), Rc::new(operations));
        let file = (name.clone(), operations);
        with_table(|table| table.0.get_mut(&parent.path).map(|files| files.push(file)))
            .ok_or(ENOENT)?;
        Ok(Self { directory: parent.clone(), name })
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // The operations may own other files, so they are dropped after the table is released.
        let _operations = with_table(|table| {
            let files = table.0.get_mut(&self.directory.path)?;
            let index = files.iter().position(|file| Arc::ptr_eq(&file.0, &self.name))?;
            Some(files.swap_remove(index))
        });
    }
}
