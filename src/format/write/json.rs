//! JSON as rpki-client spells it, which StayRTR, RTRTR and vrpd all read.

use std::collections::BTreeMap;
use std::io::{self, Write};

use base64::prelude::*;
use serde_json::{Map, Value, json};

use crate::payload::{Aspa, Dataset, Entry, Timestamp};

/// `metadata` is written after the counts and the time that the data itself gives.
pub fn json(out: &mut impl Write, data: &Dataset, metadata: Map<String, Value>) -> io::Result<()> {
    let counts = data.counts();
    let mut all = Map::new();
    all.extend(data.generated.map(|built| ("buildtime".into(), json!(built.to_string()))));
    let figures = [
        ("vrps", counts.vrps),
        ("uniquevrps", counts.vrps),
        ("bgpsec_pubkeys", counts.router_keys),
        ("vaps", counts.aspas),
    ];
    all.extend(
        figures.map(|(name, count)| (name.into(), json!(count))).into_iter().chain(metadata),
    );
    write!(out, "{{\n\"metadata\": {}", Value::Object(all))?;
    let anchors: Vec<_> = data.anchors.iter().map(|name| json!(name).to_string()).collect();
    list(out, "roas", &data.vrps, &anchors, |out, vrp| {
        write!(
            out,
            r#""asn": {}, "prefix": "{}", "maxLength": {}"#,
            vrp.asn().0,
            vrp.prefix(),
            vrp.max_len()
        )
    })?;
    list(out, "bgpsec_keys", &data.keys, &anchors, |out, key| {
        let spki = BASE64_STANDARD.encode(key.spki);
        write!(out, r#""asn": {}, "ski": "{}", "pubkey": "{spki}""#, key.asn.0, key.ski)
    })?;
    list(out, "aspas", &united(&data.aspas), &anchors, |out, aspa| {
        write!(
            out,
            r#""customer_asid": {}, "providers": {}"#,
            aspa.customer().0,
            json!(aspa.providers())
        )
    })?;
    writeln!(out, "\n}}")
}

/// One for each customer, since a reader may keep only the last. It ends when its first provider
/// does.
fn united(entries: &[Entry<Aspa>]) -> Vec<Entry<Aspa>> {
    let unite = |group: &[Entry<Aspa>]| {
        let mut ends = BTreeMap::new();
        for entry in group {
            for &provider in entry.record.providers() {
                let end = ends.entry(provider).or_insert(entry.expires);
                *end = entry.expires.max(*end);
            }
        }
        let record = Aspa::new(group[0].record.customer(), ends.keys().copied().collect()).ok()?;
        let expires = record.providers().iter().map(|provider| ends[provider]).min()?;
        Some(Entry { record, anchor: group[0].anchor, expires })
    };
    entries.chunk_by(|a, b| a.record.customer() == b.record.customer()).filter_map(unite).collect()
}

fn list<W: Write, T>(
    out: &mut W,
    name: &str,
    entries: &[Entry<T>],
    anchors: &[String],
    members: impl Fn(&mut W, &T) -> io::Result<()>,
) -> io::Result<()> {
    write!(out, ",\n\"{name}\": [")?;
    for (at, entry) in entries.iter().enumerate() {
        out.write_all(if at == 0 { b"\n{ " } else { b",\n{ " })?;
        members(out, &entry.record)?;
        if let Some(anchor) = anchors.get(usize::from(entry.anchor.0)) {
            write!(out, r#", "ta": {anchor}"#)?;
        }
        if entry.expires != Timestamp::NEVER {
            write!(out, r#", "expires": {}"#, entry.expires.0)?;
        }
        out.write_all(b" }")?;
    }
    out.write_all(b"\n]")
}
