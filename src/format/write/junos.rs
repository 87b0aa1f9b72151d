//! Route filter lists by origin, for Junos, whose prefix lists have no max length.

use std::io::{self, Write};

use super::origins::by_origin;
use crate::payload::{Asn, Dataset};

pub fn junos(out: &mut impl Write, data: &Dataset, wanted: &[Asn]) -> io::Result<()> {
    writeln!(out, "policy-options {{")?;
    for (asn, families) in by_origin(data, wanted) {
        for (vrps, (family, everything)) in
            families.iter().zip([("v4", "0.0.0.0/0"), ("v6", "::/0")])
        {
            writeln!(out, "    replace:\n    route-filter-list {asn}-{family} {{")?;
            if vrps.is_empty() {
                writeln!(out, "        {everything} orlonger reject;")?;
            }
            for vrp in vrps {
                if vrp.max_len() > vrp.prefix_len() {
                    writeln!(out, "        {} upto /{};", vrp.prefix(), vrp.max_len())?;
                } else {
                    writeln!(out, "        {} exact;", vrp.prefix())?;
                }
            }
            writeln!(out, "    }}")?;
        }
    }
    writeln!(out, "}}")
}
