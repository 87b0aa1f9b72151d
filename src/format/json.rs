//! The JSON that rpki-client writes.

use std::io::Read;

use anyhow::{Context, Result};
use base64::prelude::*;
use serde::Deserialize;

use crate::payload::{Anchor, Asn, Aspa, Dataset, Entry, RouterKey, Ski, Timestamp, Vrp, parse_prefix};

#[derive(Deserialize)]
struct Export<'a> {
    metadata: Option<Metadata<'a>>,
    #[serde(borrow)]
    roas: Vec<Roa<'a>>,
    #[serde(default)]
    bgpsec_keys: Vec<Key<'a>>,
    #[serde(default)]
    aspas: Vec<Providers>,
}

#[derive(Deserialize)]
struct Metadata<'a> {
    buildtime: Option<&'a str>,
}

#[derive(Deserialize)]
struct Roa<'a> {
    asn: Asn,
    prefix: &'a str,
    #[serde(rename = "maxLength")]
    max_len: Option<u8>,
    ta: Option<&'a str>,
    expires: Option<u64>,
}

#[derive(Deserialize)]
struct Key<'a> {
    asn: Asn,
    ski: &'a str,
    pubkey: &'a str,
    expires: Option<u64>,
}

#[derive(Deserialize)]
struct Providers {
    customer_asid: Asn,
    providers: Vec<Asn>,
    expires: Option<u64>,
}

pub fn read(mut input: impl Read) -> Result<Dataset> {
    let mut bytes = Vec::new();
    input.read_to_end(&mut bytes)?;
    let export: Export = serde_json::from_slice(&bytes)?;
    let expiry = |secs: Option<u64>| secs.map_or(Timestamp::NEVER, Timestamp::from_secs);
    let mut data = Dataset::default();
    if let Some(built) = export.metadata.and_then(|metadata| metadata.buildtime) {
        data.generated = Some(humantime::parse_rfc3339(built).context("buildtime")?.into());
    }
    for roa in export.roas {
        let record = parse_prefix(roa.prefix).and_then(|prefix| Vrp::new(prefix, roa.max_len, roa.asn));
        let (record, anchor) =
            (record.context(roa.prefix.to_owned())?, data.anchor(roa.ta.unwrap_or_default()));
        data.vrps.push(Entry { record, anchor, expires: expiry(roa.expires) });
    }
    for key in export.bgpsec_keys {
        let byte = |at| u8::from_str_radix(key.ski.get(at..at + 2)?, 16).ok();
        let ski: Vec<u8> =
            (0..key.ski.len()).step_by(2).map(byte).collect::<Option<_>>().context("bad SKI")?;
        let record = RouterKey::new(key.asn, Ski::try_from(&ski[..])?, &BASE64_STANDARD.decode(key.pubkey)?)?;
        data.keys.push(Entry { record, anchor: Anchor::UNKNOWN, expires: expiry(key.expires) });
    }
    for aspa in export.aspas {
        let record = Aspa::new(aspa.customer_asid, aspa.providers)?;
        data.aspas.push(Entry { record, anchor: Anchor::UNKNOWN, expires: expiry(aspa.expires) });
    }
    data.normalise();
    Ok(data)
}
