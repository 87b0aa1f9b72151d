//! A configuration as TOML, without the keys that are at their defaults.

use anyhow::Result;
use toml::{Table, Value};

use crate::config::{Config, Listen, Location, Source, TcpKey};

/// These have no default.
const REQUIRED: [&str; 3] = ["from", "transport", "address"];

pub fn toml(config: &Config) -> Result<String> {
    let defaults = Config {
        sources: vec![Source::new(Location::File("-".into()))],
        listeners: vec![Listen { tcp_key: Some(TcpKey::default()), ..Listen::loopback() }],
        ..Config::default()
    };
    let mut table = Table::try_from(config)?;
    table["log"]["level"] = config.log.level.as_str().to_lowercase().into();
    let mut defaults = Value::try_from(defaults)?;
    defaults["log"]["level"] = Config::default().log.level.as_str().to_lowercase().into();
    prune(&mut table, &defaults);
    Ok(toml::to_string(&table)?)
}

fn prune(table: &mut Table, defaults: &Value) {
    table.retain(|key, value| match (value, defaults.get(key)) {
        (Value::Table(inner), Some(default)) => {
            prune(inner, default);
            !inner.is_empty()
        }
        (Value::Array(items), Some(Value::Array(default))) if !default.is_empty() => {
            items
                .iter_mut()
                .filter_map(Value::as_table_mut)
                .for_each(|item| prune(item, &default[0]));
            true
        }
        (value, default) => REQUIRED.contains(&key) || Some(&*value) != default,
    });
}
