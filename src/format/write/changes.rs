//! The difference between two tables, for people or for scripts.

use std::fmt::Display;
use std::io::{self, Write};

use base64::prelude::*;
use serde_json::{Map, Value, json};

use crate::payload::{Aspa, Diff, Table};

/// A removed ASPA shows no providers if `is_blind`: an RTR withdrawal names only the customer.
#[derive(Clone, Copy)]
pub struct Changes<'a> {
    pub diff: &'a Diff,
    pub is_blind: bool,
}

impl Changes<'_> {
    /// A line per record, in the table's order, so that a change and what it replaces stand
    /// together.
    pub fn text(self, out: &mut impl Write) -> io::Result<()> {
        let Diff { added, removed } = self.diff;
        lines(out, removed.vrps(), added.vrps(), |vrp| vrp.addr())?;
        lines(out, removed.keys(), added.keys(), |key| key.ski)?;
        if self.is_blind {
            removed
                .aspas()
                .iter()
                .try_for_each(|aspa| writeln!(out, "- aspa {}", aspa.customer()))?;
        }
        lines(out, if self.is_blind { &[] } else { removed.aspas() }, added.aspas(), Aspa::customer)
    }

    /// One object on one line, which starts with `members`.
    pub fn json(self, out: &mut impl Write, members: Map<String, Value>) -> io::Result<()> {
        write!(out, "{{")?;
        members.iter().try_for_each(|(name, value)| write!(out, "{}:{value},", json!(name)))?;
        side(out, "removed", &self.diff.removed, self.is_blind)?;
        write!(out, ",")?;
        side(out, "added", &self.diff.added, false)?;
        writeln!(out, "}}")
    }
}

fn lines<T: Display, K: Ord>(
    out: &mut impl Write,
    removed: &[T],
    added: &[T],
    place: impl Fn(&T) -> K,
) -> io::Result<()> {
    let mut added = added.iter().peekable();
    for old in removed {
        while let Some(new) = added.next_if(|new| place(new) < place(old)) {
            writeln!(out, "+ {new}")?;
        }
        writeln!(out, "- {old}")?;
    }
    added.try_for_each(|new| writeln!(out, "+ {new}"))
}

fn side(out: &mut impl Write, name: &str, table: &Table, is_blind: bool) -> io::Result<()> {
    write!(out, r#""{name}":{{"roas":["#)?;
    for (at, vrp) in table.vrps().iter().enumerate() {
        let (comma, asn) = (if at == 0 { "" } else { "," }, vrp.asn().0);
        write!(
            out,
            r#"{comma}{{"asn":{asn},"prefix":"{}","maxLength":{}}}"#,
            vrp.prefix(),
            vrp.max_len()
        )?;
    }
    let keys = table.keys().iter().map(|key| {
        json!({ "asn": key.asn, "ski": key.ski.to_string(), "pubkey": BASE64_STANDARD.encode(key.spki) })
    });
    let aspas = table.aspas().iter().map(|aspa| {
        json!({ "customer_asid": aspa.customer(), "providers": (!is_blind).then(|| aspa.providers()) })
    });
    write!(
        out,
        r#"],"bgpsec_keys":{},"aspas":{}}}"#,
        Value::from_iter(keys),
        Value::from_iter(aspas)
    )
}
