//! Other caches as sources, and the early drafts.

mod dialects;
mod failover;
pub mod mock;
mod quirks;
mod transports;

use serde_json::Value;

use crate::support::daemon::{Daemon, PROMPT_NOTIFY, TCP};
use crate::support::export::Table;
use crate::support::router::{Answer, Query};
use crate::support::{wait_for, wait_until};

/// Keys appended to it land in its table.
pub fn source(name: &str, from: &str) -> String {
    format!("\n[[source]]\nname = '{name}'\nfrom = '{from}'\n")
}

fn start(daemon: &mut Daemon, sources: &str) {
    daemon.configure(&[PROMPT_NOTIFY, TCP, sources].concat());
    daemon.start();
}

pub fn following(sources: &str) -> Daemon {
    let mut daemon = Daemon::new();
    start(&mut daemon, sources);
    daemon
}

/// What a new router gets, unless that is an error.
fn served(daemon: &Daemon) -> Option<Table> {
    let mut router = daemon.router(2);
    matches!(router.query(Query::Reset), Answer::Data(_)).then_some(router.state.table)
}

#[track_caller]
fn wait_to_serve(daemon: &Daemon, table: &Table) {
    wait_until("the table", || daemon.serial().is_some() && served(daemon).as_ref() == Some(table));
}

fn first_source(daemon: &Daemon) -> Value {
    daemon.status()["sources"][0].take()
}

#[track_caller]
fn wait_for_error(daemon: &Daemon, text: &str) {
    wait_for(&format!("the error {text:?}"), || {
        first_source(daemon)["last_error"].as_str()?.contains(text).then_some(())
    });
}

#[track_caller]
pub fn wait_for_states(daemon: &Daemon, states: &[&str]) {
    wait_until(&format!("the sources to be {states:?}"), || {
        daemon.status()["sources"]
            .as_array()
            .unwrap()
            .iter()
            .map(|source| &source["state"])
            .eq(states)
    });
}
