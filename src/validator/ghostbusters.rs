//! Ghostbusters records (RFC 6493). They give routers nothing, but a bad one is reported like any
//! object.

use anyhow::{Result, ensure};
use bcder::{ConstOid, Oid};

pub const CONTENT_TYPE: ConstOid = Oid(&[42, 134, 72, 134, 247, 13, 1, 9, 16, 1, 35]);
const CONTACTS: [&str; 3] = ["ADR", "TEL", "EMAIL"];

/// Section 5.
pub fn check_card(content: &[u8]) -> Result<()> {
    let card = String::from_utf8_lossy(content).to_ascii_uppercase();
    let lines: Vec<_> =
        card.lines().filter(|line| !line.is_empty() && !line.starts_with([' ', '\t'])).collect();
    let ["BEGIN:VCARD", "VERSION:4.0", properties @ .., "END:VCARD"] = &lines[..] else {
        anyhow::bail!("its content is not a vCard of version 4.0")
    };
    let names: Vec<_> =
        properties.iter().filter_map(|line| line.split([':', ';']).next()).collect();
    ensure!(
        names.iter().all(|name| ["FN", "ORG"].contains(name) || CONTACTS.contains(name)),
        "its vCard has a property that is not allowed"
    );
    ensure!(names.contains(&"FN"), "its vCard has no name");
    ensure!(
        names.iter().any(|name| CONTACTS.contains(name)),
        "its vCard has no address, telephone or email"
    );
    Ok(())
}
