//! Following another cache. A thread speaks to it and reports each End of Data at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::link::{HEARTBEAT, Link, report};
use super::messages::{Command, Report, SharedReport, SourceJob, SourceUpdate};
use crate::config::Url;
use crate::source::upstream::Follower;
use crate::sys;
use crate::view::Attempt;

/// How long a refresh waits for the outcome of the attempt that it has brought forward.
const RETRY_PATIENCE: Duration = Duration::from_millis(1500);
/// How soon a cache without data is asked again after a refresh.
const RETRY_DELAY: Duration = Duration::from_millis(250);

/// Asks for an attempt now. It is dropped when that has been reported.
type Retry = Sender<()>;

pub fn follow(url: &Url, job: SourceJob, mut link: Link) -> Result<()> {
    let (retry, retries) = mpsc::channel();
    let is_failing = Arc::new(AtomicBool::new(false));
    let thread_is_failing = is_failing.clone();
    let url = url.clone();
    sys::spawn_thread(move || {
        let follower = Follower::new(&url, &job.source, &job.limits, job.last.open(None).data);
        converse(follower, &retries, &thread_is_failing)
    });
    report(&Report::Done);
    loop {
        let Some(command) = link.wait(HEARTBEAT, None) else { continue };
        if is_failing.load(Ordering::SeqCst) {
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

fn converse(mut follower: Follower, retries: &Receiver<Retry>, is_failing: &AtomicBool) -> ! {
    let mut waiting = Vec::new();
    loop {
        let has_failed = is_failing.load(Ordering::SeqCst);
        let Some(pause) = follower.next_before(has_failed.then(|| Instant::now() + RETRY_DELAY))
        else {
            for retry in retries.try_iter() {
                follower.retry_now();
                waiting.push(retry);
            }
            continue;
        };
        is_failing.store(follower.report.attempt != Attempt::Answered, Ordering::SeqCst);
        let shared = SharedReport::new(&mut follower.report);
        report(&Report::Source(Box::new(SourceUpdate { report: shared, validation: None })));
        waiting.clear();
        sys::trim_heap();
        if let Ok(retry) = retries.recv_timeout(pause) {
            follower.retry_now();
            waiting.push(retry);
        }
    }
}
