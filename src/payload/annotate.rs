//! Giving a table back what its sources knew about its records.

use super::{Anchor, Dataset, Entry, Table, Timestamp};

impl Table {
    /// Each record gets the trust anchor and time of its last-expiring entry in `sources`.
    /// One that is also `asserted`, or that no source has in just this form, never expires.
    pub fn annotate(&self, sources: &[Dataset], asserted: &Table) -> Dataset {
        let mut all = Dataset::default();
        let anchors: Vec<Vec<_>> = sources
            .iter()
            .map(|source| source.anchors.iter().map(|name| all.anchor(name)).collect())
            .collect();
        let sources = || sources.iter().zip(anchors.iter().map(Vec::as_slice));
        all.vrps = entries(
            self.vrps(),
            sources().map(|(data, anchors)| (&data.vrps[..], anchors)),
            asserted.vrps(),
        );
        all.keys = entries(
            self.keys(),
            sources().map(|(data, anchors)| (&data.keys[..], anchors)),
            asserted.keys(),
        );
        all.aspas = entries(
            self.aspas(),
            sources().map(|(data, anchors)| (&data.aspas[..], anchors)),
            asserted.aspas(),
        );
        all
    }
}

fn entries<'a, T: Ord + Clone + 'a>(
    records: &[T],
    sources: impl Iterator<Item = (&'a [Entry<T>], &'a [Anchor])>,
    asserted: &[T],
) -> Vec<Entry<T>> {
    let mut sources: Vec<_> =
        sources.map(|(entries, anchors)| (entries.iter().peekable(), anchors)).collect();
    let annotate = |record: &T| {
        let mut latest = None;
        for (entries, anchors) in &mut sources {
            while let Some(entry) = entries.next_if(|entry| entry.record <= *record) {
                let anchor =
                    anchors.get(usize::from(entry.anchor.0)).copied().unwrap_or(Anchor::UNKNOWN);
                latest = latest.max((entry.record == *record).then_some((entry.expires, anchor)));
            }
        }
        let (expires, anchor) = latest.unwrap_or((Timestamp::NEVER, Anchor::UNKNOWN));
        let expires =
            if asserted.binary_search(record).is_ok() { Timestamp::NEVER } else { expires };
        Entry { record: record.clone(), anchor, expires }
    };
    records.iter().map(annotate).collect()
}
