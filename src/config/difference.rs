//! What a reload changes, for the operator.

use std::collections::BTreeMap;

use itertools::Itertools;
use serde_json::{Map, Value};

use super::Config;

/// Their values may hold a secret, or are long.
const UNSHOWN: [&str; 5] = ["password", "tcp-key", "keys", "from", "slurm"];

/// Each table by the words that name it.
fn tables(config: &Config) -> BTreeMap<String, Map<String, Value>> {
    let mut tables = BTreeMap::<String, Map<String, Value>>::new();
    let Ok(Value::Object(all)) = serde_json::to_value(config) else { return tables };
    for (key, value) in all {
        match (key.as_str(), value) {
            ("source" | "view" | "router" | "listen", Value::Array(items)) => {
                for item in items.iter().filter_map(Value::as_object) {
                    let word =
                        |name: &str| item.get(name).and_then(Value::as_str).unwrap_or_default();
                    let mut title = match key.as_str() {
                        "listen" => format!(
                            "listener {}://{} {}",
                            word("transport"),
                            word("address"),
                            word("device")
                        )
                        .trim_end()
                        .into(),
                        _ => format!("{key} {}", word("name")),
                    };
                    while tables.contains_key(&title) {
                        title += "'";
                    }
                    tables.insert(title, item.clone());
                }
            }
            (_, Value::Object(table)) => _ = tables.insert(format!("[{key}]"), table),
            (_, value) => _ = tables.entry("the top level".into()).or_default().insert(key, value),
        }
    }
    tables
}

impl Config {
    /// A line for each table that comes or goes, and for each key that changes.
    pub fn differences(&self, new: &Config) -> Vec<String> {
        let [old, new] = [self, new].map(tables);
        let mut lines = Vec::new();
        for title in old.keys().merge(new.keys()).dedup() {
            let (old, new) = match (old.get(title), new.get(title)) {
                (Some(old), Some(new)) => (old, new),
                (old, _) => {
                    lines.push(format!(
                        "{title}: {}",
                        if old.is_some() { "removed" } else { "added" }
                    ));
                    continue;
                }
            };
            for key in
                old.keys().chain(new.keys()).unique().filter(|key| old.get(*key) != new.get(*key))
            {
                let [old, new] = [old, new].map(|table| {
                    table
                        .get(key)
                        .filter(|value| !value.is_null())
                        .map_or("unset".into(), Value::to_string)
                });
                lines.push(match UNSHOWN.contains(&key.as_str()) {
                    true => format!("{title}: {key} changes"),
                    false => format!("{title}: {key} changes from {old:.200} to {new:.200}"),
                });
            }
        }
        lines
    }
}
