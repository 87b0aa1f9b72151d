//! The thread that writes each view's long history, and answers what needs it. It hears of a table
//! before the server does, so no answer lags behind a serial.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::Input;
use super::requests::{AnnouncedTable, answer_with};
use crate::payload::{Record, Timestamp};
use crate::store::StateDir;
use crate::store::change_log::{self, ChangeLogFile};
use crate::store::table_copy::TableCopy;
use crate::sys;
use crate::view::changes::{ChangeList, ChangeLog, LogEntry, Point, Selection, Version};
use crate::view::inputs::Input as SourceInput;
use crate::view::lookup::RouteValidator;
use crate::view::overrides::{Instruction, Order};
use crate::view::validity::Basis;
use crate::view::{JournalRetention, ServedTable, TableInputs};
use crate::worker::messages::{Answer, HistoryRequest, RequestId, Which};

/// How often entries are deleted for their age. It is long, so that a clock that is wrong for a
/// while costs none.
const PRUNE_INTERVAL: Duration = Duration::from_secs(6 * 3600);

const ACTIVITY_SHARED_FOR: Duration = Duration::from_secs(30);
const SHARED_PERIODS: usize = 4;

/// What the thread is given.
pub enum Job {
    /// The present table of each view.
    Record(BTreeMap<String, Arc<AnnouncedTable>>),
    Ask(RequestId, String, HistoryRequest),
    /// It goes on to the machine, with the past that a rollback needs.
    Obey(RequestId, String, Order),
}

/// One view's history.
#[derive(Default)]
struct Recorder {
    file: Option<ChangeLogFile>,
    /// The newest table that has been heard of.
    table: Option<Arc<AnnouncedTable>>,
    /// The table of the file's newest entry.
    recorded: Option<ServedTable>,
    failure: Option<String>,
    /// Recent answers about the present table by their periods, which open pages share.
    activity: Vec<(Duration, Instant, Vec<u8>)>,
}

/// The histories of all views.
struct Historian {
    state: StateDir,
    views: BTreeMap<String, Recorder>,
    machine: Sender<Input>,
}

/// `restored` are the tables that the views start with.
pub fn start(
    state: StateDir,
    restored: Vec<(String, ServedTable)>,
    machine: Sender<Input>,
) -> Sender<Job> {
    let recorder =
        |(name, table)| (name, Recorder { recorded: Some(table), ..Recorder::default() });
    let historian =
        Historian { state, views: restored.into_iter().map(recorder).collect(), machine };
    let (sender, jobs) = mpsc::channel();
    sys::spawn_thread(move || historian.run(&jobs));
    sender
}

impl Historian {
    fn run(mut self, jobs: &Receiver<Job>) {
        let mut next_pruning = Instant::now() + PRUNE_INTERVAL;
        loop {
            match jobs.recv_timeout(next_pruning.saturating_duration_since(Instant::now())) {
                Ok(Job::Record(tables)) => {
                    self.views.retain(|name, recorder| {
                        tables.contains_key(name) || recorder.table.is_none()
                    });
                    for (name, table) in tables {
                        let recorder = self.views.entry(name.clone()).or_default();
                        if recorder.table.as_ref().map(|old| old.table.publication.serial)
                            != Some(table.table.publication.serial)
                        {
                            recorder.activity.clear();
                        }
                        recorder.table = Some(table);
                        recorder.record(&self.state, &name, false);
                    }
                }
                Ok(Job::Ask(id, view, request)) => answer_with(id, || self.answer(&view, request)),
                Ok(Job::Obey(id, view, order)) => self.pass_on(id, view, order),
                Err(RecvTimeoutError::Timeout) => {
                    self.views
                        .iter_mut()
                        .for_each(|(name, own)| own.record(&self.state, name, true));
                    next_pruning = Instant::now() + PRUNE_INTERVAL;
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn table(&self, view: &str) -> Result<Arc<AnnouncedTable>> {
        let table = self.views.get(view).and_then(|recorder| recorder.table.clone());
        table.with_context(|| format!("view {view} has had no table yet"))
    }

    /// Up to the view's present table.
    fn log(&mut self, view: &str, is_wanted: &dyn Fn(&Record) -> bool) -> Result<ChangeLog> {
        let table = self.table(view)?;
        let Some(JournalRetention { age, .. }) = table.journal else {
            bail!("view {view} keeps no history, because its journal is \"off\"");
        };
        if let Some(recorder) = self.views.get_mut(view) {
            recorder.record(&self.state, view, false);
            recorder.failure.iter().try_for_each(|cause| bail!("{cause}"))?;
        }
        let path = self.state.change_log(view);
        let entries =
            change_log::read(&path, is_wanted).with_context(|| path.display().to_string())?;
        let log = ChangeLog::new(entries, Timestamp::now() - age);
        let is_current =
            log.newest().is_some_and(|newest| newest.is_same_table(&Version::of(&table.table)));
        ensure!(is_current, "{} is damaged", path.display());
        Ok(log)
    }

    /// With all records. A time in the future is most likely a local time that was taken for UTC.
    fn log_since(&mut self, view: &str, point: Point) -> Result<ChangeLog> {
        let now = Timestamp::now();
        let is_future = matches!(point, Point::Time(time) if time > now);
        ensure!(!is_future, "{point} is in the future; times are in UTC, where it is now {now}");
        self.log(view, &|_| true)
    }

    fn pass_on(&mut self, id: RequestId, view: String, order: Order) {
        let past = match order.instruction {
            Instruction::Rollback(point) => {
                let log = self.log_since(&view, point);
                log.and_then(|log| log.sources_at(point, &self.table(&view)?.table.inputs))
                    .map(Some)
            }
            _ => Ok(None),
        };
        match past {
            Ok(past) => _ = self.machine.send(Input::Order(id, view, order, past)),
            Err(error) => answer_with(id, || Err(error)),
        }
    }

    fn activity(&mut self, view: &str, period: Duration) -> Result<Vec<u8>> {
        let records = self.table(view)?.table.publication.counts.total();
        let shared = &mut self.views.entry(view.into()).or_default().activity;
        shared.retain(|(_, made, _)| made.elapsed() < ACTIVITY_SHARED_FOR);
        if let Some((.., bytes)) = shared.iter().find(|(own, ..)| *own == period) {
            return Ok(bytes.clone());
        }
        let now = Timestamp::now();
        let bytes =
            serde_json::to_vec(&self.log(view, &|_| true)?.activity(now - period, now, records))?;
        let shared = &mut self.views.entry(view.into()).or_default().activity;
        shared.insert(0, (period, Instant::now(), bytes.clone()));
        shared.truncate(SHARED_PERIODS);
        Ok(bytes)
    }

    fn answer(&mut self, view: &str, request: HistoryRequest) -> Result<Answer> {
        let table = self.table(view)?;
        let serial = table.table.publication.serial;
        let bytes = match request {
            // Those who follow the changes ask this again and again.
            HistoryRequest::Changes(query) if query.since == Some(Point::Serial(serial)) => {
                serde_json::to_vec(&ChangeList { serial: Some(serial), ..ChangeList::default() })?
            }
            HistoryRequest::Changes(query) => {
                let log = self.log(view, &|record| query.selection.has(record))?;
                serde_json::to_vec(&log.list(&query)?)?
            }
            HistoryRequest::Activity(period) => self.activity(view, period)?,
            HistoryRequest::Lookup { question, at, roas } => {
                let mut validator = RouteValidator { roas, ..self.validator(view, at)? };
                if let Some(route) = question.sole_route().and_then(|route| route.announcement()) {
                    let selection = Selection { prefixes: vec![route.prefix], asns: vec![] };
                    let covering = validator.inputs.covering(route.prefix);
                    let log = self.log(view, &|record| selection.has(record));
                    let point = at.unwrap_or(Point::Serial(serial));
                    validator.story = log.and_then(|log| log.story(&route, covering, point)).ok();
                }
                (validator.answer(&question)? + "\n").into_bytes()
            }
            HistoryRequest::Records { selection, at } => {
                serde_json::to_vec(&self.validator(view, at)?.records(&selection))?
            }
            HistoryRequest::Copy(which) => self.copy(view, which)?.encode()?,
        };
        Answer::new((), Some(sys::sealed_copy("answer", &bytes)?))
    }

    fn validator(&mut self, view: &str, at: Option<Point>) -> Result<RouteValidator> {
        let table = self.table(view)?;
        let Some(point) = at else {
            ensure!(table.table.publication.has_table, "view {view} has no data");
            return Ok(table.validator(view.into()));
        };
        let (Version { serial, time, .. }, past) =
            self.log_since(view, point)?.table_at(point, &table.table.inputs)?;
        let sources = vec![SourceInput::of_table(format!("serial {serial}"), &past, time)];
        let basis =
            Basis { generated: time.to_string(), view: Some(view.into()), serial: Some(serial) };
        Ok(RouteValidator::new(basis, TableInputs { sources, ..TableInputs::default() }))
    }

    fn copy(&mut self, view: &str, which: Which) -> Result<TableCopy> {
        let table = self.table(view)?;
        let present = &table.table.inputs;
        let mut version = Version::of(&table.table);
        let (records, slurm, overrides) = match which {
            Which::Present => {
                ensure!(version.has_table, "view {view} has no data");
                (present.merged(), present.slurm.locations.clone(), table.overrides.clone())
            }
            Which::Pending => {
                let pending = table.pending.as_ref();
                let pending = pending
                    .with_context(|| format!("view {view} is not frozen, and no update is held"))?;
                (pending.merged(), pending.slurm.locations.clone(), table.overrides.clone())
            }
            Which::Past(point) => {
                let (then, records) = self.log_since(view, point)?.table_at(point, present)?;
                version = then;
                (records, Vec::new(), Default::default())
            }
        };
        let Version { serial, time, .. } = version;
        Ok(TableCopy { serial, time, slurm, strictness: table.strictness, overrides, records })
    }
}

impl Recorder {
    fn record(&mut self, state: &StateDir, view: &str, prunes_by_age: bool) {
        let Some(announced) = self.table.clone() else { return };
        let path = state.change_log(view);
        let Some(JournalRetention { age, bytes }) = announced.journal else {
            *self = Recorder { table: Some(announced), ..Recorder::default() };
            return change_log::remove(&path);
        };
        let mut write = || {
            let known = self.file.take().filter(|file| !file.is_changed_from_outside());
            let mut file = known.map_or_else(|| ChangeLogFile::open(&path), Ok)?;
            for entry in LogEntry::missing(
                file.newest(),
                self.recorded.as_ref(),
                &announced.table,
                Timestamp::now(),
            ) {
                file.append(&entry)?;
            }
            file.prune(if prunes_by_age { Timestamp::now() - age } else { Timestamp(0) }, bytes)?;
            std::io::Result::Ok(file)
        };
        let written = write().map_err(|error| format!("cannot write {}: {error}", path.display()));
        let failure = written.as_ref().err().cloned();
        if let Some(cause) = failure.as_ref().filter(|_| failure != self.failure) {
            log::warn!("view {view}: {cause}; its history falls behind");
        }
        self.failure = failure;
        self.file = written.ok();
        self.recorded = Some(announced.table.clone());
    }
}
