// SPDX-License-Identifier: GPL-2.0

//! Files in sysfs and debugfs.

use crate::{platform::files as raw, prelude::*, text::trim};

/// Where a tree of files hangs.
#[derive(Clone, Copy)]
pub enum Tree {
    /// Under `/sys/fs`: settings, and values that fit one page. Anyone may read them.
    Sysfs,
    /// Under `/sys/kernel/debug`: tables of any length, for root alone.
    Debugfs,
}

type Show = dyn Fn(&mut Text) -> Result + Send + Sync;
type Store = dyn Fn(&str, &mut Text) -> Result + Send + Sync;

/// What reading and writing a file do.
pub(crate) struct Operations {
    pub(crate) show: Option<Box<Show>>,
    pub(crate) store: Option<Box<Store>>,
}

impl Operations {
    /// The file's permissions: only root writes, and `readers` read.
    #[cfg(kernel)]
    pub(crate) fn mode(&self, readers: u16) -> u16 {
        self.show.as_ref().map_or(0, |_| readers) | self.store.as_ref().map_or(0, |_| 0o200)
    }

    pub(crate) fn read(&self) -> Result<Text> {
        let mut contents = Text::new();
        self.show.as_ref().ok_or(EACCES)?(&mut contents)?;
        Ok(contents)
    }

    /// Returns the answer, which the writer can read from the same open file in debugfs.
    pub(crate) fn write(&self, bytes: &[u8]) -> Result<Text> {
        let store = self.store.as_ref().ok_or(EACCES)?;
        let text = core::str::from_utf8(bytes)
            .map_err(|_| refuse!(EINVAL, "the text that was written is not UTF-8"))?;
        let mut answer = Text::new();
        store(trim(text), &mut answer)?;
        Ok(answer)
    }
}

/// A directory, which exists while it has a clone, a file or a subdirectory.
#[derive(Clone)]
pub struct Directory(Arc<raw::Directory>);

impl Directory {
    /// Creates `name` at the top of `tree`.
    pub fn root(tree: Tree, name: &str) -> Result<Self> {
        new_arc(raw::Directory::root(tree, name)?).map(Self)
    }

    /// Creates a subdirectory.
    pub fn child(&self, name: &str) -> Result<Self> {
        new_arc(raw::Directory::child(&self.0, name)?).map(Self)
    }
}

/// Some files in one directory. Dropping them waits for reads and writes that are under way.
pub struct Files {
    files: Vec<raw::File>,
    directory: Directory,
}

impl Files {
    /// No files yet.
    pub fn new(directory: Directory) -> Self {
        Self { files: Vec::new(), directory }
    }

    /// Adds a file that can only be read.
    pub fn show(
        &mut self,
        name: &str,
        show: impl Fn(&mut Text) -> Result + Send + Sync + 'static,
    ) -> Result {
        self.add(name, Operations { show: Some(new_box(show)?), store: None })
    }

    /// Adds a file that can be read and written.
    pub fn setting(
        &mut self,
        name: &str,
        show: impl Fn(&mut Text) -> Result + Send + Sync + 'static,
        store: impl Fn(&str) -> Result + Send + Sync + 'static,
    ) -> Result {
        let store = new_box(move |text: &str, _: &mut Text| store(text))?;
        self.add(name, Operations { show: Some(new_box(show)?), store: Some(store) })
    }

    /// Adds a file that acts on what is written to it, and in debugfs can answer the writer.
    pub fn command(
        &mut self,
        name: &str,
        run: impl Fn(&str, &mut Text) -> Result + Send + Sync + 'static,
    ) -> Result {
        self.add(name, Operations { show: None, store: Some(new_box(run)?) })
    }

    fn add(&mut self, name: &str, operations: Operations) -> Result {
        self.files.push(raw::File::new(&self.directory.0, name, operations)?)
    }
}
