// SPDX-License-Identifier: GPL-2.0

//! Pieces of HTML.

/// Makes any text safe within an element.
pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// `tag` may have attributes. `content` is markup, so a user's text must be escaped first.
pub(super) fn element(tag: &str, content: &str) -> String {
    let name = tag.split(' ').next().unwrap_or(tag);
    format!("<{tag}>{content}</{name}>\n")
}

/// A table of plain text, of which `limit` rows are shown; nothing if there is no row.
pub(super) fn table<const N: usize>(
    headings: [&str; N],
    mut rows: impl Iterator<Item = [String; N]>,
    limit: usize,
) -> String {
    let row =
        |cells: [String; N]| element("tr", &cells.map(|it| element("td", &escape(&it))).concat());
    let mut body: String = rows.by_ref().take(limit).map(row).collect();
    if body.is_empty() {
        return body;
    }
    let rest = rows.count();
    if rest > 0 {
        body += &element("tr", &element(&format!("td colspan={N}"), &format!("and {rest} more")));
    }
    element("table", &(element("tr", &headings.map(|it| element("th", it)).concat()) + &body))
}
