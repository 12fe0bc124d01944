// SPDX-License-Identifier: GPL-2.0

//! Reading YAML as editors save it.

use super::{Node, Value};
use anyhow::{anyhow, bail, ensure, Result};
use yaml_rust2::{parser::Parser, Event};

/// Far more than an export has.
const MAX_DEPTH: usize = 32;

/// The documents in a file. Keys are in lower case, and scalars have no spaces around them.
pub(crate) fn read(bytes: &[u8]) -> Result<Vec<Node>> {
    let text = decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    // Files that were joined have a byte-order mark each, and web pages have no-break spaces.
    let text = text.replace('\u{feff}', "").replace('\u{a0}', " ");
    let text = text.trim_end_matches('\u{1a}');
    for (line, text) in (1..).zip(text.lines()) {
        ensure!(!text.contains('\0'), "line {line}: this is not text; save the file as UTF-8");
        let content = text.trim_start();
        let has_tab = text[..text.len() - content.len()].contains('\t');
        let is_ambiguous = has_tab && !content.is_empty() && !content.starts_with('#');
        ensure!(!is_ambiguous, "line {line}: it is indented with a tab; use spaces");
    }
    let text: String = text.lines().flat_map(|line| [line.trim_end(), "\n"]).collect();
    let (mut parser, mut documents) = (Parser::new_from_str(&text), Vec::new());
    loop {
        match next(&mut parser)?.0 {
            Event::StreamEnd => return Ok(documents),
            Event::DocumentStart => documents.extend(node(&mut parser, 0)?),
            _ => {}
        }
    }
}

fn decode(bytes: &[u8]) -> Result<String> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        // All that has a meaning is ASCII, so the code page of a comment does not matter.
        _ => return Ok(String::from_utf8_lossy(bytes).into()),
    };
    ensure!(bytes.len() % 2 == 0, "the file starts as UTF-16, but has an odd number of bytes");
    let units: Vec<u16> = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
    Ok(String::from_utf16_lossy(&units))
}

fn next(parser: &mut Parser<std::str::Chars<'_>>) -> Result<(Event, usize)> {
    let token = parser.next_token();
    let (event, mark) =
        token.map_err(|it| anyhow!("line {}: {}", it.marker().line(), it.info()))?;
    Ok((event, mark.line()))
}

/// The next node, unless its collection ends here.
fn node(parser: &mut Parser<std::str::Chars<'_>>, depth: usize) -> Result<Option<Node>> {
    let (event, line) = next(parser)?;
    ensure!(depth < MAX_DEPTH, "line {line}: this is nested too deeply");
    let mut child = || node(parser, depth + 1);
    let value = match event {
        Event::Scalar(text, ..) if text == "~" => Value::Scalar(String::new()),
        Event::Scalar(text, ..) => Value::Scalar(text.trim().into()),
        Event::SequenceStart(..) => {
            Value::Sequence(std::iter::from_fn(|| child().transpose()).collect::<Result<_>>()?)
        }
        Event::MappingStart(..) => {
            let mut pairs = Vec::new();
            while let Some(key) = child()? {
                let (Some(name), Some(value)) = (key.text(), child()?) else {
                    bail!("line {}: a key has to be a word", key.line);
                };
                let name = name.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
                pairs.push((name, Node { line: key.line, ..value }));
            }
            Value::Mapping(pairs)
        }
        Event::Alias(_) => bail!("line {line}: aliases are not supported; write the value out"),
        _ => return Ok(None),
    };
    Ok(Some(Node { value, line }))
}
