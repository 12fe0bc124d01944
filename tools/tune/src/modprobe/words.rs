// SPDX-License-Identifier: GPL-2.0

//! Joins continued lines and splits them into words.

use super::FlawKind;
use std::ops::RangeInclusive;

#[derive(Clone)]
pub(super) struct Word {
    /// Without double quotes and backslashes.
    pub(super) text: String,
    pub(super) line: usize,
    pub(super) has_quotes: bool,
}

impl Word {
    /// Whether `next` is more of the same setting, after a space beside its `=`.
    pub(super) fn is_completed_by(&self, next: &Self) -> bool {
        match self.text.split_once('=') {
            None => next.text.starts_with('='),
            Some((_, "")) => !self.has_quotes && !next.text.contains('='),
            Some(_) => false,
        }
    }
}

/// A line with those that continue it.
pub(super) struct Statement {
    pub(super) words: Vec<Word>,
    pub(super) comments: Vec<String>,
    pub(super) lines: RangeInclusive<usize>,
    pub(super) flaws: Vec<(usize, FlawKind)>,
}

#[derive(Default)]
struct Splitter {
    words: Vec<Word>,
    comments: Vec<String>,
    flaws: Vec<(usize, FlawKind)>,
    word: Option<Word>,
    is_quoted: bool,
}

impl Splitter {
    fn word(&mut self, line: usize) -> &mut Word {
        self.word.get_or_insert(Word { text: String::new(), line, has_quotes: false })
    }

    fn add(&mut self, line: usize, text: &str) {
        if self.words.is_empty() && !self.comments.is_empty() {
            // modprobe joins lines before it looks for `#`.
            if text.trim_start().starts_with("options") {
                self.flaws.push((line - 1, FlawKind::ContinuedComment));
            }
            return;
        }
        let mut characters = text.char_indices();
        while let Some((offset, mut character)) = characters.next() {
            if character == '\\' {
                character = characters.next().map_or(character, |escaped| escaped.1);
            }
            match character {
                '#' if self.word.is_none() => {
                    self.flaws.push((line, FlawKind::TrailingComment));
                    return self.comments.push(text[offset..].trim_end().into());
                }
                '"' => {
                    self.is_quoted = !self.is_quoted;
                    self.word(line).has_quotes = true;
                }
                '\u{200b}' | '\u{feff}' => self.flaws.push((line, FlawKind::OddSpace)),
                space if space.is_whitespace() && !self.is_quoted => {
                    if !space.is_ascii() {
                        self.flaws.push((line, FlawKind::OddSpace));
                    }
                    self.words.extend(self.word.take());
                }
                other => self.word(line).text.push(other),
            }
        }
    }

    fn finish(mut self, lines: RangeInclusive<usize>) -> Statement {
        if self.is_quoted {
            self.flaws.push((*lines.start(), FlawKind::OpenQuote));
        }
        self.words.extend(self.word);
        Statement { words: self.words, comments: self.comments, lines, flaws: self.flaws }
    }
}

pub(super) fn split(text: &str) -> Vec<Statement> {
    let (mut statements, mut lines) = (Vec::new(), (1..).zip(text.lines()));
    while let Some((first, mut line)) = lines.next() {
        let (mut splitter, mut last) = (Splitter::default(), first);
        loop {
            let backslashes = line.trim_end().chars().rev().take_while(|&it| it == '\\').count();
            let is_padded = !line.ends_with('\\');
            let is_comment = splitter.words.is_empty() && line.trim_start().starts_with('#');
            if backslashes % 2 == 0 || (is_padded && is_comment) {
                splitter.add(last, line);
                break;
            }
            if is_padded {
                splitter.flaws.push((last, FlawKind::SpaceAfterBackslash));
            }
            splitter.add(last, &line[..line.trim_end().len() - 1]);
            let Some(next) = lines.next() else { break };
            (last, line) = next;
        }
        statements.push(splitter.finish(first..=last));
    }
    statements
}
