//! A `roa-set` for OpenBGPD. An `aspa-set` would make version 7.7 refuse the whole file.

use std::io::{self, Write};

use crate::payload::{Dataset, Entry, Timestamp};

pub fn openbgpd(out: &mut impl Write, data: &Dataset) -> io::Result<()> {
    // A record that is still here after its time was kept on purpose, and bgpd would drop it.
    let now = Timestamp::now();
    let until = |time: Timestamp| {
        if now < time && time < Timestamp::NEVER {
            format!(" expires {}", time.0)
        } else {
            String::new()
        }
    };
    writeln!(out, "roa-set {{")?;
    for Entry { record: vrp, expires, .. } in super::distinct(&data.vrps) {
        let (prefix, max_len, asn) = (vrp.prefix(), vrp.max_len(), vrp.asn().0);
        writeln!(out, "\t{prefix} maxlen {max_len} source-as {asn}{}", until(*expires))?;
    }
    writeln!(out, "}}")
}
