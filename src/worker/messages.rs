//! What the server and its workers tell each other, one line of JSON at a time.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::{ConfigSource, Limits, Location, Secret, SlurmOptions, Source};
use crate::payload::Timestamp;
use crate::payload::validation::Validation;
use crate::rtr::router::Position;
use crate::slurm::Rule;
use crate::store::generation::{self, Retention};
use crate::store::lease::Lease;
use crate::store::{StateDir, snapshot};
use crate::view::select::UpstreamExpiry;
use crate::view::validity::Question;

/// Each is acknowledged with [`Report::Done`], in order, once it has had its effect.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {
    Follow(Box<SourceJob>),
    /// Sent again whenever anything in it changes.
    Build(Box<ViewJob>),
    Refresh {
        force: bool,
    },
    /// Answered with [`Report::Answer`].
    Ask(Box<WorkerRequest>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum WorkerRequest {
    /// Gives the place of the first hash that is of this password, if any is.
    Verify { password: Secret, hashes: Vec<Secret> },
    /// Gives a [`crate::config::LoadedConfig`].
    Load { config_source: ConfigSource, state: StateDir, sources: Vec<String> },
    /// Gives an [`Export`]. `has` lists the client's entity tags.
    Export { view: ViewRef, gzip: bool, has: Vec<String> },
    /// Gives the JSON of the verdicts, as text.
    Lookup { view: ViewRef, question: Question },
}

impl WorkerRequest {
    /// Each kind has a worker of its own, so that none waits for another.
    pub fn queue(&self) -> &'static str {
        match self {
            WorkerRequest::Verify { .. } => "passwords",
            WorkerRequest::Load { .. } => "reloads",
            WorkerRequest::Export { .. } => "exports",
            WorkerRequest::Lookup { .. } => "lookups",
        }
    }
}

/// What it takes to read a view back from the state directory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ViewRef {
    pub state: StateDir,
    pub name: String,
    /// Those in use.
    pub sources: Vec<Source>,
    pub slurm: Vec<Location>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Export {
    pub etag: String,
    /// Absent if the client has this revision.
    pub path: Option<PathBuf>,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Report {
    Log(log::Level, String),
    /// The worker is not hung, though it may now be silent for this much longer than usual.
    Alive(Duration),
    Done,
    Answer(Result<serde_json::Value, String>),
    Source(Box<SourceStatus>),
    /// The outcome of a build. A new generation comes with it, so that its serial is never shown
    /// with the sources and SLURM hits of the table before.
    View(Box<ViewStatus>, Option<Box<generation::Metadata>>),
    /// A generation found on disk, to serve until the build ends. Like a new one, it is durable and
    /// whole.
    Generation(Box<generation::Metadata>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SourceJob {
    pub state: StateDir,
    pub source: Source,
    pub limits: Limits,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SourceStatus {
    /// Whether the source has been tried since the server started.
    pub is_tried: bool,
    pub snapshot: Option<snapshot::Metadata>,
    pub last_success: Option<Timestamp>,
    /// Cleared by the next success.
    pub last_error: Option<String>,
    pub held: Option<Held>,
    pub upstream: Option<Upstream>,
    pub validation: Option<Validation>,
}

/// How things stand with another cache.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Upstream {
    pub is_connected: bool,
    /// That of the last End of Data.
    #[serde(flatten)]
    pub position: Position,
    pub expires: Timestamp,
}

impl Upstream {
    pub fn of(lease: &Lease, is_connected: bool) -> Upstream {
        Upstream { is_connected, position: lease.position, expires: lease.expires }
    }

    pub fn upstream_expiry(&self) -> UpstreamExpiry {
        if self.is_connected {
            UpstreamExpiry::Connected
        } else {
            UpstreamExpiry::Until(self.expires)
        }
    }
}

/// An update that the shrink guard keeps back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Held {
    pub reason: String,
    pub since: Timestamp,
    pub until: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ViewJob {
    pub state: StateDir,
    pub name: String,
    pub inputs: Vec<Input>,
    pub marks_irr: bool,
    pub slurm: Vec<Location>,
    pub slurm_options: SlurmOptions,
    pub retention: Retention,
}

/// A source as a view needs to know it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Input {
    pub source: Source,
    pub is_tried: bool,
    /// That of its snapshot, once its worker has found or written one.
    pub origin: Option<snapshot::Origin>,
    pub upstream_expiry: Option<UpstreamExpiry>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ViewStatus {
    /// False while a first table may be moments away.
    pub is_settled: bool,
    pub slurm: SlurmStatus,
    pub in_use: Vec<String>,
    pub last_error: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SlurmStatus {
    /// Those of the set in force.
    pub files: Vec<String>,
    pub rules: Vec<Rule>,
    /// Why the set as it now stands is rejected.
    pub last_error: Option<String>,
}
