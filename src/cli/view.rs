//! Asking the running daemon about one of its views, and giving it orders.

use std::env;
use std::fmt::Display;

use anyhow::{Context, Result};
use nix::unistd::{User, getuid};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;

use super::daemon::Daemon;
use crate::config::Span;
use crate::payload::Table;
use crate::store::table_copy::TableCopy;
use crate::view::changes::Point;
use crate::view::{SlurmSet, Texts};

/// A route of the status socket, with its query.
#[derive(Clone)]
pub struct Target(pub String);

impl Target {
    pub fn new(path: &str) -> Target {
        Target(path.into())
    }

    /// Several values make a list, and none leaves the parameter out.
    pub fn with(mut self, name: &str, values: impl IntoIterator<Item: Display>) -> Target {
        let encode = |value| utf8_percent_encode(&format!("{value}"), NON_ALPHANUMERIC).to_string();
        let values = Vec::from_iter(values.into_iter().map(encode));
        if !values.is_empty() {
            self.0 += &format!(
                "{}{name}={}",
                if self.0.contains('?') { '&' } else { '?' },
                values.join(",")
            );
        }
        self
    }
}

#[derive(clap::Args)]
pub struct ViewOptions {
    /// The daemon's view [default: its first]
    #[arg(long, value_name = "NAME")]
    pub view: Option<String>,
    #[command(flatten)]
    pub daemon: Daemon,
}

#[derive(clap::Args)]
pub struct TermOptions {
    /// When it ends by itself
    #[arg(long = "for", value_name = "DURATION", default_value = "1d")]
    duration: Span,
    /// Why, for the log and the status
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
}

impl TermOptions {
    pub fn add_to(&self, target: Target) -> Target {
        target.with("for", [self.duration]).with("comment", &self.comment)
    }
}

impl ViewOptions {
    fn body(&self, target: Target) -> Result<Vec<u8>> {
        self.daemon.ask("GET", &target.with("view", &self.view).0)
    }

    pub fn get<T: DeserializeOwned>(&self, target: Target) -> Result<T> {
        serde_json::from_slice(&self.body(target)?).context("cannot read the daemon's answer")
    }

    /// Prints what came of it.
    pub fn order(&self, target: Target) -> Result<()> {
        let own = User::from_uid(getuid()).ok().flatten().map(|user| user.name);
        let user = env::var("SUDO_USER").ok().or(own);
        self.daemon.control(&target.with("view", &self.view).with("user", user).0)
    }

    /// Its present table, or that of `at`.
    pub fn copy(&self, at: Option<Point>) -> Result<TableCopy> {
        self.decode(Target::new("/table").with("at", at))
    }

    /// What it would serve without its freeze, and with all that is held.
    pub fn pending_copy(&self) -> Result<TableCopy> {
        self.decode(Target::new("/table?pending"))
    }

    fn decode(&self, target: Target) -> Result<TableCopy> {
        TableCopy::decode(&self.body(target)?).context("cannot read the daemon's answer")
    }
}

impl TableCopy {
    /// What routers get.
    pub fn table(&self) -> Result<Table> {
        self.table_with(self.records.clone(), self.slurm.clone())
    }

    /// What they would get from other records or SLURM files. The exceptions still apply.
    pub fn table_with(&self, records: Table, slurm: Vec<(String, Texts)>) -> Result<Table> {
        let standing = SlurmSet::parse(slurm, self.strictness).context("SLURM")?;
        Ok(standing.exceptions.with(self.overrides.rules()).apply(records))
    }
}
