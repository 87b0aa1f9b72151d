//! Route objects (RFC 2622, RFC 4012), with the `max-length` that IRRd gives those it makes from
//! ROAs.

use std::io::{self, Write};

use crate::payload::{Dataset, Entry};

pub fn rpsl(out: &mut impl Write, data: &Dataset) -> io::Result<()> {
    let anchors: Vec<_> =
        super::plain_anchors(data, "-").iter().map(|name| name.to_uppercase()).collect();
    for Entry { record: vrp, anchor, .. } in &data.vrps {
        writeln!(
            out,
            "{} {}",
            if vrp.is_ipv6() { "route6:    " } else { "route:     " },
            vrp.prefix()
        )?;
        writeln!(out, "origin:     {}\nmax-length: {}", vrp.asn(), vrp.max_len())?;
        writeln!(
            out,
            "source:     {}\n",
            anchors.get(usize::from(anchor.0)).map_or("RPKI", String::as_str)
        )?;
    }
    Ok(())
}
