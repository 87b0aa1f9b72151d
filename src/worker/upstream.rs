//! Following another cache. A thread speaks to it and reports each End of Data at once.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::link::{HEARTBEAT, Link, report};
use super::messages::{
    Answer, Command, Encoding, Report, RequestId, SharedReport, SourceJob, SourceUpdate,
    WorkerRequest,
};
use crate::config::{Limits, Source, Url};
use crate::rtr::Version;
use crate::source::upstream::{DeltaQuery, Follower};
use crate::sys;
use crate::view::{Attempt, SourceReport};

/// How long a refresh waits for the outcome of the attempt that it has brought forward.
const RETRY_PATIENCE: Duration = Duration::from_millis(1500);
/// How soon a cache without data is asked again after a refresh.
const RETRY_DELAY: Duration = Duration::from_millis(250);

/// Asks for an attempt now. It is dropped when that has been reported.
type Retry = Sender<()>;

/// The follower's last report, for the other threads.
#[derive(Clone, Default)]
struct Latest(Arc<Mutex<SourceReport>>);

impl Latest {
    fn get(&self) -> SourceReport {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn set(&self, report: SourceReport) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = report;
    }

    fn is_failing(&self) -> bool {
        matches!(self.get().attempt, Attempt::Failed(_))
    }
}

pub fn follow(url: &Url, job: SourceJob, mut link: Link) -> Result<()> {
    let (retry, retries) = mpsc::channel();
    let latest = Latest::default();
    let delta_queries = job
        .is_replicated
        .then(|| serve_deltas(url.clone(), job.source.clone(), job.limits.clone(), latest.clone()));
    let thread_latest = latest.clone();
    let url = url.clone();
    sys::spawn_thread(move || {
        let mut follower = Follower::new(&url, &job.source, &job.limits, job.last.open(None).data);
        if job.is_replicated {
            follower.audit();
        }
        converse(follower, &retries, &thread_latest)
    });
    report(&Report::Done);
    loop {
        let Some(command) = link.wait(HEARTBEAT, None) else { continue };
        if let Command::Ask(id, request) = command {
            match (*request, &delta_queries) {
                (WorkerRequest::Delta { query, version, .. }, Some(queries)) => {
                    queries.send((id, query, version))?
                }
                _ => report(&Report::Answer(id, Err("no replica follows this source".into()))),
            }
            continue;
        }
        if latest.is_failing() {
            let (done, outcome) = mpsc::channel();
            retry.send(done)?;
            let _ = outcome.recv_timeout(RETRY_PATIENCE);
        }
        if let Command::Refresh { force: true } = command {
            report(&Report::Force);
        }
        report(&Report::Done);
    }
}

/// One at a time, so that routers cannot flood the upstream through a replica.
fn serve_deltas(
    url: Url,
    source: Source,
    limits: Limits,
    latest: Latest,
) -> Sender<(RequestId, DeltaQuery, Version)> {
    let (sender, queries) = mpsc::channel::<(RequestId, DeltaQuery, Version)>();
    sys::spawn_thread(move || {
        for (id, query, version) in queries {
            let delta = query.ask(&url, &source, &limits, || latest.get());
            let answer: Result<Answer> = delta.and_then(|delta| Encoding::of_delta(delta, version));
            report(&Report::Answer(id, answer.map_err(|error| format!("{error:#}"))));
            sys::trim_heap();
        }
    });
    sender
}

fn converse(mut follower: Follower, retries: &Receiver<Retry>, latest: &Latest) -> ! {
    let mut waiting = Vec::new();
    loop {
        let has_failed = latest.is_failing();
        let Some(pause) = follower.next_before(has_failed.then(|| Instant::now() + RETRY_DELAY))
        else {
            for retry in retries.try_iter() {
                follower.retry_now();
                waiting.push(retry);
            }
            continue;
        };
        let shared = SharedReport::new(&mut follower.report);
        latest.set(follower.report.clone());
        report(&Report::Source(Box::new(SourceUpdate { report: shared, validation: None })));
        waiting.clear();
        sys::trim_heap();
        if let Ok(retry) = retries.recv_timeout(pause) {
            follower.retry_now();
            waiting.push(retry);
        }
    }
}
