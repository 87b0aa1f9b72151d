//! Keeps docs/configuration.md in step with the code.
//!
//! Each table has a heading, and each key a row. A row's default is a TOML value in backticks, or
//! "required, such as" and such a value, or prose for a key that is unset unless given.

use std::collections::BTreeSet;

use toml::{Table, Value};

use super::Config;

const PAGE: &str = include_str!("../../docs/configuration.md");

struct Section {
    /// As in the file, such as `[[source]]`; empty for the top level.
    header: &'static str,
    /// Keys and their defaults.
    rows: Vec<(&'static str, &'static str)>,
}

impl Section {
    fn name(&self) -> &'static str {
        self.header.trim_matches(['[', ']'])
    }

    fn required(&self) -> Table {
        let example = |default: &str| literal(default.strip_prefix("required, such as ")?);
        self.rows
            .iter()
            .filter_map(|&(key, default)| Some((key.to_owned(), example(default)?)))
            .collect()
    }
}

fn code(text: &str) -> Option<&str> {
    text.strip_prefix('`')?.strip_suffix('`').filter(|inner| !inner.contains('`'))
}

fn literal(text: &str) -> Option<Value> {
    code(text).map(|value| value.parse().unwrap_or_else(|error| panic!("{value}: {error}")))
}

fn sections() -> Vec<Section> {
    let row = |line: &'static str| {
        let mut cells = line.strip_prefix('|')?.split('|').map(str::trim);
        Some((code(cells.next()?)?, cells.next()?))
    };
    let section = |text: &'static str| {
        let title = text.lines().next()?;
        let header = if title == "Top level" { "" } else { code(title)? };
        Some(Section { header, rows: text.lines().filter_map(row).collect() })
    };
    let sections: Vec<_> = PAGE.split("\n## ").filter_map(section).collect();
    assert!(sections.iter().any(|section| section.header.is_empty()), "no top level");
    sections
}

/// Parses one table with its required keys, and with `key` set to `value` or left out.
fn parse(section: &Section, key: &str, value: Option<Value>) -> Result<Config, toml::de::Error> {
    let mut table = section.required();
    table.remove(key);
    table.extend(value.map(|value| (key.to_owned(), value)));
    let inline = table.iter().map(|(key, value)| format!("{key} = {value}\n"));
    toml::from_str(&format!("{}\n{}", section.header, inline.collect::<String>()))
}

#[test]
fn the_keys_are_those_of_the_code() {
    let sections = sections();
    for section in &sections {
        // serde answers an unknown key with the known ones, in backticks.
        let error = parse(section, "no-such-key", Some(true.into())).unwrap_err();
        let known: BTreeSet<_> = error.message().split('`').skip(3).step_by(2).collect();
        let mut listed: BTreeSet<_> = section.rows.iter().map(|&(key, _)| key).collect();
        if section.header.is_empty() {
            listed.extend(sections.iter().map(Section::name).filter(|name| !name.is_empty()));
        }
        let (lacking, extra) = (&known - &listed, &listed - &known);
        assert!(
            known == listed,
            "{}: the page lacks {lacking:?}, the code {extra:?}",
            section.header
        );
    }
}

#[test]
fn the_defaults_are_those_of_the_code() {
    for section in sections() {
        for &(key, default) in &section.rows {
            let (place, without) =
                (format!("{} {key}", section.header), parse(&section, key, None));
            if section.required().contains_key(key) {
                assert!(without.is_err(), "{place} is not required");
                continue;
            }
            let without = without.unwrap_or_else(|error| panic!("{place}: {error}"));
            let all = serde_json::to_value(&without).unwrap();
            let table = all.get(section.name()).unwrap_or(&all);
            let actual = &table.get(0).unwrap_or(table)[key];
            let is_right = match literal(default) {
                Some(value) => parse(&section, key, Some(value)) == Ok(without),
                None => actual.is_null() || actual == "",
            };
            assert!(is_right, "{place} defaults to {actual}, not {default}");
        }
    }
}
