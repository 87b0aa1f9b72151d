//! The JSON of `/status` and `/sessions`. Times are Unix seconds.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::config::Transport;
use crate::confine::Confinement;
use crate::payload::validation::Validation;
use crate::payload::{Counts, Skipped, Timestamp};
use crate::rtr::router::Position;
use crate::rtr::{Serial, SessionId, Version};
use crate::server::router_records::RouterRecord;
use crate::slurm::Rule;
use crate::view::SourceState;
use crate::view::overrides::{ExceptionStatus, FreezeStatus};
use crate::view::watch::{RouteState, WatchStatus};
use crate::view::{Held, Retained, Upstream};
pub use crate::worker::messages::Outcome;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub now: Timestamp,
    pub started: Timestamp,
    pub sessions: usize,
    pub logins: usize,
    pub max_sessions: usize,
    #[serde(default)]
    pub is_draining: bool,
    /// The longest round of the loop in about the last minute.
    pub loop_lag_seconds: f64,
    pub confinement: Option<Confinement>,
    pub http: Option<SocketAddr>,
    pub config_file: Option<String>,
    #[serde(default)]
    pub is_from_flags: bool,
    pub last_reload: Option<Reload>,
    pub views: Vec<View>,
    pub sources: Vec<Source>,
    pub listeners: Vec<Listener>,
    #[serde(default)]
    pub attention: Vec<Attention>,
    #[serde(default)]
    pub routers_absent: usize,
    #[serde(default)]
    pub routers_flapping: usize,
    /// Connections that were refused or failed to log in within the last five minutes.
    #[serde(default)]
    pub recent_failures: usize,
    /// It comes after the views, which have a number of this name.
    #[serde(default)]
    pub routers: Vec<Router>,
}

/// One thing to look at.
#[derive(Debug, Serialize, Deserialize)]
pub struct Attention {
    pub severity: Severity,
    pub subject: Subject,
    pub text: String,
}

/// How soon.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Routers get no table or an old one, or drop the operator's own routes.
    Critical,
    Warning,
}

/// Where to look next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Subject {
    Daemon,
    Absent,
    Late,
    Flapping,
    Watched,
}

/// A `[[router]]` entry.
#[derive(Debug, Serialize, Deserialize)]
pub struct Router {
    #[serde(flatten)]
    pub record: RouterRecord,
    pub is_connected: bool,
    pub is_flapping: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reload {
    pub at: Timestamp,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct View {
    pub name: String,
    pub has_table: bool,
    /// Whether it has a table, from sources that are fresh.
    pub is_ready: bool,
    pub routers: usize,
    pub routers_behind: usize,
    /// Those that have been behind for over a minute.
    #[serde(default)]
    pub routers_late: usize,
    #[serde(default)]
    pub has_history: bool,
    /// The same on all caches that serve the same records.
    pub digest: Option<String>,
    pub serial: Option<Serial>,
    /// By protocol version, as a full load would now have them.
    pub session_ids: Option<[SessionId; 3]>,
    pub created: Option<Timestamp>,
    pub age_seconds: Option<u64>,
    #[serde(flatten)]
    pub counts: Counts,
    pub sources_in_use: Vec<String>,
    pub last_error: Option<String>,
    pub slurm: SlurmStatus,
    pub replica: Option<Replica>,
    pub frozen: Option<FreezeStatus>,
    #[serde(default)]
    pub exceptions: Vec<ExceptionStatus>,
    pub watch: Option<WatchStatus>,
    /// Newest first.
    pub history: Vec<Retained>,
}

/// Whose session ID and serials a replica serves.
#[derive(Debug, Serialize, Deserialize)]
pub struct Replica {
    pub source: String,
    /// The upstream's.
    #[serde(flatten)]
    pub position: Position,
    /// Routers get other IDs, because the upstream has reused a serial.
    pub has_own_ids: bool,
}

/// A view's SLURM set.
#[derive(Debug, Serialize, Deserialize)]
pub struct SlurmStatus {
    /// Those of the set in force.
    pub files: Vec<String>,
    pub rules: Vec<Rule>,
    /// Why the set as it now stands is rejected.
    pub last_error: Option<String>,
    /// The last edit has removed much, or is held for that.
    pub warning: Option<String>,
    #[serde(default)]
    pub is_held: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Source {
    pub name: String,
    pub from: String,
    pub preference: u32,
    #[serde(default)]
    pub supplement: bool,
    pub state: SourceState,
    pub in_use: bool,
    /// When its data was made.
    pub built: Option<Timestamp>,
    #[serde(flatten)]
    pub counts: Counts,
    pub skipped: Skipped,
    pub last_success: Option<Timestamp>,
    pub last_error: Option<String>,
    pub held: Option<Held>,
    pub upstream: Option<Upstream>,
    pub validation: Option<Validation>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Listener {
    pub transport: Transport,
    pub address: SocketAddr,
    pub view: String,
    pub max_version: Version,
    pub host_keys: Vec<String>,
    /// The same keys, as in a `.pub` file.
    #[serde(default)]
    pub public_keys: Vec<String>,
    pub device: Option<String>,
    pub certificate_expires: Option<Timestamp>,
    pub client_ca_expires: Option<Timestamp>,
}

impl Listener {
    /// When each expires, by its key in the configuration.
    pub fn certificates(&self) -> impl Iterator<Item = (&'static str, Timestamp)> {
        let both =
            [("certificate", self.certificate_expires), ("client-ca", self.client_ca_expires)];
        both.into_iter().filter_map(|(key, end)| Some((key, end?)))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Session {
    pub id: u64,
    pub address: IpAddr,
    pub port: u16,
    pub name: Option<String>,
    pub balancer: Option<IpAddr>,
    pub transport: Transport,
    pub view: String,
    pub state: String,
    pub connected: Timestamp,
    pub ssh_user: Option<String>,
    pub key_fingerprint: Option<String>,
    pub client_banner: Option<String>,
    pub version: Option<Version>,
    pub serial: Option<Serial>,
    /// In serials; absent while the router is not known to hold any.
    pub behind: Option<u32>,
    /// Present for every router that does not hold the current serial.
    pub why_behind: Option<String>,
    pub last_query: Option<Timestamp>,
    pub bytes_sent: u64,
    /// Not yet written, or written and not yet acknowledged.
    pub bytes_pending: usize,
    pub full_loads: u64,
    pub last_error: Option<String>,
}

impl View {
    pub fn not_ready(&self) -> Option<String> {
        let lack = if self.has_table { "no fresh source" } else { "no data" };
        (!self.is_ready).then(|| format!("view {} has {lack}", self.name))
    }

    /// One for each kind of trouble that watched routes are in.
    pub fn watch_notices(&self) -> Vec<(RouteState, String)> {
        let Some(watch) = &self.watch else { return Vec::new() };
        let notice = |(&state, &count): (&RouteState, &usize)| {
            let first = watch.routes.iter().find(|route| route.state == state);
            let route =
                first.map_or("a route".into(), |own| format!("{} {}", own.prefix, own.origin));
            let more = if count > 1 { format!(", like {} more", count - 1) } else { String::new() };
            (state, format!("view {}: watched: {route} {}{more}", self.name, state.describe()))
        };
        watch
            .counts
            .iter()
            .filter(|(state, count)| state.is_trouble() && **count > 0)
            .map(notice)
            .collect()
    }
}

impl Status {
    pub fn not_ready(&self) -> Option<String> {
        if self.is_draining {
            return Some("draining".into());
        }
        self.views.iter().find_map(View::not_ready)
    }

    /// What an operator should know, although no request has failed because of it.
    pub fn notices(&self) -> Vec<String> {
        let draining = "draining, so no router can connect; `vrpd drain --cancel` ends that";
        let mut notices = Vec::from_iter(self.is_draining.then(|| draining.into()));
        for View { name, replica, frozen, exceptions, slurm, watch, .. } in &self.views {
            let mut note = |text: String| notices.push(format!("view {name}: {text}"));
            if let Some(Replica { source, has_own_ids: true, .. }) = replica {
                note(format!(
                    "{source} has reused a serial, so routers get other session IDs until it has a new one"
                ));
            }
            frozen.iter().for_each(|freeze| note(format!("{freeze}; `vrpd resume` ends that")));
            slurm
                .warning
                .iter()
                .filter(|_| !slurm.is_held)
                .for_each(|warning| note(warning.clone()));
            for ExceptionStatus { id, rule, term } in exceptions {
                note(format!("exception {id} ({rule}) {term}"));
            }
            let Some(watch) = watch else { continue };
            watch.last_error.iter().for_each(|error| note(format!("watch: {error}")));
        }
        let validations = self.sources.iter().filter_map(|source| source.validation.as_ref());
        notices.extend(validations.flat_map(Validation::notices));
        notices
    }

    /// What an operator should attend to.
    pub fn problems(&self) -> Vec<String> {
        let failed = self.last_reload.iter().filter_map(|reload| reload.error.as_ref());
        let mut problems: Vec<_> =
            failed.map(|error| format!("the last reload failed: {error}")).collect();
        for View { name, last_error, slurm, .. } in &self.views {
            let hold = slurm.warning.iter().filter(|_| slurm.is_held);
            problems
                .extend(last_error.iter().chain(hold).map(|error| format!("view {name}: {error}")));
            problems.extend(
                slurm
                    .last_error
                    .iter()
                    .map(|error| format!("view {name}: SLURM rejected: {error}")),
            );
        }
        for Source { name, state, last_error, held, validation, .. } in &self.sources {
            problems.extend(last_error.iter().map(|error| format!("source {name}: {error}")));
            let failed = validation
                .iter()
                .flat_map(|validation| &validation.anchors)
                .filter(|anchor| !anchor.is_valid());
            problems.extend(failed.map(|anchor| {
                format!("source {name}: nothing is valid under trust anchor {}", anchor.name)
            }));
            if let SourceState::Stale
            | SourceState::StaleKept
            | SourceState::Expired
            | SourceState::Withdrawn = state
            {
                problems.push(format!("source {name}: its data is {state}"));
            }
            if let Some(Held { until, reason, .. }) = held {
                problems.push(format!(
                    "source {name}: an update is held until {until}, because {reason}; `vrpd \
                     refresh --force` takes it"
                ));
            }
        }
        problems
    }
}
