//! Local exceptions to the RPKI: RFC 8416, and version 2 with ASPA (draft-ietf-sidrops-aspa-slurm).

mod action;
mod apply;
mod json;
mod overlap;
mod parse;
mod rule_index;
#[cfg(test)]
pub mod tests;

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::payload::{Record, Table};
pub use action::Action;
pub use rule_index::{Citation, RuleIndex};

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Strictness {
    #[default]
    Strict,
    /// Missing arrays or sections and unknown members are only warned of.
    Lenient,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RuleKind {
    Filter,
    Assertion,
}

impl fmt::Display for RuleKind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            RuleKind::Filter => "filter",
            RuleKind::Assertion => "assertion",
        })
    }
}

/// An entry of a file and what it did to a table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    pub file: String,
    /// Such as `prefixFilters[0]`.
    pub entry: String,
    pub kind: RuleKind,
    pub rule: String,
    /// As the file has it, control characters included.
    pub comment: Option<String>,
    /// The records that a filter matched; for an assertion, 1 if it added something.
    pub hits: usize,
}

/// A rule that stands in no file, and goes before those that do.
pub struct EmergencyRule {
    pub name: String,
    pub action: Action,
    pub comment: Option<String>,
}

/// One filter or assertion, and where it stands.
#[derive(Clone, Debug)]
struct Exception {
    file: Arc<str>,
    /// Zero for an [`EmergencyRule`].
    line: usize,
    entry: String,
    comment: Option<String>,
    action: Action,
}

impl Exception {
    /// Without its place in the file, which changes with every edit.
    fn describe(&self) -> String {
        let comment = self.comment.as_ref().map(|comment| format!(" ({comment:.200})"));
        format!(
            "{} {} in {}{}",
            self.action.kind(),
            self.action,
            self.file,
            comment.unwrap_or_default()
        )
    }

    fn rule(&self, hits: usize) -> Rule {
        Rule {
            file: self.file.to_string(),
            entry: self.entry.clone(),
            kind: self.action.kind(),
            rule: self.action.to_string(),
            comment: self.comment.clone(),
            hits,
        }
    }
}

impl fmt::Display for Exception {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: line {}: {} ({})", self.file, self.line, self.entry, self.action)
    }
}

/// A set of files, each valid, that do not overlap.
#[derive(Clone, Debug, Default)]
pub struct Exceptions {
    all: Vec<Exception>,
    index: RuleIndex,
    warnings: Vec<String>,
}

impl Exceptions {
    /// Reads files given as name and text. One fault refuses them all (RFC 8416, 4.1).
    pub fn parse(files: &[(String, String)], strictness: Strictness) -> anyhow::Result<Exceptions> {
        let mut warnings = Vec::new();
        let files =
            files.iter().map(|(name, text)| parse::file(name, text, strictness, &mut warnings));
        let files = files.collect::<anyhow::Result<Vec<_>>>()?;
        overlap::check(&files)?;
        Ok(Exceptions::new(files.into_iter().flatten().collect(), warnings))
    }

    fn new(all: Vec<Exception>, warnings: Vec<String>) -> Exceptions {
        let index = RuleIndex::new(all.iter().map(|exception| &exception.action));
        Exceptions { all, index, warnings }
    }

    /// These rules and some more. Their filters also set aside the assertions of the files.
    pub fn with(&self, emergency: Vec<EmergencyRule>) -> Exceptions {
        let index = RuleIndex::new(emergency.iter().map(|rule| &rule.action));
        let stays = |own: &&Exception| !matches!(&own.action, Action::AssertVrp(vrp) if index.filters_vrp(vrp));
        let exception = |EmergencyRule { name, action, comment }| Exception {
            file: name.into(),
            line: 0,
            entry: String::new(),
            comment,
            action,
        };
        let standing = self.all.iter().filter(stays).cloned();
        Exceptions::new(
            emergency.into_iter().map(exception).chain(standing).collect(),
            self.warnings.clone(),
        )
    }

    /// The first rule that `action` would overlap if it stood in another file.
    pub fn overlapping(&self, action: &Action) -> Option<String> {
        let prefix = action.prefix()?;
        let overlaps = |own: &&Exception| {
            own.action.prefix().is_some_and(|own| own.contains(&prefix) || prefix.contains(&own))
        };
        self.all.iter().find(overlaps).map(Exception::to_string)
    }

    /// Describes the rules that `other` lacks.
    pub fn missing_from(&self, other: &Exceptions) -> impl Iterator<Item = String> {
        let known: HashSet<_> =
            other.all.iter().map(|own| (own.file.clone(), own.action.clone())).collect();
        let is_missing =
            move |own: &&Exception| !known.contains(&(own.file.clone(), own.action.clone()));
        self.all.iter().filter(is_missing).map(Exception::describe)
    }

    /// The rule for which a table has the record under these rules, and lacks it under `other`.
    pub fn difference(&self, other: &Exceptions, record: &Record) -> Option<(RuleKind, String)> {
        let [own, theirs] = [self, other].map(|set| set.about(record));
        let only = |a: &[&Exception], b: &[&Exception], kind| {
            let mut of_kind = a.iter().filter(|rule| rule.action.kind() == kind);
            let is_alone = |rule: &&&Exception| match record {
                Record::Aspa(_) => b.iter().all(|other| other.action != rule.action),
                _ => b.iter().all(|other| other.action.kind() != kind),
            };
            of_kind.find(is_alone).map(|rule| (kind, rule.describe()))
        };
        let plain = only(&own, &theirs, RuleKind::Assertion)
            .or_else(|| only(&theirs, &own, RuleKind::Filter));
        // An ASPA is replaced when providers are asserted or a filter goes.
        let replaced = || {
            only(&theirs, &own, RuleKind::Assertion)
                .or_else(|| only(&own, &theirs, RuleKind::Filter))
        };
        plain.or_else(|| replaced().filter(|_| matches!(record, Record::Aspa(_))))
    }

    /// The rules that match a record. Router keys and ASPAs are few.
    fn about(&self, record: &Record) -> Vec<&Exception> {
        let matches = |own: &&Exception| match (&own.action, record) {
            (Action::FilterKeys { ski, asn }, Record::Key(key)) => {
                ski.is_none_or(|ski| ski == key.ski) && asn.is_none_or(|asn| asn == key.asn)
            }
            (Action::AssertKey(own), Record::Key(key)) => own == key,
            (Action::FilterAspa { customer }, Record::Aspa(aspa)) => *customer == aspa.customer(),
            (Action::AssertAspa(own), Record::Aspa(aspa)) => own.customer() == aspa.customer(),
            _ => false,
        };
        let Record::Vrp(vrp) = record else { return self.all.iter().filter(matches).collect() };
        let places = self.index.vrp_assertions(vrp).chain(self.index.vrp_filters(vrp));
        places.map(|place| &self.all[place]).collect()
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn index(&self) -> &RuleIndex {
        &self.index
    }

    /// `place` is one that the index gives.
    pub fn cite(&self, place: usize) -> Citation {
        let Exception { file, line, entry, comment, .. } = self.all[place].clone();
        Citation { file: file.to_string(), line, entry, comment }
    }

    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Filters, then asserts (RFC 8416, 3.2).
    pub fn apply(&self, table: Table) -> Table {
        self.apply_counting(table).0
    }

    /// Also says what each rule did.
    pub fn apply_and_explain(&self, table: Table) -> (Table, Vec<Rule>) {
        let (table, hits) = self.apply_counting(table);
        (table, self.all.iter().zip(hits).map(|(exception, hits)| exception.rule(hits)).collect())
    }

    fn apply_counting(&self, table: Table) -> (Table, Vec<usize>) {
        if self.all.is_empty() {
            return (table, Vec::new());
        }
        let actions: Vec<_> = self.all.iter().map(|exception| &exception.action).collect();
        apply::apply(&actions, table)
    }
}
