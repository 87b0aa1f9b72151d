//! The members of one JSON entry, in any shape that a writer gives them.

use std::fmt;

use anyhow::{Context, Result, bail, ensure};
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::collector::quote;
use super::fields::{Field, Fields, date, fold, parsed, time};
use crate::payload::Timestamp;

/// An object's members in their order. A map would hide a repeated one.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = map.next_entry::<String, _>()? {
            self.0.push((name, value));
        }
        Ok(self)
    }
}

impl<'a> Members<'a> {
    fn of(value: &'a RawValue) -> Result<Self> {
        let members = value.deserialize_map(Members(Vec::new())).ok();
        members.with_context(|| format!("{} is not an object", quote(value.get())))
    }

    /// Null counts as absent.
    fn get(&self, name: &str) -> Result<Option<&'a RawValue>> {
        let mut values =
            self.0.iter().filter(|(known, _)| fold(known) == name).map(|(_, value)| *value);
        let first = values.next();
        ensure!(values.next().is_none(), "more than one {name}");
        Ok(first.filter(|value| value.get() != "null"))
    }
}

/// The text of a string or a number.
fn scalar(value: &RawValue) -> Result<String> {
    match value.get().as_bytes() {
        [b'"', ..] => Ok(serde_json::from_str(value.get())?),
        [b'-' | b'0'..=b'9', ..] => Ok(value.get().to_owned()),
        _ => bail!("{} is neither a string nor a number", quote(value.get())),
    }
}

fn items(value: &RawValue) -> Option<Vec<&RawValue>> {
    value.get().starts_with('[').then(|| serde_json::from_str(value.get()).ok())?
}

pub fn entry(value: &RawValue) -> Result<Fields<'static>> {
    let (members, mut fields) = (Members::of(value)?, Fields::default());
    let mut seen = Vec::new();
    for (name, value) in &members.0 {
        let Some(field) = Field::named(name) else {
            if value.get() != "null" {
                let has_max = value.get().starts_with('{')
                    && value.get().to_ascii_lowercase().contains("\"max");
                let name = if has_max { format!("{name}.max") } else { name.clone() };
                fields.unknown.push((name, scalar(value).unwrap_or_default()));
            }
            continue;
        };
        ensure!(!seen.contains(&field), "more than one {}", field.label());
        seen.push(field);
        push(&mut fields, field, value).context(field.label())?;
    }
    if let Some(sources) = members.get("source")?.and_then(items) {
        fields.sources =
            sources.into_iter().map(source).collect::<Result<_>>().context("source")?;
    }
    Ok(fields)
}

/// A member of FORT's map from customer to providers.
pub fn aspa(customer: String, providers: &RawValue) -> Result<Fields<'static>> {
    let mut fields = Fields::default();
    fields.push(Field::Asn, customer);
    push(&mut fields, Field::Providers, providers)?;
    Ok(fields)
}

fn push(fields: &mut Fields, field: Field, value: &RawValue) -> Result<()> {
    match (field, items(value)) {
        _ if value.get() == "null" => {}
        (Field::Asn | Field::Providers, Some(items)) => {
            for item in items {
                fields.push(field, scalar(item)?);
            }
        }
        (Field::Providers, None) => bail!("not a list"),
        // rpki-prover wraps its keys.
        (Field::Key, _) if value.get().starts_with('{') => {
            fields.push(field, scalar(Members::of(value)?.get("unspki")?.context("no unSPKI")?)?);
        }
        _ => fields.push(field, scalar(value)?),
    }
    Ok(())
}

/// An object lasts no longer than the chain of certificates above it. A local exception has no end.
fn source(value: &RawValue) -> Result<(String, Timestamp)> {
    let members = Members::of(value)?;
    let mut end = Timestamp::NEVER;
    for name in ["validity", "chainvalidity"] {
        let Some(validity) = members.get(name)? else { continue };
        if let Some(not_after) = Members::of(validity)?.get("notafter")? {
            end = end.min(parsed(Field::NotAfter, &scalar(not_after)?, date)?);
        }
    }
    Ok((members.get("tal")?.map(scalar).transpose()?.unwrap_or_default(), end))
}

/// When the metadata says the export was made.
pub fn generated(metadata: &RawValue) -> Result<Option<Timestamp>> {
    if metadata.get() == "null" {
        return Ok(None);
    }
    let members = Members::of(metadata)?;
    for name in ["generated", "generatedtime", "buildtime"] {
        let text = members.get(name)?.map(scalar).transpose().context(name)?;
        if let Some(text) = text.filter(|text| !text.is_empty()) {
            return time(text.trim()).map(Some).with_context(|| format!("{name} {}", quote(&text)));
        }
    }
    Ok(None)
}
