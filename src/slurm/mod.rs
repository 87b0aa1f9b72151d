//! Local exceptions to the RPKI: RFC 8416, and version 2 with ASPA (draft-ietf-sidrops-aspa-slurm).

mod action;
mod apply;
mod json;
mod overlap;
mod parse;
mod rule_index;
#[cfg(test)]
pub mod tests;

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::payload::Table;
use action::Action;
pub use rule_index::{Citation, RuleIndex};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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

/// One filter or assertion, and where it stands.
#[derive(Clone, Debug)]
struct Exception {
    file: Arc<str>,
    line: usize,
    entry: String,
    comment: Option<String>,
    action: Action,
}

impl Exception {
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
