// SPDX-License-Identifier: GPL-2.0

//! Directories and files, in whichever of the two file systems their root is.

mod debugfs;
mod sysfs;

use crate::{
    files::{Operations, Tree},
    prelude::*,
};

enum Node {
    Sysfs(sysfs::Directory),
    Debugfs(debugfs::Entry),
}

/// Fields drop in order, so a directory goes before its parent can.
pub(crate) struct Directory {
    node: Node,
    _parent: Option<Arc<Directory>>,
}

impl Directory {
    pub(crate) fn root(tree: Tree, name: &str) -> Result<Self> {
        let name = Name::new(name)?;
        let node = match tree {
            Tree::Sysfs => Node::Sysfs(sysfs::Directory::new(None, &name)?),
            Tree::Debugfs => Node::Debugfs(debugfs::Entry::directory(None, &name)?),
        };
        Ok(Self { node, _parent: None })
    }

    pub(crate) fn child(parent: &Arc<Self>, name: &str) -> Result<Self> {
        let name = Name::new(name)?;
        let node = match &parent.node {
            Node::Sysfs(parent) => Node::Sysfs(sysfs::Directory::new(Some(parent), &name)?),
            Node::Debugfs(parent) => Node::Debugfs(debugfs::Entry::directory(Some(parent), &name)?),
        };
        Ok(Self { node, _parent: Some(parent.clone()) })
    }
}

pub(crate) struct File {
    _sysfs: Option<sysfs::File>,
    _debugfs: Option<debugfs::File>,
    _parent: Arc<Directory>,
}

impl File {
    pub(crate) fn new(parent: &Arc<Directory>, name: &str, operations: Operations) -> Result<Self> {
        let name = Name::new(name)?;
        let (_sysfs, _debugfs) = match &parent.node {
            // SAFETY: `_parent` keeps the directory until after the file is dropped.
            Node::Sysfs(node) => (Some(unsafe { sysfs::File::new(node, name, operations) }?), None),
            Node::Debugfs(node) => (None, Some(debugfs::File::new(node, &name, operations)?)),
        };
        Ok(Self { _sysfs, _debugfs, _parent: parent.clone() })
    }
}

/// A file name that ends in NUL.
struct Name(Text);

impl Name {
    fn new(name: &str) -> Result<Self> {
        text!("{name}\0").map(Self)
    }

    fn as_ptr(&self) -> *const kernel::ffi::c_char {
        self.0.as_ptr()
    }
}
