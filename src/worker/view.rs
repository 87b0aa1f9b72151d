//! Maintaining one view: whenever its inputs or the time call for it, publish the next generation.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::exceptions;
use super::link::{Link, report};
use super::messages::{Command, Input, Report, ViewJob, ViewStatus};
use crate::format::Format;
use crate::payload::{Dataset, Table, Timestamp};
use crate::rtr::{Serial, SessionIds};
use crate::store::generation::{self, Lineage, Metadata, Stored};
use crate::store::lease::Lease;
use crate::store::snapshot::Snapshot;
use crate::store::{self, OpenError, Stamp};
use crate::sys;
use crate::view::select::{self, SourceState, UpstreamExpiry};

/// Records that expire within this long of the last batch wait for the next one.
const EXPIRY_BATCH: Duration = Duration::from_secs(30);
/// How long a table waits for the first attempt of a source that would be part of it.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(2);
/// How long a replaced file is kept open, so that freeing its pages falls to this process and not
/// the server.
const AFTERLIFE: Duration = Duration::from_secs(2);

struct Builder {
    job: ViewJob,
    path: PathBuf,
    status: ViewStatus,
    source_states: BTreeMap<String, SourceState>,
    exceptions: exceptions::Follower,
    /// What the server was last given.
    announced: Option<Metadata>,
    replaced: Option<(File, Instant)>,
    waiting_since: Option<Instant>,
    /// The span of wall-clock time for which the last build holds.
    valid: std::ops::Range<Timestamp>,
    last_batch: Timestamp,
    next_expiry: Timestamp,
}

/// One source's part in a build.
struct Candidate<'a> {
    input: &'a Input,
    snapshot: Option<Snapshot>,
    source_state: SourceState,
}

pub fn maintain(job: ViewJob, mut link: Link) -> Result<()> {
    let path = job.state.generation(&job.name);
    let _lock =
        job.state.lock_view(&job.name).with_context(|| format!("cannot use {}", path.display()))?;
    let mut builder = Builder {
        source_states: BTreeMap::new(),
        exceptions: exceptions::Follower::new(&job),
        job,
        path,
        status: ViewStatus::default(),
        announced: None,
        replaced: None,
        waiting_since: None,
        valid: Timestamp(0)..Timestamp(0),
        last_batch: Timestamp(0),
        next_expiry: Timestamp::NEVER,
    };
    let mut is_changed = true;
    loop {
        let is_harmed =
            builder.announced.as_ref().is_some_and(|known| known.stamp != Stamp::at(&builder.path));
        let is_resting = builder.status.last_error.is_some();
        if is_changed || (is_harmed && !is_resting) || !builder.valid.contains(&Timestamp::now()) {
            builder.update();
            sys::trim_heap();
        }
        builder.replaced.take_if(|(_, since)| since.elapsed() >= AFTERLIFE);
        let commands = link.next();
        is_changed = builder.exceptions.poll() || !commands.is_empty();
        for command in commands {
            match command {
                Command::Build(job) => builder.job = *job,
                _ => builder.exceptions.refresh(),
            }
        }
        if !builder.exceptions.follows(&builder.job) {
            builder.exceptions = exceptions::Follower::new(&builder.job);
        }
    }
}

impl Builder {
    fn update(&mut self) {
        let now = Timestamp::now();
        self.valid = now..Timestamp::NEVER;
        let (published, error) = match self.build(now) {
            Ok(published) => (published, None),
            Err(error) => (None, Some(format!("{error:#}"))),
        };
        if let Some(cause) = &error {
            if self.status.last_error != error {
                log::error!("view {}: {cause}; routers keep what they have", self.job.name);
            }
            self.valid.end = now + RETRY;
            self.status.is_settled = true;
        }
        self.status.last_error = error;
        self.status.slurm = self.exceptions.status.clone();
        let news = published.and_then(|metadata| self.take_as_news(&metadata));
        report(&Report::View(Box::new(self.status.clone()), news));
    }

    /// Gives the generation to serve, unless that is to stay as it is.
    fn build(&mut self, now: Timestamp) -> Result<Option<Metadata>> {
        let stored = self.open()?;
        let inputs = self.job.inputs.clone();
        let candidates =
            inputs.iter().map(|input| self.appraise(input, now)).collect::<Result<Vec<_>>>()?;
        let winner = select::winning_preference(
            candidates.iter().map(|c| (&c.input.source, c.source_state)),
        );
        let has_table = winner.is_some() || inputs.is_empty();
        let is_orphaned =
            !has_table && stored.as_ref().is_some_and(|s| self.may_outlive(s, &candidates, now));
        // After a restart routers are served at once, unless the table is about to be withdrawn.
        if let Some(stored) = stored.as_ref().filter(|_| has_table || is_orphaned)
            && let Some(news) = self.take_as_news(stored.metadata())
        {
            report(&Report::Generation(news));
        }
        self.exceptions.current();
        if self.awaits_first_attempt(&candidates, winner, now) {
            return Ok(None);
        }
        self.status.is_settled = true;
        let chosen: Vec<_> = candidates
            .iter()
            .filter(|c| c.source_state.is_usable() && Some(c.input.source.preference) == winner)
            .collect();
        self.note_choice(&chosen, !has_table && !is_orphaned);
        if has_table {
            let table = self.table(&chosen, now)?;
            self.publish(stored, Some(table), now)
        } else if stored.is_some() && !is_orphaned {
            self.publish(stored, None, now)
        } else {
            Ok(None)
        }
    }

    /// The generation on disk, if a history may continue from it.
    fn open(&mut self) -> Result<Option<Stored>> {
        let cause = match Stored::open(&self.path) {
            Ok(stored) => {
                let (new, old) = (stored.metadata(), self.announced.as_ref());
                let Some(old) = old.filter(|old| !old.is_same_generation(new)) else {
                    return Ok(Some(stored));
                };
                // The next one is ours too: its rename succeeded, and making that durable failed.
                if (old.session_ids, old.serial.next()) == (new.session_ids, new.serial) {
                    store::sync_entry(&self.path)
                        .with_context(|| format!("cannot write {}", self.path.display()))?;
                    return Ok(Some(stored));
                }
                "it is not the file that was last written".into()
            }
            Err(OpenError::Missing) => return Ok(None),
            Err(OpenError::Damaged(cause)) => cause,
            Err(OpenError::Io(error)) => bail!("cannot read {}: {error}", self.path.display()),
        };
        store::set_aside(&self.path, &cause);
        Ok(None)
    }

    fn appraise<'a>(&mut self, input: &'a Input, now: Timestamp) -> Result<Candidate<'a>> {
        let name = &input.source.name;
        let snapshot = match Snapshot::open(&self.job.state.snapshot(name)) {
            Ok(snapshot) => Some(snapshot),
            Err(OpenError::Missing | OpenError::Damaged(_)) if input.origin.is_none() => None,
            Err(error) => bail!("cannot read the snapshot of source {name}: {error}"),
        };
        let (source_state, changes) = select::source_state(
            &input.source,
            snapshot.as_ref().map(Snapshot::metadata),
            self.upstream_expiry(input, now),
            now,
        );
        self.valid.end = self.valid.end.min(changes);
        if self.source_states.insert(name.clone(), source_state) != Some(source_state) {
            let why = match input.source.age_limit() {
                Some(max_age) => format!("older than max-age ({max_age})"),
                None => "past the cache's Expire interval".into(),
            };
            match source_state {
                SourceState::Stale => log::error!("source {name} is stale, {why}, and unusable"),
                SourceState::StaleKept => log::warn!("source {name} is stale, {why}, but kept"),
                SourceState::Withdrawn => {
                    log::error!("source {name} is unusable: it has withdrawn all its records")
                }
                SourceState::Expired => {
                    log::error!("source {name} is unusable: all its records have expired")
                }
                _ => {}
            }
        }
        Ok(Candidate { input, snapshot, source_state })
    }

    /// After a restart a cache counts as connected until it has been tried, lest routers see a
    /// needless switch.
    fn upstream_expiry(&self, input: &Input, now: Timestamp) -> Option<UpstreamExpiry> {
        let saved = || {
            Lease::read(&self.job.state.lease(&input.source.name))
                .map(|lease| UpstreamExpiry::Until(lease.expires))
        };
        match input.upstream_expiry.or_else(saved).filter(|_| input.source.from.is_upstream())? {
            UpstreamExpiry::Until(expires) if expires > now && !input.is_tried => {
                Some(UpstreamExpiry::Connected)
            }
            upstream_expiry => Some(upstream_expiry),
        }
    }

    /// A table whose snapshots are lost or whose sources are new stays until it is as old as
    /// `max-age`.
    fn may_outlive(&mut self, stored: &Stored, candidates: &[Candidate], now: Timestamp) -> bool {
        let is_blank =
            candidates.iter().all(|candidate| candidate.source_state == SourceState::NoData);
        let ends = candidates.iter().map(|candidate| match candidate.input.source.max_age.0 {
            Some(max_age) => stored.metadata().created + max_age.0,
            None => Timestamp::NEVER,
        });
        let end = ends.max().filter(|&end| is_blank && end > now);
        self.valid.end = self.valid.end.min(end.unwrap_or(Timestamp::NEVER));
        end.is_some()
    }

    /// Keeps half of a union, or a needless withdrawal, from routers while the sources start.
    /// A snapshot that its worker has yet to report is awaited too, or the status would show no
    /// source for the table.
    fn awaits_first_attempt(
        &mut self,
        candidates: &[Candidate],
        winner: Option<u32>,
        now: Timestamp,
    ) -> bool {
        let is_awaited = |Candidate { input, source_state, .. }: &Candidate| {
            !input.is_tried
                && (!source_state.is_usable() || input.origin.is_none())
                && winner.is_none_or(|best| input.source.preference == best)
        };
        if !candidates.iter().any(is_awaited) {
            self.waiting_since = None;
            return false;
        }
        let is_waiting = self.waiting_since.get_or_insert_with(Instant::now).elapsed() < PATIENCE;
        if is_waiting {
            self.valid.end = self.valid.end.min(now + RETRY);
        }
        is_waiting
    }

    fn note_choice(&mut self, chosen: &[&Candidate], is_withdrawn: bool) {
        let (view, was) = (&self.job.name, &self.status.in_use);
        let names: Vec<_> =
            chosen.iter().map(|candidate| candidate.input.source.name.clone()).collect();
        if is_withdrawn && !was.is_empty() {
            log::error!("view {view}: no source is usable any more");
        } else if names != *was && !names.is_empty() && self.job.inputs.len() > 1 {
            log::info!("view {view}: now using {}", names.join(" and "));
        }
        self.status.in_use = names;
    }

    fn table(&mut self, chosen: &[&Candidate], now: Timestamp) -> Result<Table> {
        if now >= self.next_expiry || now < self.last_batch {
            self.last_batch = now;
        }
        self.next_expiry = Timestamp::NEVER;
        let mut datasets = Vec::new();
        for Candidate { input, snapshot, .. } in chosen {
            let mut data =
                snapshot.as_ref().map(Snapshot::dataset).transpose()?.unwrap_or_default();
            if input.source.check_expiry {
                data.expire(now);
                self.next_expiry = data.expiries().fold(self.next_expiry, Timestamp::min);
            }
            datasets.push(data);
        }
        self.valid.end = self.valid.end.min(self.next_expiry.max(self.last_batch + EXPIRY_BATCH));
        let exceptions = self.exceptions.current().context("there is no good SLURM set yet")?;
        let unmarked = self.job.marks_irr.then(|| {
            let of_rpki = chosen
                .iter()
                .zip(&datasets)
                .filter(|(candidate, _)| candidate.input.source.format != Format::Rpsl);
            exceptions.apply(Dataset::into_table(of_rpki.map(|(_, data)| data.clone()))).0
        });
        let (mut table, rules) = exceptions.apply(Dataset::into_table(datasets));
        unmarked.iter().for_each(|unmarked| table.mark_irr(unmarked));
        self.exceptions.status.rules = rules;
        Ok(table)
    }

    fn publish(
        &mut self,
        stored: Option<Stored>,
        table: Option<Table>,
        now: Timestamp,
    ) -> Result<Option<Metadata>> {
        let old_ids = self.announced.as_ref().map(|old| old.session_ids);
        let start = Lineage::Start(SessionIds::random(old_ids), Serial::random());
        let old_file = File::open(&self.path);
        let lineage = stored.as_ref().map_or(start, Lineage::After);
        let published = generation::publish(&self.path, lineage, table, self.job.retention, now);
        if let Err(OpenError::Damaged(cause)) = &published {
            store::set_aside(&self.path, cause);
        }
        let new = published.with_context(|| format!("cannot write {}", self.path.display()))?;
        if new.is_some() {
            self.replaced = old_file.ok().map(|file| (file, Instant::now()));
        }
        Ok(new.or_else(|| Some(stored?.metadata().clone())))
    }

    /// Gives the manifest if the server has yet to hear of it, which the caller must then see to.
    fn take_as_news(&mut self, metadata: &Metadata) -> Option<Box<Metadata>> {
        let known = self.announced.replace(metadata.clone());
        (known.as_ref() != Some(metadata)).then(|| Box::new(metadata.clone()))
    }
}
