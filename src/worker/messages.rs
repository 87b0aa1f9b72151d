//! What the server and its workers tell each other.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use rustix::fs::fstat;
use serde::{Deserialize, Serialize};

use crate::config::{ConfigSource, KeyTexts, Limits, Location, Secret, SlurmOptions, Source};
use crate::confine::opener::Grants;
use crate::payload::validation::{RoaName, Validation};
use crate::payload::{Diff, Packed, Records};
use crate::rtr::blob::{self, Layout};
use crate::rtr::cache::Body;
use crate::rtr::{Serial, Version};
use crate::source::upstream::DeltaQuery;
use crate::store::StateDir;
use crate::sys;
use crate::view::changes::{ChangesQuery, Point, Selection};
use crate::view::overrides::Order;
use crate::view::validity::Question;
use crate::view::watch::WatchStatus;
use crate::view::{
    Attempt, Publication, Retained, Settings, SourceReport, SourceSettings, SourceStatus,
    ViewStatus,
};
use crate::wire::Attachment;

/// From the server to a worker.
#[derive(Debug, Serialize, Deserialize)]
pub enum Command {
    Follow(Box<SourceJob>),
    /// Read the source now. With `force`, [`Report::Force`] follows.
    Refresh {
        force: bool,
    },
    Update(Box<ViewsUpdate>),
    /// Answered with [`Report::Answer`].
    Ask(RequestId, Box<WorkerRequest>),
    /// Files that the server is done with. The last to close a large one has to wait while it is
    /// freed, and that must not be the server.
    Close(Vec<Attachment>),
    /// Be the opener of whichever worker is given this socket.
    Open(Grants),
    /// Copy from this pipe to standard error.
    CopyLog(Attachment),
}

impl Command {
    /// Whether [`Report::Done`] follows once it has had its effect.
    pub fn is_acknowledged(&self) -> bool {
        matches!(self, Command::Follow(_) | Command::Refresh { .. } | Command::Update(_))
    }
}

/// From a worker to the server.
#[derive(Debug, Serialize, Deserialize)]
pub enum Report {
    /// Comes first, before the worker has read anything, with its process ID.
    Started(i32),
    /// Its confinement no longer fits its job, so another process is to take over at once.
    Renew,
    Log(log::Level, String),
    /// The worker is not hung, though it may now be silent for this much longer than usual.
    Alive(Duration),
    Done,
    Answer(RequestId, Result<Answer, String>),
    Source(Box<SourceUpdate>),
    /// A forced refresh is over: the newest data is to be taken, whatever the shrink guard says.
    Force,
    Views(Box<ViewsReport>),
    /// Of the view with this name.
    Watch(String, WatchStatus),
    /// The stored data of each upstream cache, for its worker to resume from.
    Restored(Vec<(SourceSettings, SharedReport)>),
}

/// Pairs an answer with its request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestId(pub u64);

/// A question that the server must not work on itself.
#[derive(Debug, Serialize, Deserialize)]
pub enum WorkerRequest {
    /// Gives the place of the first hash that is of this password, if any is.
    Verify { password: Secret, hashes: Vec<Secret> },
    /// Gives a [`crate::config::LoadedConfig`], and the status socket if that is a new one.
    Load(ReloadJob),
    /// About the table of the view with this name.
    Table(String, TableRequest),
    /// This and the next give a file with the answer, or else the reason for a refusal.
    History(String, HistoryRequest),
    /// The answer is an [`Outcome`].
    Order(String, Order),
    /// Gives the [`RoaName`]s that cover the prefix, from the validator of this source.
    Roas { source: String, prefix: IpNet },
    /// As [`TableRequest::Encode`], from the upstream of a replica.
    Delta { source: String, query: DeltaQuery, version: Version },
}

/// How to read the configuration again, and what the running one has.
#[derive(Debug, Serialize, Deserialize)]
pub struct ReloadJob {
    pub config_source: ConfigSource,
    pub state: StateDir,
    /// Each with its number of records.
    pub sources: Vec<(Source, usize)>,
    pub status_socket: Option<PathBuf>,
    pub unsaved_keys: KeyTexts,
    pub options: ReloadOptions,
}

/// How a reload was asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReloadOptions {
    pub is_forced: bool,
    pub is_dry_run: bool,
}

impl ReloadOptions {
    /// Judges the faults that `check` refuses, although the daemon could run with them.
    pub fn tolerate(self, faults: &[String]) -> anyhow::Result<()> {
        let listed = faults[..faults.len().min(10)].join("; ");
        anyhow::ensure!(
            self.is_forced || faults.is_empty(),
            "{listed}; if you mean it, use `vrpd reload --force`"
        );
        Ok(())
    }
}

/// A question about a table, for the worker that has it.
#[derive(Debug, Serialize, Deserialize)]
pub enum TableRequest {
    /// Gives an [`Encoding`], and the blob if there is one.
    Encode { serial: Serial, version: Version, body: Body },
    /// Gives [`Details`], and the JSON of the SLURM rules if there are any.
    Details,
    /// Gives the entity tag, and the file.
    Export { gzip: bool },
    /// Gives the JSON of the verdicts, as text. It names these ROAs, which are listed by source.
    Lookup(Question, BTreeMap<String, Vec<RoaName>>),
}

/// A question about a view that may need its history.
#[derive(Debug, Serialize, Deserialize)]
pub enum HistoryRequest {
    Changes(ChangesQuery),
    /// Over this long a time, up to now.
    Activity(Duration),
    /// As [`TableRequest::Lookup`], with the story of the verdict.
    Lookup {
        question: Question,
        at: Option<Point>,
        roas: BTreeMap<String, Vec<RoaName>>,
    },
    Records {
        selection: Selection,
        at: Option<Point>,
    },
    Copy(Which),
}

/// One of a view's tables.
#[derive(Debug, Serialize, Deserialize)]
pub enum Which {
    Present,
    /// Without the freeze, and with all that is held.
    Pending,
    Past(Point),
}

/// The answer to a POST.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    pub done: Vec<String>,
    pub warnings: Vec<String>,
    /// What kept the request from having its full effect.
    pub problems: Vec<String>,
}

/// The label of the worker that maintains the views.
pub const VIEWS: &str = "views";
/// The label of the worker that reads the configuration. Each reload needs a new one.
pub const RELOADS: &str = "reloads";

/// The label of a source's worker.
pub fn source_label(name: &str) -> String {
    format!("source {name}")
}

impl WorkerRequest {
    /// Each kind has a worker of its own, so that none waits for another.
    pub fn worker(&self) -> String {
        match self {
            WorkerRequest::Verify { .. } => "passwords".into(),
            WorkerRequest::Load(_) => RELOADS.into(),
            WorkerRequest::Table(..) | WorkerRequest::History(..) | WorkerRequest::Order(..) => {
                VIEWS.into()
            }
            WorkerRequest::Roas { source, .. } | WorkerRequest::Delta { source, .. } => {
                source_label(source)
            }
        }
    }
}

/// What a request gives.
#[derive(Debug, Serialize, Deserialize)]
pub struct Answer {
    pub value: serde_json::Value,
    pub file: Option<Attachment>,
}

impl Answer {
    pub fn new(value: impl Serialize, file: Option<std::os::fd::OwnedFd>) -> Result<Answer> {
        let file = file.map(Attachment::from);
        Ok(Answer { value: serde_json::to_value(value)?, file })
    }
}

/// What came of [`TableRequest::Encode`].
#[derive(Debug, Serialize, Deserialize)]
pub enum Encoding {
    Blob(Layout),
    /// A full load is to take the place of this delta.
    NoDelta,
}

impl Encoding {
    pub fn of_delta(delta: Option<Diff>, version: Version) -> Result<Answer> {
        let Some(diff) = delta else { return Answer::new(Encoding::NoDelta, None) };
        let file = sys::sealed_copy("blob", &blob::encode(&diff, version))?;
        Answer::new(Encoding::Blob(Layout::of(&diff, version)), Some(file))
    }
}

/// The parts of a view's status that take work, and so are made only when someone asks.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Details {
    /// The [`TableReport::revision`] that they are of.
    pub revision: u64,
    /// The newest first.
    pub history: Vec<Retained>,
    pub filters: RuleTotals,
    pub assertions: RuleTotals,
}

/// The SLURM rules of one kind, and their hits.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct RuleTotals {
    pub rules: usize,
    pub hits: usize,
}

/// What a source's worker is to do.
#[derive(Debug, Serialize, Deserialize)]
pub struct SourceJob {
    pub state: StateDir,
    pub source: Source,
    pub limits: Limits,
    /// For an upstream cache, what to resume from.
    pub last: SharedReport,
    /// Whether a replica serves it.
    pub is_replicated: bool,
    pub opener: Attachment,
}

/// What a source's worker has to say after an attempt.
#[derive(Debug, Serialize, Deserialize)]
pub struct SourceUpdate {
    pub report: SharedReport,
    pub validation: Option<Validation>,
}

/// A source's report with its records in sealed files, which the server passes on unread.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SharedReport {
    /// Its records are empty.
    pub report: SourceReport,
    pub layers: Option<[Attachment; 2]>,
}

impl SharedReport {
    /// The records of `report` move into the files, so that there is one copy of them.
    pub fn new(report: &mut SourceReport) -> SharedReport {
        match report.data.as_mut().map(|data| data.records.share()).transpose() {
            Ok(layers) => {
                SharedReport { report: report.clone(), layers: layers.map(|l| l.map(Attachment)) }
            }
            Err(error) => SharedReport::failed(format!("cannot pass its records on: {error}")),
        }
    }

    pub fn failed(cause: String) -> SharedReport {
        let report = SourceReport { attempt: Attempt::Failed(cause), ..SourceReport::default() };
        SharedReport { report, layers: None }
    }

    /// A layer that is also one of `known` is not read again.
    pub fn open(self, known: Option<&Records>) -> SourceReport {
        let SharedReport { mut report, layers } = self;
        let open = |Attachment(file): Attachment| {
            let identity = |file| fstat(file).ok().map(|stat| (stat.st_ino, stat.st_size));
            let wanted = identity(&file);
            let mut known = known.into_iter().flat_map(Records::layers);
            let same =
                known.find(|layer| wanted.is_some() && layer.file().and_then(identity) == wanted);
            same.cloned().map_or_else(|| Packed::from_file(file.clone()), Ok)
        };
        match (&mut report.data, layers.map(|layers| layers.map(open))) {
            (Some(data), Some([Ok(base), Ok(overlay)])) => {
                data.records = Records::from_layers([base, overlay]);
            }
            (_, Some([Err(error), _] | [_, Err(error)])) => {
                return SharedReport::failed(format!("cannot take its records: {error:#}")).report;
            }
            _ => report.data = None,
        }
        report
    }
}

/// All that has happened since the views were last told. Sources are given by name.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ViewsUpdate {
    /// Present in the first update, and after a reload.
    pub job: Option<ViewsJob>,
    /// For that job's SLURM.
    pub opener: Option<Attachment>,
    pub sources: BTreeMap<String, SharedReport>,
    pub forced: BTreeSet<String>,
    pub rereads_slurm: bool,
    /// Held SLURM edits are to be taken. It comes with `rereads_slurm`.
    pub forces_slurm: bool,
}

impl ViewsUpdate {
    pub fn is_empty(&self) -> bool {
        self.job.is_none()
            && self.sources.is_empty()
            && self.forced.is_empty()
            && !self.rereads_slurm
    }
}

/// What the views' worker is to do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ViewsJob {
    pub state: StateDir,
    pub settings: Settings,
    /// By view.
    pub slurm: BTreeMap<String, Vec<Location>>,
    pub slurm_options: SlurmOptions,
    /// By view.
    pub watches: BTreeMap<String, WatchJob>,
}

/// The routes that a view watches.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WatchJob {
    pub path: PathBuf,
    /// How long before a record expires its routes are reported.
    pub warning: Duration,
}

/// The sources and views whose status has changed. They come together, so that a serial is never
/// shown with the sources of another.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ViewsReport {
    pub sources: Vec<SourceStatus>,
    pub views: Vec<ViewReport>,
    /// Whether a reading of SLURM that was asked for is still under way.
    pub is_reading_slurm: bool,
}

/// How things stand with one view.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ViewReport {
    pub name: String,
    pub status: ViewStatus,
    pub table: Option<TableReport>,
}

/// A serial that is durable.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableReport {
    pub publication: Publication,
    /// Differs whenever the [`Details`] may.
    pub revision: u64,
    /// Differs whenever the export may, and is the same after a restart.
    pub export_tag: String,
}
