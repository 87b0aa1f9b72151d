//! Answering the server's questions about tables. Each kind has a thread of its own, so that none
//! waits for another, or for the journal's disk.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use flate2::Compression;
use flate2::write::GzEncoder;
use rustix::fs::{Mode, OFlags};
use serde_json::{Map, json};

use crate::format::write;
use crate::payload::Timestamp;
use crate::rtr::Version;
use crate::rtr::blob::FullTable;
use crate::rtr::cache::Body;
use crate::slurm::{RuleKind, Strictness};
use crate::store::StateDir;
use crate::sys::{self, MemoryFile};
use crate::view::lookup::RouteValidator;
use crate::view::overrides::Overrides;
use crate::view::validity::Basis;
use crate::view::{JournalRetention, ServedTable, SlurmSet, StoredView, TableInputs};
use crate::wire::Attachment;
use crate::worker::link::report;
use crate::worker::messages::{
    Answer, Details, Encoding, Report, RequestId, RuleTotals, TableReport, TableRequest,
};

/// Ample time for the server to close its own descriptor of a file that it has handed over.
const CLOSE_DELAY: Duration = Duration::from_millis(100);
/// After a job that took longer, the memory that it used goes back to the system.
const LONG_JOB: Duration = Duration::from_millis(2);

/// A table that the server has been told of.
pub struct AnnouncedTable {
    pub table: ServedTable,
    pub built: Timestamp,
    pub report: TableReport,
    pub journal: Option<JournalRetention>,
    pub strictness: Strictness,
    pub overrides: Overrides,
    /// The SLURM set without the exceptions.
    pub standing: Arc<SlurmSet>,
    /// What the view would serve without its freeze and with all that is held.
    pub pending: Option<TableInputs>,
}

/// Reports an answer that comes in a file, or else why there is none.
pub fn answer_with(id: RequestId, work: impl FnOnce() -> Result<Answer>) {
    let start = Instant::now();
    let answer = work().or_else(|error| Answer::new(format!("{error:#}"), None));
    report(&Report::Answer(id, answer.map_err(|error| error.to_string())));
    if start.elapsed() >= LONG_JOB {
        sys::trim_heap();
    }
}

/// The newest table of each view, by name.
#[derive(Default)]
pub struct Tables(Mutex<TableMap>);

type TableMap = BTreeMap<String, Arc<AnnouncedTable>>;

impl Tables {
    pub fn replace(&self, tables: TableMap) -> TableMap {
        std::mem::replace(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner), tables)
    }

    pub fn get(&self, view: &str) -> Result<Arc<AnnouncedTable>> {
        let table = self.0.lock().unwrap_or_else(PoisonError::into_inner).get(view).cloned();
        table.with_context(|| format!("view {view} has no data"))
    }
}

type Job = Box<dyn FnOnce() + Send>;

/// Passes each request to the thread for its kind.
pub struct Dispatcher {
    tables: Arc<Tables>,
    state: StateDir,
    threads: HashMap<&'static str, Sender<Job>>,
}

impl Dispatcher {
    pub fn new(tables: Arc<Tables>, state: StateDir) -> Dispatcher {
        Dispatcher { tables, state, threads: HashMap::new() }
    }

    /// The answer is about the table as it is now, however long the request waits for its turn.
    pub fn answer(&mut self, id: RequestId, view: String, request: TableRequest) {
        let kind = match request {
            TableRequest::Encode { body: Body::Full, .. } => "tables",
            TableRequest::Encode { .. } => "deltas",
            TableRequest::Details => "details",
            TableRequest::Export { .. } => "exports",
            TableRequest::Lookup(..) => "lookups",
        };
        let table = self.tables.get(&view);
        let state = self.state.clone();
        self.run(kind, move || {
            let start = Instant::now();
            let answer = table.and_then(|table| table.answer(view, request, &state));
            report(&Report::Answer(id, answer.map_err(|error| format!("{error:#}"))));
            if start.elapsed() >= LONG_JOB {
                sys::trim_heap();
            }
        });
    }

    pub fn close(&mut self, files: Vec<Attachment>) {
        let due = Instant::now() + CLOSE_DELAY;
        self.run("closing", move || {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            drop(files);
        });
    }

    fn run(&mut self, kind: &'static str, job: impl FnOnce() + Send + 'static) {
        let thread = self.threads.entry(kind).or_insert_with(|| {
            let (sender, jobs) = mpsc::channel::<Job>();
            sys::spawn_thread(move || jobs.into_iter().for_each(|job| job()));
            sender
        });
        let _ = thread.send(Box::new(job));
    }
}

impl AnnouncedTable {
    fn answer(&self, view: String, request: TableRequest, state: &StateDir) -> Result<Answer> {
        let publication = &self.table.publication;
        let needs_table = matches!(request, TableRequest::Export { .. } | TableRequest::Lookup(..));
        ensure!(publication.has_table || !needs_table, "view {view} has no data");
        match request {
            TableRequest::Encode { serial, version, body } => {
                ensure!(serial == publication.serial, "serial {serial} is no longer the newest");
                match body {
                    Body::Full => self.encode_table(version),
                    Body::Since(from) => Encoding::of_delta(self.table.delta(from), version),
                    Body::Unchanged => bail!("that response has no records"),
                }
            }
            TableRequest::Details => self.details(),
            TableRequest::Export { gzip } => {
                Answer::new(&self.report.export_tag, Some(self.export(gzip, state)?))
            }
            TableRequest::Lookup(question, roas) => {
                let validator = RouteValidator { roas, ..self.validator(view) };
                Answer::new(validator.answer(&question)?, None)
            }
        }
    }

    /// What the view is heading for, once the overrides that end by `time` have ended.
    pub fn outlook(&self, time: Timestamp) -> TableInputs {
        let present = &self.table.inputs;
        let overrides = self.overrides.lasting(time);
        if overrides == self.overrides {
            return present.clone();
        }
        let is_resumed = overrides.freeze != self.overrides.freeze;
        let inputs = self.pending.as_ref().filter(|_| is_resumed).unwrap_or(present);
        let mut view =
            StoredView { slurm: Some(self.standing.clone()), overrides, ..StoredView::default() };
        view.combine_rules();
        TableInputs { slurm: view.rules(), ..inputs.clone() }
    }

    pub fn validator(&self, view: String) -> RouteValidator {
        let serial = Some(self.table.publication.serial);
        let basis = Basis { generated: self.built.to_string(), view: Some(view), serial };
        RouteValidator::new(basis, self.table.inputs.clone())
    }

    fn encode_table(&self, version: Version) -> Result<Answer> {
        let ServedTable { publication, inputs, .. } = &self.table;
        let mut table = FullTable::new(publication.counts, inputs.keys_and_aspas(), version);
        let file = MemoryFile::create("blob")?;
        file.reserve(table.layout.len())?;
        let write = |(offset, bytes): (usize, Vec<u8>)| file.0.write_all_at(&bytes, offset as u64);
        let mut written = Ok(());
        inputs.for_each_run(|run| {
            if written.is_ok() {
                written = table.encode_run(run).and_then(write);
            }
        });
        written.and_then(|()| write(table.encode_rest()?))?;
        Answer::new(Encoding::Blob(table.layout), Some(file.seal()?))
    }

    fn details(&self) -> Result<Answer> {
        let rules = self.table.inputs.rules();
        let totals = |kind| {
            let hits = || rules.iter().filter(move |rule| rule.kind == kind).map(|rule| rule.hits);
            RuleTotals { rules: hits().count(), hits: hits().sum() }
        };
        let details = Details {
            revision: self.report.revision,
            history: self.table.history.retained(self.table.publication.counts),
            filters: totals(RuleKind::Filter),
            assertions: totals(RuleKind::Assertion),
        };
        let json = serde_json::to_vec(&rules)?;
        let file = (!rules.is_empty()).then(|| sys::sealed_copy("rules", &json)).transpose()?;
        Answer::new(details, file)
    }

    /// The file has no name, so nothing can change it and nothing is left behind. It is on disk if
    /// possible, since it is five times as large as the table.
    fn export(&self, gzip: bool, state: &StateDir) -> Result<OwnedFd> {
        let on_disk = || {
            let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
            let file = File::from(rustix::fs::open(state.tables(), flags, Mode::RUSR)?);
            self.write_export(&file, gzip).map(|()| file.into())
        };
        on_disk().or_else(|_| {
            let file = MemoryFile::create("export")?;
            self.write_export(&file.0, gzip)?;
            Ok(file.seal()?)
        })
    }

    fn write_export(&self, file: &File, gzip: bool) -> Result<()> {
        if gzip {
            self.write_json(GzEncoder::new(file, Compression::fast()))?.finish()?;
        } else {
            self.write_json(file)?;
        }
        Ok(())
    }

    fn write_json<W: Write>(&self, out: W) -> Result<W> {
        let mut data = self.table.inputs.annotated();
        data.generated = Some(self.built);
        let serial = json!(self.table.publication.serial);
        let mut out = BufWriter::with_capacity(256 << 10, out);
        write::json(&mut out, &data, Map::from_iter([("serial".into(), serial)]))?;
        Ok(out.into_inner().map_err(|error| error.into_error())?)
    }
}
