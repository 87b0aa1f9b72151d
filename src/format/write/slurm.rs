//! A SLURM file (RFC 8416) that asserts every record. It is version 2 only if there are ASPAs.

use std::io::{self, Write};

use base64::prelude::*;
use serde_json::{Value, json};

use crate::payload::{Asn, Dataset, Entry, Table};

pub fn slurm(out: &mut impl Write, data: &Dataset) -> io::Result<()> {
    let united =
        Table::new(vec![], vec![], data.aspas.iter().map(|entry| entry.record.clone()).collect());
    let (version, aspa_filters) =
        if united.is_empty() { (1, "") } else { (2, r#", "aspaFilters": []"#) };
    writeln!(out, "{{\n\"slurmVersion\": {version},")?;
    writeln!(
        out,
        r#""validationOutputFilters": {{ "prefixFilters": [], "bgpsecFilters": []{aspa_filters} }},"#
    )?;
    writeln!(out, "\"locallyAddedAssertions\": {{")?;
    let vrps = super::distinct(&data.vrps).map(|Entry { record: vrp, .. }| {
        json!({ "asn": vrp.asn(), "prefix": vrp.prefix(), "maxPrefixLength": vrp.max_len() })
    });
    array(out, "prefixAssertions", vrps)?;
    writeln!(out, ",")?;
    let keys = super::distinct(&data.keys).map(|Entry { record: key, .. }| {
        let [ski, spki] =
            [&key.ski.0[..], &key.spki].map(|bytes| BASE64_URL_SAFE_NO_PAD.encode(bytes));
        json!({ "asn": key.asn, "SKI": ski, "routerPublicKey": spki })
    });
    array(out, "bgpsecAssertions", keys)?;
    if version == 2 {
        writeln!(out, ",")?;
        let aspas = united.aspas().iter().map(|aspa| {
            // SLURM forbids a customer among its own providers, where it means nothing.
            let mut providers: Vec<_> =
                aspa.providers().iter().filter(|&&asn| asn != aspa.customer()).collect();
            providers.extend(providers.is_empty().then_some(&Asn::ZERO));
            json!({ "customerAsn": aspa.customer(), "providerAsns": providers })
        });
        array(out, "aspaAssertions", aspas)?;
    }
    writeln!(out, "\n}}\n}}")
}

fn array(out: &mut impl Write, name: &str, entries: impl Iterator<Item = Value>) -> io::Result<()> {
    write!(out, "\"{name}\": [")?;
    for (at, entry) in entries.enumerate() {
        write!(out, "{}\n{entry}", if at == 0 { "" } else { "," })?;
    }
    write!(out, "\n]")
}
