//! CSV with rpki-client's columns.

use std::io::{self, Write};

use crate::payload::{Dataset, Entry, Timestamp};

pub fn csv(out: &mut impl Write, data: &Dataset) -> io::Result<()> {
    // Quotes would not keep a spreadsheet from running a formula.
    let anchors = super::plain_anchors(data, " ._-");
    writeln!(out, "ASN,IP Prefix,Max Length,Trust Anchor,Expires")?;
    for Entry { record: vrp, anchor, expires } in &data.vrps {
        let anchor = anchors.get(usize::from(anchor.0)).map_or("N/A", String::as_str);
        write!(out, "{},{},{},{anchor},", vrp.asn(), vrp.prefix(), vrp.max_len())?;
        if *expires == Timestamp::NEVER { writeln!(out)? } else { writeln!(out, "{}", expires.0)? }
    }
    Ok(())
}
