//! The keys as docs/configuration.md describes them, for messages, the schema and the manual page.
//!
//! Each table has a heading, and each key a row. A row's default is a TOML value in backticks, or
//! else prose. It may be followed by "; for example" and another value.

#[cfg(test)]
mod tests;

const PAGE: &str = include_str!("../../../docs/configuration.md");

/// One table of the file.
pub struct Section {
    /// As in the file, such as `[[source]]`; empty for the top level.
    pub header: &'static str,
    pub keys: Vec<Key>,
}

/// One row. The texts are in Markdown.
pub struct Key {
    pub name: &'static str,
    pub default: &'static str,
    pub meaning: &'static str,
}

impl Section {
    pub fn name(&self) -> &'static str {
        self.header.trim_matches(['[', ']'])
    }
}

impl Key {
    /// A value that it takes, in TOML.
    pub fn example(&self) -> Option<&'static str> {
        code(self.default.rsplit("; for example ").next()?)
    }
}

fn code(text: &str) -> Option<&str> {
    text.strip_prefix('`')?.strip_suffix('`').filter(|inner| !inner.contains('`'))
}

/// Without Markdown's backticks and link targets.
pub fn plain(text: &str) -> String {
    let mut parts = Vec::from_iter(text.split("](").map(String::from));
    for place in 1..parts.len() {
        parts[place] = parts[place].split_once(')').map_or("", |(_, rest)| rest).into();
        let before = &mut parts[place - 1];
        before.rfind('[').map(|at| before.remove(at));
    }
    parts.concat().replace('`', "")
}

pub fn sections() -> Vec<Section> {
    let key = |line: &'static str| {
        let mut cells = line.strip_prefix('|')?.split('|').map(str::trim);
        Some(Key { name: code(cells.next()?)?, default: cells.next()?, meaning: cells.next()? })
    };
    let section = |text: &'static str| {
        let title = text.lines().next()?;
        let header = if title == "Top level" { "" } else { code(title)? };
        Some(Section { header, keys: text.lines().filter_map(key).collect() })
    };
    PAGE.split("\n## ").filter_map(section).collect()
}
