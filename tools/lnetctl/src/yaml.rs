// SPDX-License-Identifier: GPL-2.0

//! YAML trees, and printing them as Lustre's `lnetctl` does.

mod read;

pub(crate) use read::read;

use std::fmt;

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(crate) value: Value,
    /// Its line in a file, or that of its key; 0 if it is from none.
    pub(crate) line: usize,
}

#[derive(Clone, Debug)]
pub(crate) enum Value {
    Scalar(String),
    Sequence(Vec<Node>),
    Mapping(Vec<(String, Node)>),
}

impl Node {
    pub(crate) fn scalar(value: impl fmt::Display) -> Self {
        Self { value: Value::Scalar(value.to_string()), line: 0 }
    }

    pub(crate) fn list(items: impl IntoIterator<Item = Self>) -> Self {
        Self { value: Value::Sequence(items.into_iter().collect()), line: 0 }
    }

    /// A mapping whose keys are 0, 1 and so on.
    pub(crate) fn numbered(values: impl IntoIterator<Item = impl fmt::Display>) -> Self {
        let pairs =
            (0..).zip(values).map(|(key, it): (u32, _)| (key.to_string(), Self::scalar(it)));
        Self { value: Value::Mapping(pairs.collect()), line: 0 }
    }

    /// An empty mapping.
    pub(crate) fn map() -> Self {
        Self { value: Value::Mapping(Vec::new()), line: 0 }
    }

    /// The mapping with one more key.
    pub(crate) fn with(mut self, key: &str, value: Self) -> Self {
        if let Value::Mapping(pairs) = &mut self.value {
            pairs.push((key.into(), value));
        }
        self
    }

    /// The mapping with one more key, if there is a value for it.
    pub(crate) fn with_some(self, key: &str, value: Option<impl fmt::Display>) -> Self {
        value.into_iter().fold(self, |node, value| node.with(key, Self::scalar(value)))
    }

    pub(crate) fn pairs(&self) -> &[(String, Self)] {
        match &self.value {
            Value::Mapping(pairs) => pairs,
            _ => &[],
        }
    }

    pub(crate) fn items(&self) -> &[Self] {
        match &self.value {
            Value::Sequence(items) => items,
            _ => &[],
        }
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Self> {
        self.pairs().iter().find(|pair| pair.0 == key).map(|pair| &pair.1)
    }

    /// The items under `key`.
    pub(crate) fn items_of(&self, key: &str) -> &[Self] {
        self.get(key).map_or(&[], Self::items)
    }

    pub(crate) fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Scalar(text) => Some(text),
            _ => None,
        }
    }

    /// The scalar under `key`.
    pub(crate) fn text_of(&self, key: &str) -> Option<&str> {
        self.get(key)?.text()
    }

    /// The document that this mapping is, with `step` columns for each level.
    pub(crate) fn render(&self, step: usize) -> String {
        let mut out = String::new();
        self.render_pairs(&mut out, "", 0, step);
        out
    }

    /// The first line starts with `lead`, and the others with `indent` spaces.
    fn render_pairs(&self, out: &mut String, lead: &str, indent: usize, step: usize) {
        for (index, (key, node)) in self.pairs().iter().enumerate() {
            *out += &format!("{:indent$}{key}:", if index == 0 { lead } else { "" });
            match node.text() {
                None | Some("") => *out += "\n",
                Some(text) if text.contains(": ") || text.starts_with(':') => {
                    *out += &format!(" '{text}'\n")
                }
                Some(text) => *out += &format!(" {text}\n"),
            }
            node.render_pairs(out, "", indent + step, step);
            for item in node.items() {
                item.render_pairs(out, &format!("{:indent$}-", ""), indent + step, step);
            }
        }
    }
}
