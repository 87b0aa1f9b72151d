//! Keeps docs/configuration.md in step with the code.

use std::collections::BTreeSet;

use toml::{Table, Value};

use super::{Section, code, sections};
use crate::config::Config;

impl Section {
    fn required(&self) -> Table {
        let keys = self.keys.iter().filter(|key| key.default.starts_with("required"));
        keys.map(|key| (key.name.to_owned(), literal(key.example().unwrap()))).collect()
    }
}

fn literal(value: &str) -> Value {
    value.parse().unwrap_or_else(|error| panic!("{value}: {error}"))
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
    assert!(sections.iter().any(|section| section.header.is_empty()), "no top level");
    for section in &sections {
        // serde answers an unknown key with the known ones, in backticks.
        let error = parse(section, "no-such-key", Some(true.into())).unwrap_err();
        let known: BTreeSet<_> = error.message().split('`').skip(3).step_by(2).collect();
        let mut listed: BTreeSet<_> = section.keys.iter().map(|key| key.name).collect();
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
        for &super::Key { name: key, default, .. } in &section.keys {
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
            let is_right = match code(default.split("; for example ").next().unwrap()).map(literal)
            {
                Some(value) => parse(&section, key, Some(value)) == Ok(without),
                None => actual.is_null() || actual == "",
            };
            assert!(is_right, "{place} defaults to {actual}, not {default}");
        }
    }
}

#[test]
fn every_key_has_an_example_that_it_takes() {
    for section in sections() {
        for key in &section.keys {
            let example = key.example().unwrap_or_else(|| panic!("{} has no example", key.name));
            parse(&section, key.name, Some(literal(example))).expect(key.name);
        }
    }
}
