//! Prefix lists by origin, for Cisco IOS and for FRR.

use std::io::{self, Write};

use super::origins::by_origin;
use crate::payload::{Asn, Dataset};

pub fn ios(out: &mut impl Write, data: &Dataset, wanted: &[Asn]) -> io::Result<()> {
    for (asn, families) in by_origin(data, wanted) {
        for (vrps, (family, everything)) in
            families.iter().zip([("ip", "0.0.0.0/0 le 32"), ("ipv6", "::/0 le 128")])
        {
            writeln!(out, "no {family} prefix-list {asn}")?;
            // IOS lets everything through a list that does not exist.
            if vrps.is_empty() {
                writeln!(out, "{family} prefix-list {asn} deny {everything}")?;
            }
            for vrp in vrps {
                write!(out, "{family} prefix-list {asn} permit {}", vrp.prefix())?;
                // IOS refuses an `le` that is not above the prefix length.
                if vrp.max_len() > vrp.prefix_len() {
                    writeln!(out, " le {}", vrp.max_len())?
                } else {
                    writeln!(out)?
                }
            }
        }
    }
    Ok(())
}
