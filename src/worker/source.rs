//! Following a file or a URL: read it whenever that is due, and report what it holds.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::link::{Link, renew_if_outdated, report};
use super::messages::{Command, Report, SharedReport, SourceJob, SourceUpdate};
use crate::config::Source;
use crate::confine::Enforced;
use crate::payload::{Now, Timestamp};
use crate::source::{self, Fetched, Fetcher};
use crate::sys;
use crate::view::{Attempt, Data, SourceReport, SourceSettings, check_age};

const FIRST_RETRY: Duration = Duration::from_secs(1);
/// How often a file is looked at while it is being written.
const WRITE_PAUSE: Duration = Duration::from_millis(50);

/// One source, and when to read it next.
struct Follower {
    source: Source,
    fetcher: Box<dyn Fetcher>,
    report: SourceReport,
    unready_since: Option<Instant>,
    next_fetch: Instant,
    retry: Duration,
}

pub fn follow(job: SourceJob, mut link: Link, enforced: &Enforced) -> Result<()> {
    let mut follower = Follower {
        fetcher: source::fetcher(&job.source, &job.limits)?,
        source: job.source,
        report: SourceReport::default(),
        unready_since: None,
        next_fetch: Instant::now(),
        retry: FIRST_RETRY,
    };
    let mut command = Some(Command::Refresh { force: false });
    loop {
        let is_asked_for = command.is_some();
        if follower.fetcher.is_due() || is_asked_for || Instant::now() >= follower.next_fetch {
            // A new process would not know that the operator has forced this.
            if !matches!(command, Some(Command::Refresh { force: true })) {
                renew_if_outdated(enforced);
            }
            let outcome = follower.fetch(is_asked_for);
            if follower.conclude(outcome) {
                follower.send_report();
            }
        }
        if let Some(Command::Refresh { force: true }) = command {
            report(&Report::Force);
        }
        if is_asked_for {
            report(&Report::Done);
        }
        let wait = match follower.unready_since {
            Some(_) => {
                thread::sleep(WRITE_PAUSE);
                Duration::ZERO
            }
            None => follower.next_fetch.saturating_duration_since(Instant::now()),
        };
        command = link.wait(wait, follower.fetcher.changes());
    }
}

impl Follower {
    /// Says whether the source gave an answer.
    fn fetch(&mut self, is_asked_for: bool) -> Result<bool> {
        if let Some(patience) = self.fetcher.patience() {
            report(&Report::Alive(patience));
        }
        let unready_since = self.unready_since.take();
        let known = self.report.data.as_ref().filter(|_| !is_asked_for && !self.is_too_old());
        match self.fetcher.fetch(known.map(|data| data.metadata.origin.revision.as_str()))? {
            Fetched::New(dataset, origin) => {
                self.report.data = Some(Data::new(*dataset, origin, Now::read()));
                Ok(true)
            }
            Fetched::Unchanged => Ok(true),
            Fetched::NotReady => {
                let since = self.unready_since.insert(unready_since.unwrap_or_else(Instant::now));
                let from = &self.source.from;
                let timeout = self.source.timeout();
                ensure!(
                    since.elapsed() < timeout.0,
                    "{from} is still being written after timeout ({timeout})"
                );
                Ok(false)
            }
        }
    }

    /// Records an outcome and sets the next attempt. Says whether there is something to report.
    fn conclude(&mut self, outcome: Result<bool>) -> bool {
        let refresh = self.source.refresh().0;
        let attempt = match outcome {
            Ok(false) => return false,
            Ok(true) => {
                self.report.last_success = Some(Timestamp::now());
                Attempt::Answered
            }
            Err(error) => Attempt::Failed(format!("{error:#}")),
        };
        let wait = if attempt == Attempt::Answered && !self.is_too_old() {
            self.retry = FIRST_RETRY;
            refresh
        } else {
            self.retry = (2 * self.retry).min(refresh);
            self.retry
        };
        // Jitter keeps the caches of a network from asking at the same moment.
        self.next_fetch = Instant::now() + wait.mul_f64(0.8 + 0.2 * fastrand::f64());
        let is_repeated = self.unready_since.is_some() && attempt == self.report.attempt;
        self.report.attempt = attempt;
        !is_repeated
    }

    /// Data that the views refuse for its age is asked for again soon and in full, as after a
    /// failure.
    fn is_too_old(&self) -> bool {
        let settings = SourceSettings::of(&self.source);
        let data = self.report.data.as_ref();
        data.is_some_and(|data| check_age(&settings, &data.metadata, Now::read()).is_err())
    }

    fn send_report(&mut self) {
        report(&Report::Source(Box::new(SourceUpdate {
            report: SharedReport::new(&mut self.report),
            validation: None,
        })));
        sys::trim_heap();
    }
}
