//! Keeping workers alive: one that dies or hangs is started again.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use mio::Registry;
use rustix::process::Pid;
use serde::de::DeserializeOwned;
use slab::Slab;

use super::child::{Child, Process};
use super::launcher::Launcher;
use super::pending_result::PendingResult;
use super::stats::Counter;
use super::token::Key;
use crate::sys;
use crate::wire::Attachment;
use crate::worker::messages::{Answer, Command, RELOADS, Report, RequestId, WorkerRequest};

const FIRST_RESTART: Duration = Duration::from_millis(100);
const LAST_RESTART: Duration = Duration::from_secs(30);
/// How long shutdown waits for killed workers, one of which may be stuck in the kernel.
const REAP_TIME: Duration = Duration::from_secs(2);
/// How long a worker that was started for a request stays for more.
const IDLE_TIME: Duration = Duration::from_secs(5);
const LAUNCH_RETRY: Duration = Duration::from_millis(10);
const MAX_REQUESTS: usize = 4096;

/// Names a worker, through all the processes that it may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WorkerId(usize);

/// A value that a worker's answer can be turned into.
pub trait FromAnswer: Sized + 'static {
    fn from_answer(answer: Answer) -> serde_json::Result<Self>;
}

impl<T: DeserializeOwned + 'static> FromAnswer for T {
    fn from_answer(answer: Answer) -> serde_json::Result<T> {
        serde_json::from_value(answer.value)
    }
}

/// An answer together with the file that it brings.
pub struct WithFile<T>(pub T, pub Option<Attachment>);

impl<T: DeserializeOwned + 'static> FromAnswer for WithFile<T> {
    fn from_answer(answer: Answer) -> serde_json::Result<Self> {
        Ok(WithFile(serde_json::from_value(answer.value)?, answer.file))
    }
}

pub type Recipient = Box<dyn FnOnce(Result<Answer, String>)>;

/// The requests to one worker. They are not tried again: if it dies, they fail.
#[derive(Default)]
struct RequestQueue {
    unsent: Vec<Command>,
    recipients: BTreeMap<RequestId, Recipient>,
    last_id: RequestId,
}

impl RequestQueue {
    fn fail(&mut self, cause: &str) {
        let recipients = std::mem::take(&mut self.recipients).into_values();
        recipients.for_each(|recipient| recipient(Err(format!("the worker {cause}"))));
        self.unsent.clear();
    }
}

struct Worker {
    label: String,
    requests: RequestQueue,
    /// For one that was started for a request: when it last answered.
    last_busy: Option<Instant>,
    /// For one that needs no owner: what each of its processes is told first.
    job: Option<Command>,
    child: Option<Child>,
    /// When to start the child, or else when to give it up as hung.
    due: Instant,
    started: Option<Instant>,
    backoff: Duration,
}

/// What the owner of a worker hears of it.
pub enum WorkerEvent {
    /// A process is waiting for its job.
    Started,
    Report(Report),
    Died(String),
}

pub fn recipient<T: FromAnswer>(result: PendingResult<T>) -> Recipient {
    let decode = |answer| T::from_answer(answer).map_err(|error| error.to_string());
    Box::new(move |answer| result.fill(answer.and_then(decode)))
}

/// All workers.
pub struct Supervisor {
    workers: Slab<Worker>,
    /// The labels of the processes that have failed and are not yet waited for.
    dying: Vec<(Pid, String)>,
    pub launcher: Launcher,
    pub timeout: Duration,
}

impl Supervisor {
    pub fn new(launcher: Launcher) -> Supervisor {
        Supervisor { workers: Slab::new(), dying: Vec::new(), launcher, timeout: Duration::ZERO }
    }

    /// For a worker that always has the same job, and ends by itself after the server.
    pub fn spawn_lasting(&mut self, label: String, job: Command) {
        let WorkerId(key) = self.spawn(label, Instant::now());
        self.workers[key].job = Some(job);
    }

    pub fn spawn(&mut self, label: String, at: Instant) -> WorkerId {
        WorkerId(self.workers.insert(Worker {
            label,
            requests: RequestQueue::default(),
            last_busy: None,
            job: None,
            child: None,
            due: at,
            started: None,
            backoff: FIRST_RESTART,
        }))
    }

    /// Brings a worker's first start forward.
    pub fn start_early(&mut self, id: WorkerId, now: Instant) {
        if self.workers[id.0].started.is_none() {
            self.workers[id.0].due = now;
        }
    }

    /// Ends a process that cannot be given its job. Another is started after a pause.
    pub fn give_up(&mut self, id: WorkerId, error: &std::io::Error) {
        let worker = &mut self.workers[id.0];
        worker.child.take().map(Child::kill);
        worker.schedule_restart(&format!("did not start: {error}"), Instant::now());
    }

    pub fn stop(&mut self, id: WorkerId) {
        self.workers.remove(id.0).child.map(Child::kill);
    }

    pub fn ask<T: FromAnswer>(&mut self, request: WorkerRequest) -> PendingResult<T> {
        let result = PendingResult::new();
        self.send(request, recipient(result.clone()));
        result
    }

    /// Starts a worker for the request unless there is one.
    pub fn send(&mut self, request: WorkerRequest, recipient: Recipient) {
        let label = request.worker();
        let known =
            self.workers.iter().find(|(_, worker)| worker.label == label).map(|(key, _)| key);
        let key = known.unwrap_or_else(|| {
            let WorkerId(key) = self.spawn(label.clone(), Instant::now());
            self.workers[key].last_busy = Some(Instant::now());
            key
        });
        let Worker { requests, child, started, .. } = &mut self.workers[key];
        if child.is_none() && started.is_some() {
            return recipient(Err(format!("the worker for {label} is about to be started again")));
        }
        if requests.recipients.len() >= MAX_REQUESTS {
            return recipient(Err(format!("too many requests are waiting for {label}")));
        }
        requests.last_id.0 += 1;
        let command = Command::Ask(requests.last_id, Box::new(request));
        match child {
            Some(child) if requests.unsent.is_empty() => child.send(&command),
            _ => requests.unsent.push(command),
        }
        requests.recipients.insert(requests.last_id, recipient);
    }

    /// Says whether there was a process to tell.
    pub fn tell(&mut self, id: WorkerId, command: &Command) -> bool {
        self.workers[id.0].child.as_mut().map(|child| child.send(command)).is_some()
    }

    pub fn is_running(&self, id: WorkerId) -> bool {
        self.workers[id.0].child.is_some()
    }

    /// Whether every command has had its effect, or never will.
    pub fn is_idle(&self, id: WorkerId) -> bool {
        let worker = &self.workers[id.0];
        worker.child.as_ref().map_or(worker.started.is_some(), Child::is_idle)
    }

    pub fn on_event(&mut self, key: usize) {
        if let Some(child) = self.workers.get_mut(key).and_then(|worker| worker.child.as_mut()) {
            child.is_readable = true;
        }
    }

    pub fn next_work(&self, now: Instant) -> Option<Instant> {
        let is_urgent = |worker: &Worker| {
            let has_unsent = !worker.requests.unsent.is_empty();
            worker.child.as_ref().is_some_and(|child| child.is_readable || has_unsent)
        };
        self.workers
            .iter()
            .map(|(_, worker)| if is_urgent(worker) { now } else { worker.due })
            .chain(self.launcher.has_unsent().then_some(now + LAUNCH_RETRY))
            .min()
    }

    pub fn run(&mut self, registry: &Registry, now: Instant) -> Vec<(WorkerId, WorkerEvent)> {
        self.launcher.flush();
        let mut all_events = Vec::new();
        let mut finished = Vec::new();
        for (key, worker) in &mut self.workers {
            let mut events = Vec::new();
            let heard = worker.supervise(now, self.timeout, &mut events);
            let started = heard.and_then(|()| {
                if worker.child.is_none() && now >= worker.due {
                    worker.due = now + self.timeout;
                    worker.start(key, registry, &mut self.launcher, now)?;
                    events.push(WorkerEvent::Started);
                }
                Ok(())
            });
            let failure = started.err();
            if let Some(cause) = &failure {
                Counter::WorkerFailures.bump();
                worker.requests.fail(cause);
            }
            if let Some(last_busy) = worker.last_busy {
                failure
                    .iter()
                    .for_each(|cause| log::error!("the worker for {} {cause}", worker.label));
                let is_spent = worker.label == RELOADS || now >= last_busy + IDLE_TIME;
                let is_unused = worker.requests.recipients.is_empty() && is_spent;
                finished.extend((failure.is_some() || is_unused).then_some(WorkerId(key)));
                continue;
            }
            if let Some(cause) = failure {
                let killed = worker.child.take().and_then(Child::kill);
                self.dying.extend(killed.map(|id| (id, worker.label.clone())));
                worker.schedule_restart(&cause, now);
                events.push(WorkerEvent::Died(format!("its worker {cause}")));
            }
            all_events.extend(events.into_iter().map(|event| (WorkerId(key), event)));
        }
        finished.into_iter().for_each(|id| self.stop(id));
        all_events
    }

    /// Waits for every child that has ended, be it a worker or an orphan that has fallen to us.
    pub fn reap(&mut self) {
        while let Ok(Some((id, status))) = sys::reap(None) {
            let mut label =
                self.dying.extract_if(.., |(own, _)| *own == id).next().map(|own| own.1);
            for (_, worker) in &mut self.workers {
                if let Some(child) =
                    worker.child.as_mut().filter(|c| c.process == Process::Running(id))
                {
                    child.process = Process::Ended;
                    label = Some(worker.label.clone());
                }
            }
            if let Some(label) = label {
                log::info!("the old worker for {label} has ended with {status}");
            }
        }
    }
}

impl Worker {
    fn start(
        &mut self,
        key: usize,
        registry: &Registry,
        launcher: &mut Launcher,
        now: Instant,
    ) -> Result<(), String> {
        self.started = Some(now);
        let child = Child::spawn(&self.label, Key::Child(key).into(), registry, launcher);
        let child = self.child.insert(child.map_err(|error| format!("did not start: {error}"))?);
        self.job.iter().for_each(|job| child.send(job));
        Ok(())
    }

    fn supervise(
        &mut self,
        now: Instant,
        timeout: Duration,
        events: &mut Vec<WorkerEvent>,
    ) -> Result<(), String> {
        if let Some(child) = &mut self.child {
            self.requests.unsent.drain(..).for_each(|request| child.send(&request));
        }
        match &mut self.child {
            Some(child) if child.is_readable => {
                let mut reports = Vec::new();
                let received = child.receive(&mut reports);
                events.extend(
                    reports.into_iter().filter_map(|report| self.hear(report, now, timeout)),
                );
                received.map_err(|error| match error.kind() {
                    ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => "died".into(),
                    _ => format!("failed: {error}"),
                })
            }
            Some(_) if now >= self.due => {
                let timeout = humantime::format_duration(timeout);
                Err(format!("hung for longer than worker-timeout ({timeout})"))
            }
            _ => Ok(()),
        }
    }

    /// Deals with the reports that are not for the worker's owner.
    fn hear(&mut self, report: Report, now: Instant, timeout: Duration) -> Option<WorkerEvent> {
        match report {
            Report::Log(level, text) => log::log!(level, "{text}"),
            Report::Alive(longer) if self.child.is_some() => self.due = now + timeout + longer,
            Report::Renew => {
                log::debug!("renewing the worker for {}", self.label);
                self.child.take().map(Child::kill);
                self.requests.fail("was renewed");
                self.due = now;
            }
            Report::Answer(id, answer) => {
                self.last_busy = self.last_busy.and(Some(now));
                self.requests.recipients.remove(&id)?(answer);
            }
            report => return Some(WorkerEvent::Report(report)),
        }
        None
    }

    fn schedule_restart(&mut self, cause: &str, now: Instant) {
        if self.started.is_some_and(|started| now - started > 2 * LAST_RESTART) {
            self.backoff = FIRST_RESTART;
        }
        log::error!(
            "the worker for {} {cause}; starting another in {:?}",
            self.label,
            self.backoff
        );
        self.due = now + self.backoff;
        self.backoff = (2 * self.backoff).min(LAST_RESTART);
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        let workers = self.workers.drain().filter(|worker| worker.job.is_none());
        workers.filter_map(|worker| worker.child).for_each(|child| _ = child.kill());
        self.launcher.flush();
        self.launcher.dismiss();
        let end = Instant::now() + REAP_TIME;
        while let Some(group) = self.launcher.group().filter(|_| Instant::now() < end) {
            match sys::reap(Some(group)) {
                Ok(Some(_)) => {}
                Ok(None) => std::thread::sleep(Duration::from_millis(1)),
                Err(_) => return,
            }
        }
    }
}
