//! Telling why each record of a step came or went.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::payload::Aspa;
use crate::payload::{Diff, Entry, Kind, Record, RouterKey, Table, Vrp};
use crate::slurm::RuleKind;
use crate::view::inputs::Input;
use crate::view::{Cause, ServedTable, Step, TableInputs};

/// Why one record came or went.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RecordCause {
    pub kind: CauseKind,
    /// The source that has the record, or had it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ta: Option<String>,
    /// The SLURM rule or the exception that came or went.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
}

/// The kinds of [`RecordCause`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CauseKind {
    Source,
    Expiry,
    SlurmFilter,
    SlurmAssertion,
    /// The rule is not known, as after a crash.
    Slurm,
    /// The table is made of other sources now, or of none.
    Failover,
    Rollback,
    Resume,
    Configuration,
}

impl RecordCause {
    fn of(kind: CauseKind) -> RecordCause {
        RecordCause { kind, source: None, ta: None, rule: None }
    }

    /// What can be told of a whole step without its tables.
    pub fn of_step(step: &Step) -> RecordCause {
        match step.causes.first() {
            Some(Cause::Source(name)) => {
                RecordCause { source: Some(name.clone()), ..RecordCause::of(CauseKind::Source) }
            }
            Some(Cause::Expiry) => RecordCause::of(CauseKind::Expiry),
            Some(Cause::Slurm | Cause::Exception) => RecordCause::of(CauseKind::Slurm),
            Some(Cause::Selection(_) | Cause::NewSession) => RecordCause::of(CauseKind::Failover),
            Some(Cause::Rollback) => RecordCause::of(CauseKind::Rollback),
            Some(Cause::Resume) => RecordCause::of(CauseKind::Resume),
            Some(Cause::Configuration) | None => RecordCause::of(CauseKind::Configuration),
        }
    }
}

impl fmt::Display for RecordCause {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let kind = match self.kind {
            CauseKind::Source => None,
            CauseKind::Expiry => Some("expiry"),
            CauseKind::SlurmFilter | CauseKind::SlurmAssertion | CauseKind::Slurm => Some("SLURM"),
            CauseKind::Failover => Some("failover"),
            CauseKind::Rollback => Some("rollback"),
            CauseKind::Resume => Some("end of the freeze"),
            CauseKind::Configuration => Some("configuration"),
        };
        let source = self.source.as_ref().map(|name| format!("source {name}"));
        let ta = self.ta.as_ref().map(|name| format!("TA {name}"));
        let parts = [kind.map(String::from), source, ta, self.rule.clone()];
        f.write_str(&Vec::from_iter(parts.into_iter().flatten()).join(", "))
    }
}

/// The two sides of a step, for the records that only one of them has.
struct Sides<'a> {
    with: &'a TableInputs,
    without: &'a TableInputs,
    /// What it means if a source is on one side only.
    selection: CauseKind,
    have_tables: bool,
}

/// The changes of the step from `old` to `new`, by their causes.
pub fn explain(old: &ServedTable, new: &ServedTable, step: &Step) -> Vec<(RecordCause, Diff)> {
    let selection = match RecordCause::of_step(step).kind {
        kind @ (CauseKind::Rollback | CauseKind::Resume) => kind,
        _ => CauseKind::Failover,
    };
    let have_tables = old.publication.has_table && new.publication.has_table;
    let mut groups = BTreeMap::<RecordCause, [Vec<Record>; 2]>::new();
    let lists = [(&step.diff.added, new, old), (&step.diff.removed, old, new)];
    for (side, (table, with, without)) in lists.into_iter().enumerate() {
        let sides = Sides { with: &with.inputs, without: &without.inputs, selection, have_tables };
        for record in table.records() {
            let cause = sides.cause(&record).unwrap_or_else(|| RecordCause::of_step(step));
            groups.entry(cause).or_default()[side].push(record);
        }
    }
    let diff = |[added, removed]: [Vec<Record>; 2]| Diff {
        added: Table::from_iter(added),
        removed: Table::from_iter(removed),
    };
    groups.into_iter().map(|(cause, lists)| (cause, diff(lists))).collect()
}

impl Sides<'_> {
    fn cause(&self, record: &Record) -> Option<RecordCause> {
        let by_source = || match record {
            Record::Vrp(vrp) => self.by_source::<Vrp>(vrp),
            Record::Key(key) => self.by_source::<RouterKey>(key),
            // One that is replaced may have changed through a source on either side.
            Record::Aspa(aspa) => self.by_source::<Aspa>(&aspa.customer()).or_else(|| {
                Sides { with: self.without, without: self.with, ..*self }
                    .by_source::<Aspa>(&aspa.customer())
            }),
        };
        let by_rule = || {
            let (kind, rule) =
                self.with.slurm.exceptions.difference(&self.without.slurm.exceptions, record)?;
            let kind = if kind == RuleKind::Filter {
                CauseKind::SlurmFilter
            } else {
                CauseKind::SlurmAssertion
            };
            Some(RecordCause { rule: Some(rule), ..RecordCause::of(kind) })
        };
        match self.have_tables {
            true => by_rule().or_else(by_source),
            false => by_source(),
        }
    }

    fn by_source<T: Kind>(&self, key: &T::Key) -> Option<RecordCause> {
        self.with.sources.iter().find_map(|source| {
            let is_live = |entry: &Entry<T>| source.is_live(entry, self.with.cutoff);
            source.data.records.entries_of::<T>(key).filter(is_live).find_map(|entry| {
                Some(RecordCause {
                    kind: self.fate(source, &entry)?,
                    source: Some(source.name.clone()),
                    ta: source.data.metadata.anchors.get(usize::from(entry.anchor.0)).cloned(),
                    rule: None,
                })
            })
        })
    }

    /// Why the other side lacks this entry, if it does.
    fn fate<T: Kind>(&self, source: &Input, entry: &Entry<T>) -> Option<CauseKind> {
        let other = self.without.sources.iter().find(|other| other.name == source.name);
        let Some(other) = other else { return Some(self.selection) };
        match other.data.records.expiry_of(entry) {
            Some(expires)
                if other.is_live(&Entry { expires, ..entry.clone() }, self.without.cutoff) =>
            {
                None
            }
            _ if self.selection != CauseKind::Failover => Some(self.selection),
            _ if other.check_expiry != source.check_expiry => Some(CauseKind::Configuration),
            Some(expires) if expires == entry.expires => Some(CauseKind::Expiry),
            _ => Some(CauseKind::Source),
        }
    }
}
