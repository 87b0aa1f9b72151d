//! The thread that follows each view's list of watched routes, and judges them by its table.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use super::requests::Tables;
use crate::confine::opener;
use crate::format::routes::{self, Routes};
use crate::payload::Timestamp;
use crate::source::revision;
use crate::store::{StateDir, change_log};
use crate::sys;
use crate::view::changes::ChangeLog;
use crate::view::watch::{Watch, WatchStatus};
use crate::worker::link::report;
use crate::worker::messages::{Report, WatchJob};

const TICK: Duration = Duration::from_millis(250);
/// How soon it is noticed that a record is about to expire.
const RECHECK: Duration = Duration::from_secs(10);
/// A long list gets no more than this part of a core.
const DUTY_DIVISOR: u32 = 10;

/// The job of each view that watches routes.
pub type WatchJobs = BTreeMap<String, WatchJob>;

/// One view's list.
#[derive(Default)]
struct Watcher {
    watch: Watch,
    /// The file that was last read, and its revision then.
    read: Option<(PathBuf, Option<String>)>,
    status: WatchStatus,
    /// The revision of the table that was last looked at, and when.
    looked: Option<(u64, Instant)>,
}

pub fn start(state: StateDir, tables: Arc<Tables>) -> Sender<WatchJobs> {
    let (sender, news) = mpsc::channel();
    sys::spawn_thread(move || {
        let mut jobs = WatchJobs::new();
        let mut watchers = BTreeMap::<String, Watcher>::new();
        loop {
            match news.recv_timeout(if jobs.is_empty() { Duration::MAX } else { TICK }) {
                Ok(new) => {
                    jobs = new;
                    watchers.retain(|view, _| jobs.contains_key(view));
                    watchers.values_mut().for_each(|watcher| watcher.looked = None);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            let start = Instant::now();
            for (view, job) in &jobs {
                watchers.entry(view.clone()).or_default().work(view, job, &state, &tables);
            }
            thread::sleep((DUTY_DIVISOR * start.elapsed()).min(RECHECK));
        }
    });
    sender
}

fn read(path: &Path) -> Result<Routes> {
    let file = opener::open(path)?;
    ensure!(file.metadata()?.is_file(), "not a regular file");
    let routes = routes::read(file, None)?;
    ensure!(!routes.routes.is_empty(), "it holds no route");
    Ok(routes)
}

impl Watcher {
    fn work(&mut self, view: &str, job: &WatchJob, state: &StateDir, tables: &Tables) {
        let found =
            Some((job.path.clone(), fs::metadata(&job.path).ok().map(|own| revision(&own))));
        let is_new = self.read != found;
        if is_new {
            self.read = found;
            self.take(view, &job.path, state);
        }
        let table = tables.get(view).ok();
        let revision = table.as_ref().map_or(0, |table| table.report.revision);
        let is_due = self.looked.is_none_or(|(old, at)| old != revision || at.elapsed() >= RECHECK);
        if !is_new && !is_due {
            return;
        }
        let mut status = self.status.clone();
        if let Some(table) = table {
            let soon = Timestamp::now() + job.warning;
            let (new, log) =
                self.watch.look(view, [&table.table.inputs, &table.outlook(soon)], soon);
            log.iter().for_each(|(level, text)| log::log!(*level, "{text}"));
            status = WatchStatus { last_error: status.last_error, ..new };
        }
        if is_new || self.looked.is_none() || status != self.status {
            report(&Report::Watch(view.into(), status.clone()));
        }
        self.status = status;
        self.looked = Some((revision, Instant::now()));
    }

    /// A list that cannot be read whole leaves the last one in force too.
    fn take(&mut self, view: &str, path: &Path, state: &StateDir) {
        let outcome = read(path).and_then(|list| {
            let history = change_log::read(&state.change_log(view), &|_| true).unwrap_or_default();
            let fault = list.fault();
            let mut routes = list.routes;
            if fault.is_some() {
                routes.extend(self.watch.routes().cloned());
                routes.sort();
                routes.dedup();
            }
            self.watch.set_routes(routes, &ChangeLog::new(history, Timestamp(0)).withdrawn_vrps());
            fault.map_or(Ok(()), |fault| Err(anyhow::Error::msg(fault)))
        });
        let error = outcome.with_context(|| path.display().to_string()).err();
        self.status.last_error = error.map(|error| format!("{error:#}"));
        self.status.last_error.iter().for_each(|error| log::error!("view {view}: watch: {error}"));
    }
}
