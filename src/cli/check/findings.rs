//! Telling what `vrpd check` finds: line by line, or at the end as JSON.

use std::io::{self, Write};

use anyhow::{Result, ensure};
use serde::Serialize;
use serde_json::json;

use crate::cli::{layout, table};
use crate::slurm::Rule;

/// All that has been found so far.
#[derive(Default, Serialize)]
pub struct Findings {
    #[serde(skip)]
    is_json: bool,
    errors: Vec<String>,
    warnings: Vec<String>,
    notes: Vec<String>,
    rules: Vec<Rule>,
}

impl Findings {
    pub fn new(is_json: bool) -> Findings {
        Findings { is_json, ..Findings::default() }
    }

    fn print(&self, mut out: impl Write, label: &str, text: &str) {
        if !self.is_json {
            // A closed pipe must not turn a fault into a success.
            let _ = layout::paragraph(&mut out, &format!("{label}{text}"));
        }
    }

    pub fn say(&mut self, text: String) {
        self.print(io::stdout(), "", &text);
        self.notes.push(text);
    }

    pub fn warn(&mut self, text: String) {
        if !self.warnings.contains(&text) {
            self.print(io::stderr(), "warning: ", &text);
            self.warnings.push(text);
        }
    }

    pub fn fault(&mut self, text: String) {
        self.print(io::stderr(), "error: ", &text);
        self.errors.push(text);
    }

    pub fn rules(&mut self, rules: Vec<Rule>) {
        if !self.is_json {
            let _ = table::print_rules(&mut io::stdout(), &rules);
        }
        self.rules.extend(rules);
    }

    /// `outcome` says whether the check came to its end.
    pub fn finish(mut self, outcome: Result<()>) -> Result<()> {
        if self.is_json {
            self.errors.extend(outcome.as_ref().err().map(|error| format!("{error:#}")));
            let mut value = json!(self);
            value["ok"] = self.errors.is_empty().into();
            let _ = writeln!(io::stdout(), "{value}");
        }
        outcome?;
        ensure!(self.errors.is_empty(), "problems found: {}", self.errors.len());
        Ok(())
    }
}
