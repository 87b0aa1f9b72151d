//! Saying what is wrong with a file in the operator's words, and not in the parser's. No value is
//! quoted here, since it may be a secret.

use itertools::Itertools;

use super::reference::{self, Section};

/// What serde expects, by the start of its words.
const KINDS: [(&str, &str); 10] = [
    ("a sequence", "a list in brackets"),
    ("a boolean", "true or false, without quotes"),
    ("u8", "a small whole number, without quotes"),
    ("u", "a whole number, without quotes"),
    ("struct", "a table in braces"),
    ("a map", "a table in braces"),
    ("a string", "text in quotes"),
    ("path string", "a path in quotes"),
    ("string or table", "a word in quotes"),
    ("log level", "a word in quotes"),
];

/// Of the inline tables.
const MEMBERS: [&str; 8] =
    ["user", "hash", "file", "text", "hex", "send-id", "recv-id", "algorithm"];

/// Where in a file something is wrong.
struct Place<'a> {
    line: &'a str,
    /// That of the table, without brackets.
    table: &'a str,
    key: &'a str,
    sections: Vec<Section>,
}

/// What follows the file's name in the message.
pub fn explain(error: &toml::de::Error, text: &str) -> String {
    let start = error.span().map_or(0, |span| span.start);
    let number = text.get(..start).unwrap_or(text).matches('\n').count() + 1;
    let lines = Vec::from_iter(text.split('\n').take(number).map(str::trim));
    let is_word = |word: &&str| {
        word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let table = lines
        .iter()
        .rev()
        .find_map(|line| line.strip_prefix('[')?.trim_start_matches('[').split([']', '.']).next());
    let sections = reference::sections();
    // Another word may be part of a secret.
    let is_key = |word: &&str| {
        sections
            .iter()
            .any(|own| own.name() == *word || own.keys.iter().any(|key| key.name == *word))
    };
    let line = lines[lines.len() - 1];
    let key =
        lines.iter().rev().find_map(|line| Some(line.split_once('=')?.0.trim()).filter(is_word));
    let before = text.get(..start).and_then(|before| before.trim_end().strip_suffix('='));
    let member = before.and_then(|before| before.trim_end().rsplit([' ', '{', ',', '.']).next());
    let key = member
        .filter(|member| MEMBERS.contains(member) && line.contains('{'))
        .or(key.filter(is_key));
    let place = Place {
        line,
        table: table.unwrap_or_default().trim(),
        key: key.unwrap_or("this key"),
        sections,
    };
    let message = error.message().trim_end();
    let cause = if text.parse::<toml::Table>().is_err() {
        place.bad_syntax(message)
    } else {
        place.bad_value(message)
    };
    format!(", line {number}: {cause}")
}

impl Place<'_> {
    fn section(&self) -> Option<&Section> {
        self.sections.iter().find(|section| section.name() == self.table)
    }

    fn example(&self, name: &str) -> String {
        let key =
            self.section().and_then(|section| section.keys.iter().find(|key| key.name == name));
        key.and_then(|key| key.example())
            .map_or(String::new(), |value| format!("; for example, {name} = {value}"))
    }

    fn bad_syntax(&self, message: &str) -> String {
        let Place { line, table, key, .. } = self;
        let header = self.section().map_or("[[source]]", |section| section.header);
        match (message.starts_with("duplicate"), line.starts_with('[')) {
            (true, true) if header.starts_with("[[") => format!("write each of these tables as {header}, with two brackets"),
            (true, true) => format!("there is a table [{table}] already; put its keys together"),
            (true, false) => format!("{key} is set twice in this table; remove one"),
            (false, true) => format!("a table starts with its name alone on a line, such as {header}"),
            _ if !line.contains('=') && !line.starts_with(['"', '\'']) && !line.is_empty() => {
                "a line holds a key, = and a value, such as name = \"edge\"; or a bracket above it is not closed".into()
            }
            _ => {
                let example = self.example(key);
                let value = example.split(" = ").nth(1).unwrap_or_default();
                let advice = match value.chars().next() {
                    Some('t' | 'f') => "write true or false, in small letters",
                    Some('0'..='9') => "write a whole number, in digits",
                    _ => "text needs quotes at both ends, and a list brackets and commas",
                };
                format!("{key}: {advice}{example}")
            }
        }
    }

    fn bad_value(&self, message: &str) -> String {
        // serde quotes a name and then the known ones in backticks.
        let quoted = Vec::from_iter(message.split('`').skip(1).step_by(2));
        let key = self.key;
        let example = self.example(key);
        match quoted[..] {
            [unknown, ref known @ ..] if message.starts_with("unknown field") => {
                self.unknown_key(unknown, known)
            }
            [_, ref known @ ..] if message.starts_with("unknown variant") => {
                format!(
                    "{key} takes one of {}",
                    known
                        .iter()
                        .filter(|word| **word != "TRACE")
                        .map(|word| format!("{:?}", word.to_lowercase()))
                        .join(", ")
                )
            }
            [lacking] if message.starts_with("missing field") => {
                format!("this table needs {lacking}{}", self.example(lacking))
            }
            _ if !["invalid ", "wanted ", "expected "]
                .iter()
                .any(|start| message.starts_with(start)) =>
            {
                message.into()
            }
            _ => match self
                .section()
                .filter(|_| self.line.starts_with('['))
                .or(self.sections.iter().find(|own| own.name() == key && self.table.is_empty()))
            {
                Some(Section { header, .. }) => {
                    format!("write this table as {header}, with its keys on the lines below")
                }
                None => {
                    let expected = message.rsplit("expected ").next().unwrap_or_default();
                    let kind = KINDS
                        .iter()
                        .find(|(own, _)| expected.starts_with(own))
                        .map(|(_, kind)| *kind);
                    let own_words = expected.contains("quotes").then_some(expected);
                    format!(
                        "{key} takes {}{example}",
                        own_words.or(kind).unwrap_or("a word in quotes")
                    )
                }
            },
        }
    }

    fn unknown_key(&self, unknown: &str, known: &[&str]) -> String {
        let likeness = |known: &str| strsim::jaro_winkler(unknown, known);
        let nearest =
            known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or(&"");
        let mut homes = self
            .sections
            .iter()
            .filter(|section| section.keys.iter().any(|key| key.name == unknown));
        match homes.next() {
            Some(Section { header: "", .. }) => {
                format!("unknown key `{unknown}` in this table; it belongs before the first table")
            }
            Some(Section { header, .. }) if likeness(nearest) < 0.9 => {
                format!("unknown key `{unknown}` here; it belongs under {header}")
            }
            _ => format!("unknown key `{unknown}`; the nearest known key is `{nearest}`"),
        }
    }
}
