//! Following one source: fetch, guard, and keep its last good data as a snapshot.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::link::{Link, report};
use super::messages::{Command, Held, Report, SourceJob, SourceStatus, Upstream};
use crate::config::Source;
use crate::payload::{Dataset, Table, Timestamp};
use crate::source::{self, Fetched, Fetcher};
use crate::store::lease::Lease;
use crate::store::snapshot::{self, Metadata, Origin, Snapshot};
use crate::store::{self, OpenError, Stamp};
use crate::sys;
use crate::view::guard;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const RPKI_RETRY: Duration = Duration::from_secs(60);

struct Follower {
    source: Source,
    path: PathBuf,
    /// To notice the snapshot being deleted or damaged.
    stored: Option<Stamp>,
    fetcher: Box<dyn Fetcher>,
    /// As it was last written.
    lease: Option<Lease>,
    lease_path: PathBuf,
    /// The revision that is stored or held. Unset at a start, because the settings may have
    /// changed.
    known: Option<String>,
    unready_since: Option<Instant>,
    status: SourceStatus,
    /// The newest update that is held, and when the first of them came.
    held: Option<(Dataset, Metadata, Instant)>,
    next_fetch: Instant,
    retry: Duration,
}

pub fn follow(job: SourceJob, mut link: Link) -> Result<()> {
    let lease_path = job.state.lease(&job.source.name);
    let saved = source::Saved {
        table: saved_table(&job),
        rpki_cache: Some(job.state.rpki_cache(&job.source.name)),
    };
    let lease = Lease::read(&lease_path).filter(|_| job.source.from.is_upstream());
    let upstream = lease.as_ref().map(|lease| Upstream::of(lease, false));
    let mut follower = Follower {
        path: job.state.snapshot(&job.source.name),
        stored: None,
        fetcher: source::fetcher(&job.source, &job.limits, saved)?,
        lease,
        lease_path,
        source: job.source,
        known: None,
        unready_since: None,
        status: SourceStatus { upstream, ..SourceStatus::default() },
        held: None,
        next_fetch: Instant::now(),
        retry: FIRST_RETRY,
    };
    let (mut reported, mut commands) = (SourceStatus::default(), Vec::new());
    loop {
        follower.review_snapshot();
        // The last good data must not wait for a slow first fetch.
        follower.report_change(&mut reported);
        let is_forced = commands.contains(&Command::Refresh { force: true });
        if follower.fetcher.is_due()
            || !commands.is_empty()
            || Instant::now() >= follower.next_fetch
        {
            let outcome = follower.fetch(!commands.is_empty());
            follower.conclude(outcome);
            follower.renew_lease();
            follower.status.validation = follower.fetcher.validation().cloned();
        }
        let hold = follower.source.shrink_hold.0;
        if let Some((data, metadata, _)) =
            follower.held.take_if(|held| is_forced || held.2.elapsed() >= hold)
        {
            log::warn!("source {}: taking the held update", follower.source.name);
            if let Err(error) = follower.store(&data, metadata) {
                follower.known = None;
                follower.conclude(Err(error));
            }
            follower.renew_lease();
        }
        follower.report_change(&mut reported);
        commands = link.next();
    }
}

/// What another cache had given before a restart. Its place in history holds only for that very
/// table.
fn saved_table(job: &SourceJob) -> Option<(Lease, Table)> {
    let Source { name, from, .. } = &job.source;
    let lease = Lease::read(&job.state.lease(name)).filter(|_| from.is_upstream())?;
    let snapshot = Snapshot::open(&job.state.snapshot(name)).ok()?;
    let Origin { from: origin, revision, .. } = &snapshot.metadata().origin;
    let is_same = *origin == from.to_string() && *revision == lease.revision;
    Some((lease, Dataset::into_table([snapshot.dataset().ok().filter(|_| is_same)?])))
}

impl Follower {
    fn report_change(&self, reported: &mut SourceStatus) {
        if self.status != *reported {
            *reported = self.status.clone();
            report(&Report::Source(Box::new(reported.clone())));
            sys::trim_heap();
        }
    }

    fn renew_lease(&mut self) {
        let Some((lease, is_connected)) = self.fetcher.lease() else { return };
        // A table that could not be stored must not keep the one before it alive.
        let is_extended = self.lease.as_ref().is_none_or(|old| lease.expires > old.expires);
        if (is_connected || is_extended) && self.known.as_ref() != Some(&lease.revision) {
            self.status.upstream.iter_mut().for_each(|upstream| upstream.is_connected = false);
            return;
        }
        // While the guard holds what it had, a cache that has withdrawn everything yields like one
        // that is lost.
        let is_emptied = self.held.as_ref().is_some_and(|(data, ..)| data.is_empty());
        self.status.upstream = Some(Upstream::of(lease, is_connected && !is_emptied));
        if self.lease.as_ref() != Some(lease) {
            match lease.write(&self.lease_path) {
                Ok(()) => self.lease = Some(lease.clone()),
                Err(error) => log::debug!("cannot write {}: {error}", self.lease_path.display()),
            }
        }
    }

    /// Takes up a snapshot from before the start, or forgets one that has since been harmed.
    fn review_snapshot(&mut self) {
        let stamp = Stamp::at(&self.path);
        if stamp != self.stored {
            let opened = Snapshot::open(&self.path);
            if let Err(OpenError::Damaged(cause)) = &opened {
                store::set_aside(&self.path, cause);
            }
            self.status.snapshot = opened.ok().map(|snapshot| snapshot.metadata().clone());
            self.stored = stamp;
            self.known = None;
            self.next_fetch = Instant::now();
        }
    }

    /// Says whether the source gave an answer.
    fn fetch(&mut self, is_asked_for: bool) -> Result<bool> {
        if let Some(patience) = self.fetcher.patience() {
            report(&Report::Alive(patience));
        }
        let unready_since = self.unready_since.take();
        match self.fetcher.fetch(self.known.as_deref().filter(|_| !is_asked_for))? {
            Fetched::New(data, origin) => {
                let revision = origin.revision.clone();
                self.known = None;
                self.judge(*data, origin)?;
                self.known = Some(revision);
                Ok(true)
            }
            Fetched::Unchanged => Ok(true),
            Fetched::Connecting => Ok(false),
            Fetched::NotReady => {
                let since = self.unready_since.insert(unready_since.unwrap_or_else(Instant::now));
                let (from, timeout) = (&self.source.from, self.source.timeout());
                ensure!(
                    since.elapsed() < timeout.0,
                    "{from} is still being written after timeout ({timeout})"
                );
                Ok(false)
            }
        }
    }

    /// Refuses, holds or stores new data.
    fn judge(&mut self, data: Dataset, mut origin: Origin) -> Result<()> {
        let now = Timestamp::now();
        origin.built = guard::credible_date(
            &origin,
            self.status.snapshot.as_ref().map(|old| &old.origin),
            now,
        );
        let metadata = Metadata::of(&data, origin);
        guard::check_age(&self.source, &metadata, now)?;
        if self.status.snapshot.as_ref() == Some(&metadata) {
            self.held = None;
            self.status.held = None;
            return Ok(());
        }
        match guard::reason_to_hold(&self.source, &self.path, &data, &metadata, now) {
            Some(reason) => self.hold(data, metadata, reason, now),
            None => self.store(&data, metadata)?,
        }
        Ok(())
    }

    fn hold(&mut self, data: Dataset, metadata: Metadata, reason: String, now: Timestamp) {
        let since = self.status.held.as_ref().map_or(now, |held| held.since);
        let held = Held { reason, since, until: since + self.source.shrink_hold.0 };
        if self.status.held.as_ref() != Some(&held) {
            log::error!(
                "source {}: an update is held until {}, because {}; `vrpd refresh --force` takes \
                 it now",
                self.source.name,
                held.until,
                held.reason
            );
        }
        self.status.held = Some(held);
        self.held =
            Some((data, metadata, self.held.as_ref().map_or_else(Instant::now, |held| held.2)));
    }

    fn store(&mut self, data: &Dataset, metadata: Metadata) -> Result<()> {
        self.held = None;
        self.status.held = None;
        let stamp = snapshot::write(&self.path, data, &metadata)
            .with_context(|| format!("cannot write {}", self.path.display()))?;
        let (name, skipped) = (&self.source.name, &metadata.skipped);
        log::info!("source {name}: loaded {}", metadata.counts);
        if skipped.count > 0
            && self.status.snapshot.as_ref().is_none_or(|old| old.skipped.count != skipped.count)
        {
            log::warn!(
                "source {name}: skipped {} entries: {}",
                skipped.count,
                skipped.samples.join("; ")
            );
        }
        self.stored = Some(stamp);
        self.status.snapshot = Some(metadata);
        Ok(())
    }

    /// Records an outcome, logs a failure once, and sets the next attempt.
    fn conclude(&mut self, outcome: Result<bool>) {
        let (name, refresh) = (&self.source.name, self.source.refresh().0);
        let wait = match outcome {
            Ok(false) => return,
            Ok(true) => {
                if self.status.last_error.take().is_some() {
                    log::info!("source {name}: working again");
                }
                self.status.last_success = Some(Timestamp::now());
                self.retry = FIRST_RETRY;
                refresh
            }
            Err(error) => {
                let cause = format!("{error:#}");
                if self.status.last_error.as_ref() != Some(&cause) {
                    let kept = if self.status.snapshot.is_some() {
                        "; its last good data stays"
                    } else {
                        ""
                    };
                    log::error!("source {name}: {cause}{kept}");
                }
                self.status.last_error = Some(cause);
                // A failed validation has asked many servers, which are not to be asked again at
                // once.
                let least = if self.source.from.is_rpki() { RPKI_RETRY } else { Duration::ZERO };
                self.retry = (2 * self.retry).max(least).min(refresh);
                self.retry
            }
        };
        self.status.is_tried = true;
        // Jitter keeps the caches of a network from asking at the same moment.
        self.next_fetch = Instant::now() + wait.mul_f64(0.8 + 0.2 * fastrand::f64());
    }
}
