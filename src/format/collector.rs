//! Gathers the records of an input, and judges how many bad entries are too many.

use std::fmt::Display;

use anyhow::{Result, bail, ensure};

use crate::payload::{Dataset, Entry, Invalid, Record, Timestamp};

const MAX_BAD_PERCENT: usize = 10;
/// So many end the reading at once, whatever their share.
const MAX_BAD: usize = 1_000_000;
const MAX_QUOTE_CHARS: usize = 60;

/// It costs the whole input: the other entries are likely to be read wrongly too.
#[derive(Debug, thiserror::Error)]
#[error("it has no max length, and {0} may be one; if so, name it maxLength")]
pub struct DoubtfulMaxLength(pub String);

pub struct Collector {
    pub data: Dataset,
    max_records: usize,
    records: usize,
    entries: usize,
    bad: usize,
    first_bad: Option<String>,
}

impl Collector {
    pub fn new(max_records: usize) -> Self {
        Collector {
            data: Dataset::default(),
            max_records,
            records: 0,
            entries: 0,
            bad: 0,
            first_bad: None,
        }
    }

    #[inline]
    pub fn add(&mut self, record: Record, anchor: &str, expires: Timestamp) -> Result<()> {
        // No real name is this long, and a name is kept for good.
        let anchor =
            self.data.anchor(if anchor == "N/A" || anchor.len() > 256 { "" } else { anchor });
        self.count(if let Record::Aspa(aspa) = &record { aspa.providers().len() } else { 1 })?;
        match record {
            Record::Vrp(record) => push(&mut self.data.vrps, Entry { record, anchor, expires }),
            Record::Key(record) => push(&mut self.data.keys, Entry { record, anchor, expires }),
            Record::Aspa(record) => push(&mut self.data.aspas, Entry { record, anchor, expires }),
        }
        Ok(())
    }

    pub fn skip(&mut self, place: impl Display, cause: &anyhow::Error) -> Result<()> {
        let describe = || format!("{place}: {cause:#}");
        ensure!(!cause.is::<DoubtfulMaxLength>(), describe());
        self.data.skipped.note(describe);
        // Such a key is sound in the RPKI, so it is no sign of a damaged file.
        if !matches!(cause.downcast_ref(), Some(Invalid::KeyLength(_))) {
            self.bad += 1;
            let first = self.first_bad.get_or_insert_with(describe);
            ensure!(
                self.bad <= MAX_BAD,
                "more than {MAX_BAD} entries are bad; the first is {first}"
            );
        }
        self.count(1)
    }

    #[inline]
    fn count(&mut self, records: usize) -> Result<()> {
        self.entries += 1;
        self.records += records;
        let max = self.max_records;
        ensure!(self.records <= max, "more than {max} records; see [limits] input-records");
        Ok(())
    }

    pub fn finish(self) -> Result<Dataset> {
        let Collector { mut data, entries, bad, first_bad, .. } = self;
        if let Some(first) = first_bad.filter(|_| bad * 100 > entries * MAX_BAD_PERCENT) {
            bail!(
                "{bad} of {entries} entries are bad, more than {MAX_BAD_PERCENT}%; the first is \
                 {first}"
            );
        }
        data.normalise();
        Ok(data)
    }
}

/// Endless repetition packs well, and should cost no memory.
#[inline]
fn push<T: PartialEq>(entries: &mut Vec<Entry<T>>, entry: Entry<T>) {
    if entries.last() != Some(&entry) {
        entries.push(entry);
    }
}

/// Text from the input, fit for a message: short, and with control characters escaped.
pub fn quote(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTE_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
