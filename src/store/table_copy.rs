//! A view's table as the daemon hands it to a command: a line of JSON, and then PDUs. It is never
//! stored.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::pdus;
use crate::payload::{Table, Timestamp};
use crate::rtr::Serial;
use crate::slurm::Strictness;
use crate::view::Texts;
use crate::view::overrides::Overrides;

/// Some records, and the rules that make a table of them.
#[derive(Serialize, Deserialize)]
pub struct TableCopy {
    pub serial: Serial,
    pub time: Timestamp,
    /// The view's SLURM files, by location. A past table has none left to apply.
    pub slurm: Vec<(String, Texts)>,
    pub strictness: Strictness,
    pub overrides: Overrides,
    #[serde(skip)]
    pub records: Table,
}

impl TableCopy {
    /// As a daemon without rules would give it.
    pub fn of(records: Table) -> TableCopy {
        let (slurm, strictness, overrides) = Default::default();
        TableCopy {
            serial: Serial(0),
            time: Timestamp::now(),
            slurm,
            strictness,
            overrides,
            records,
        }
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        Ok([serde_json::to_vec(self)?, vec![b'\n'], pdus::write_announcements(&self.records)]
            .concat())
    }

    pub fn decode(bytes: &[u8]) -> Result<TableCopy> {
        let (head, rest) = bytes.split_at(memchr::memchr(b'\n', bytes).context("it is cut")?);
        Ok(TableCopy {
            records: pdus::read_announcements(&rest[1..])?,
            ..serde_json::from_slice(head)?
        })
    }
}
