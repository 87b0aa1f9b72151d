//! The worker that maintains all views: it feeds the [`Machine`], writes the journal, and then
//! tells the server.

mod history;
mod orders;
mod reports;
mod requests;
mod watcher;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};

use super::link::{HEARTBEAT, Link, renew_if_outdated, report};
use super::messages::{
    Command, Report, RequestId, SharedReport, ViewsJob, ViewsUpdate, WorkerRequest,
};
use super::policy;
use super::slurm::SlurmFollower;
use crate::confine::{Enforced, opener};
use crate::payload::{Now, Packed, Records};
use crate::store::journal::Journal;
use crate::sys;
use crate::view::overrides::Order;
use crate::view::{
    Event, Machine, PastSources, SLURM_PATIENCE, ServedTable, SlurmOutcome, SourceId, SourceReport,
};
use reports::Reporter;
use requests::{Dispatcher, Tables};

/// The pause before a journal that could not be written is tried again.
const WRITE_RETRY: Duration = Duration::from_secs(2);
const COMPACT_RETRY: Duration = Duration::from_secs(60);

/// What the other threads have for the machine.
enum Input {
    Update(ViewsUpdate),
    Slurm { reading: u64, view: String, outcome: SlurmOutcome, is_complete: bool },
    Order(RequestId, String, Order, Option<PastSources>),
}

struct Worker {
    job: ViewsJob,
    machine: Machine,
    journal: Journal,
    enforced: Enforced,
    reporter: Reporter,
    inputs: Sender<Input>,
    watcher: Sender<watcher::WatchJobs>,
    /// The records that each source last reported.
    records: BTreeMap<String, Records>,
    slurm: SlurmReaders,
    /// Why the last write failed, and when to try again.
    write_failure: Option<(String, Instant)>,
    next_compaction: Instant,
}

/// The followers of all views' SLURM, which are started anew at each reload and refresh.
#[derive(Default)]
struct SlurmReaders {
    /// Tells their outcomes from those of followers that have been replaced.
    reading: u64,
    followers: Vec<SlurmFollower>,
    /// The views with a location that has yet to be read, and until when that is waited for.
    unread: BTreeMap<String, Instant>,
}

pub fn maintain(first: ViewsUpdate, link: Link) -> Result<()> {
    let job = first.job.clone().context("the first update has no job")?;
    // Without the directory there is no journal either, and writing one reports the cause.
    let _lock = job.state.lock_journal();
    let now = Now::read();
    let (mut journal, provenance) = Journal::open(&job.state, &job.settings, now)
        .with_context(|| format!("cannot read {}", job.state.journal().display()))?;
    // The files of an earlier release can be removed only before the confinement.
    let _ = journal.write(&journal.durable().clone(), &BTreeMap::new());
    let enforced = policy::of_views(&job).enforce();
    let machine = Machine::new(journal.durable().clone(), provenance, now, fastrand::Rng::new());
    let tables = Arc::new(Tables::default());
    let (sender, inputs) = mpsc::channel();
    let dispatcher = Dispatcher::new(tables.clone(), job.state.clone());
    let updates = sender.clone();
    let stored = journal.durable();
    let restored = stored.views.keys().filter_map(|name| {
        Some((name.clone(), ServedTable::new(stored.published(name)?, stored.served(name))))
    });
    let history = history::start(job.state.clone(), restored.collect(), sender.clone());
    let questions = history.clone();
    sys::spawn_thread(move || listen(link, dispatcher, &updates, &questions));
    let mut worker = Worker {
        watcher: watcher::start(job.state.clone(), tables.clone()),
        job,
        machine,
        journal,
        enforced,
        reporter: Reporter::new(tables, history),
        inputs: sender,
        records: BTreeMap::new(),
        slurm: SlurmReaders::default(),
        write_failure: None,
        next_compaction: Instant::now(),
    };
    worker.step(vec![Input::Update(first)]);
    worker.run(&inputs)
}

fn listen(
    mut link: Link,
    mut dispatcher: Dispatcher,
    updates: &Sender<Input>,
    history: &Sender<history::Job>,
) {
    loop {
        match link.receive() {
            Command::Update(update) => _ = updates.send(Input::Update(*update)),
            Command::Ask(id, request) => match *request {
                WorkerRequest::Table(view, request) => dispatcher.answer(id, view, request),
                WorkerRequest::History(view, request) => {
                    _ = history.send(history::Job::Ask(id, view, request))
                }
                WorkerRequest::Order(view, order) => {
                    _ = history.send(history::Job::Obey(id, view, order))
                }
                _ => {}
            },
            Command::Close(files) => dispatcher.close(files),
            _ => {}
        }
    }
}

/// From the kernel, which gives two clones of one machine different numbers.
fn seed() -> u64 {
    let mut bytes = fastrand::u64(..).to_be_bytes();
    let _ = rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty());
    u64::from_be_bytes(bytes)
}

impl Worker {
    fn run(&mut self, inputs: &Receiver<Input>) -> ! {
        let mut last_heartbeat = Instant::now();
        let mut has_worked = true;
        loop {
            // Records expire, and data grows stale, when a second of the wall clock begins.
            let into_second = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().subsec_nanos();
            let first = inputs.recv_timeout(HEARTBEAT - Duration::from_nanos(into_second.into()));
            let batch: Vec<_> = first.into_iter().chain(inputs.try_iter()).collect();
            let is_idle = batch.is_empty();
            // An order has a step of its own, so that its reply tells only what it has changed.
            let (orders, others) =
                batch.into_iter().partition(|own| matches!(own, Input::Order(..)));
            has_worked |= self.step(others) || !is_idle;
            Vec::into_iter(orders).for_each(|order| _ = self.step(vec![order]));
            if last_heartbeat.elapsed() >= HEARTBEAT / 2 {
                last_heartbeat = Instant::now();
                report(&Report::Alive(Duration::ZERO));
                self.compact();
            }
            if is_idle && std::mem::take(&mut has_worked) {
                sys::trim_heap();
            }
        }
    }

    /// Says whether there was anything to report.
    fn step(&mut self, inputs: Vec<Input>) -> bool {
        let updates = inputs.iter().filter(|input| matches!(input, Input::Update(_))).count();
        let is_configured = inputs
            .iter()
            .any(|input| matches!(input, Input::Update(ViewsUpdate { job: Some(_), .. })));
        let mut rereads_slurm = false;
        let mut events = Vec::new();
        let mut order = None;
        for input in inputs {
            match input {
                Input::Update(update) => {
                    rereads_slurm |= update.rereads_slurm || update.job.is_some();
                    self.take_update(update, &mut events);
                }
                Input::Order(id, view, given, past) => {
                    order = Some(orders::Pending::new(id, &view, &self.machine, past.as_ref()));
                    events.push(Event::Order(view, given, past));
                }
                Input::Slurm { reading, view, outcome, is_complete } => {
                    if reading == self.slurm.reading && !rereads_slurm {
                        self.slurm.unread.retain(|name, _| *name != view || !is_complete);
                        events.push(Event::Slurm(view, outcome));
                    }
                }
            }
        }
        self.machine.reseed(seed());
        let output = self.machine.step(events, Now::read());
        if rereads_slurm {
            self.read_slurm();
        }
        self.write(&output.changes, rereads_slurm || order.is_some());
        output.log.iter().for_each(|(level, text)| log::log!(*level, "{text}"));
        self.slurm.unread.retain(|_, end| Instant::now() < *end);
        let failure = self.write_failure.as_ref().map(|(cause, _)| cause.as_str());
        let is_reading_slurm = !self.slurm.unread.is_empty();
        let has_reported = self.reporter.report(
            &self.machine,
            self.journal.durable(),
            failure,
            is_reading_slurm,
            self.job.slurm_options.strictness,
        );
        for (order, reply) in order.into_iter().zip(output.replies) {
            order.answer(reply, &self.machine, failure);
        }
        if is_configured {
            self.report_restored();
        }
        (0..updates).for_each(|_| report(&Report::Done));
        has_reported
    }

    fn take_update(&mut self, update: ViewsUpdate, events: &mut Vec<Event>) {
        update.opener.into_iter().for_each(opener::connect);
        if let Some(job) = update.job {
            let is_configured =
                |name: &String| job.settings.sources.iter().any(|s| s.name == *name);
            self.records.retain(|name, _| is_configured(name));
            self.reporter.repeat_all();
            events.push(Event::Configure(job.settings.clone()));
            let _ = self.watcher.send(job.watches.clone());
            self.job = job;
        }
        for (name, shared) in update.sources {
            let report = shared.open(self.records.get(&name));
            if let Some(data) = &report.data {
                self.records.insert(name.clone(), data.records.clone());
            }
            events.push(Event::Source(name, Box::new(report)));
        }
        events.extend(update.forced.into_iter().map(Event::Force));
        events.extend(update.forces_slurm.then_some(Event::ForceSlurm));
    }

    fn read_slurm(&mut self) {
        let reading = self.slurm.reading + 1;
        self.slurm = SlurmReaders { reading, ..SlurmReaders::default() };
        for (view, locations) in
            self.job.slurm.iter().filter(|(_, locations)| !locations.is_empty())
        {
            let good = self.machine.state().views.get(view).and_then(|view| view.slurm.clone());
            let inputs = self.inputs.clone();
            let name = view.clone();
            let deliver = move |outcome, is_complete| {
                let _ =
                    inputs.send(Input::Slurm { reading, view: name.clone(), outcome, is_complete });
            };
            let follower = SlurmFollower::start(locations, &self.job.slurm_options, good, deliver);
            self.slurm.followers.push(follower);
            self.slurm.unread.insert(view.clone(), Instant::now() + SLURM_PATIENCE);
        }
    }

    fn write(&mut self, changes: &BTreeMap<SourceId, Packed>, is_asked_for: bool) {
        let is_resting = self.write_failure.as_ref().is_some_and(|(_, end)| Instant::now() < *end);
        if is_resting && !is_asked_for {
            return;
        }
        let path = self.job.state.journal();
        let earlier = self.write_failure.take().map(|(cause, _)| cause);
        match self.journal.write(self.machine.state(), changes) {
            Ok(()) if earlier.is_some() => log::info!("{} is written again", path.display()),
            Ok(()) => {}
            Err(error) => {
                renew_if_outdated(&self.enforced);
                let cause = format!("cannot write {}: {error}", path.display());
                if earlier.as_ref() != Some(&cause) {
                    log::error!(
                        "{cause}; a view with a stored table serves that, and no new serial"
                    );
                }
                self.write_failure = Some((cause, Instant::now() + WRITE_RETRY));
            }
        }
    }

    fn compact(&mut self) {
        if Instant::now() >= self.next_compaction
            && let Err(error) = self.journal.compact()
        {
            let path = self.job.state.journal();
            log::warn!("cannot write a checkpoint to {}: {error}", path.display());
            self.next_compaction = Instant::now() + COMPACT_RETRY;
        }
    }

    fn report_restored(&mut self) {
        let mut restored = Vec::new();
        let sources = self.machine.state().sources.values();
        for source in sources.filter(|s| s.settings.is_upstream && s.removed.is_none()) {
            let name = source.settings.name.clone();
            if source.data.is_some() && self.machine.is_pending(&name) {
                let mut report =
                    SourceReport { data: source.data.clone(), ..SourceReport::default() };
                restored.push((source.settings.clone(), SharedReport::new(&mut report)));
                self.records.extend(report.data.map(|data| (name, data.records)));
            }
        }
        report(&Report::Restored(restored));
    }
}
