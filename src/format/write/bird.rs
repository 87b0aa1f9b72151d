//! Static ROA tables for BIRD 2, under the names that rpki-client gives them.

use std::io::{self, Write};

use crate::payload::Dataset;

pub fn bird(out: &mut impl Write, data: &Dataset) -> io::Result<()> {
    for (family, is_ipv6) in [(4, false), (6, true)] {
        writeln!(out, "roa{family} table ROAS{family};")?;
        writeln!(out, "protocol static {{\n\troa{family} {{ table ROAS{family}; }};")?;
        let vrps = super::distinct(&data.vrps).map(|entry| entry.record);
        for vrp in vrps.filter(|vrp| vrp.is_ipv6() == is_ipv6) {
            writeln!(out, "\troute {} max {} as {};", vrp.prefix(), vrp.max_len(), vrp.asn().0)?;
        }
        writeln!(out, "}}")?;
    }
    Ok(())
}
