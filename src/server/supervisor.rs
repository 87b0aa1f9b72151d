//! Keeping workers alive: each has a job, and is started again with it if it dies or hangs.

use std::collections::VecDeque;
use std::process;
use std::time::{Duration, Instant};

use mio::Registry;
use serde::de::DeserializeOwned;
use slab::Slab;

use super::child::Child;
use super::pending_result::PendingResult;
use super::stats::Counter;
use super::token::Key;
use crate::worker::messages::{Command, Report, WorkerRequest};

const FIRST_RESTART: Duration = Duration::from_millis(100);
const LAST_RESTART: Duration = Duration::from_secs(30);
/// How long shutdown waits for killed workers, one of which may be stuck in the kernel.
const REAP_TIME: Duration = Duration::from_secs(2);

/// How long a worker that has run out of errands stays for more.
const QUEUE_IDLE: Duration = Duration::from_secs(5);
const MAX_REQUESTS: usize = 4096;

type Recipient = Box<dyn FnOnce(Result<serde_json::Value, String>)>;

/// The errands of one kind. They are not tried again: if their worker dies, they fail.
struct RequestQueue {
    unsent: Vec<Command>,
    recipients: VecDeque<Recipient>,
    last_busy: Instant,
}

enum Assignment {
    Job(Command),
    RequestQueue(RequestQueue),
}

struct Worker {
    label: String,
    assignment: Assignment,
    child: Option<Child>,
    /// When to start the child, or else when to give it up as hung.
    due: Instant,
    started: Instant,
    backoff: Duration,
}

pub enum WorkerEvent {
    Report(Report),
    Died(String),
}

#[derive(Default)]
pub struct Supervisor {
    workers: Slab<Worker>,
    /// Killed and not yet waited for, with the label of those that were not meant to end.
    dying: Vec<(process::Child, Option<String>)>,
    pub timeout: Duration,
}

impl Supervisor {
    pub fn spawn(&mut self, label: String, job: Command) -> usize {
        self.workers.insert(Worker::new(label, Assignment::Job(job)))
    }

    pub fn ask<T: DeserializeOwned + 'static>(
        &mut self,
        request: WorkerRequest,
    ) -> PendingResult<T> {
        let pending_result = PendingResult::new();
        self.delegate(request, pending_result.clone());
        pending_result
    }

    pub fn delegate<T: DeserializeOwned + 'static>(
        &mut self,
        request: WorkerRequest,
        pending_result: PendingResult<T>,
    ) {
        let label = request.queue();
        let known =
            self.workers.iter().find(|(_, worker)| worker.label == label).map(|(key, _)| key);
        let key = known.unwrap_or_else(|| {
            let queue = RequestQueue {
                unsent: vec![],
                recipients: VecDeque::new(),
                last_busy: Instant::now(),
            };
            self.workers.insert(Worker::new(label.into(), Assignment::RequestQueue(queue)))
        });
        match &mut self.workers[key].assignment {
            Assignment::RequestQueue(queue) if queue.recipients.len() < MAX_REQUESTS => {
                queue.unsent.push(Command::Ask(Box::new(request)));
                queue.recipients.push_back(Box::new(move |answer| {
                    pending_result.fill(answer.and_then(|value| {
                        serde_json::from_value(value).map_err(|error| error.to_string())
                    }))
                }));
            }
            _ => pending_result.fill(Err(format!("too many {label} are waiting"))),
        }
    }

    pub fn stop(&mut self, key: usize) {
        self.dying.extend(self.workers.remove(key).child.map(|child| (child.kill(), None)));
    }

    pub fn has_job(&self, key: usize, job: &Command) -> bool {
        matches!(&self.workers[key].assignment, Assignment::Job(own) if own == job)
    }

    /// Changes the job of a worker that can take a new one as it runs.
    pub fn reassign(&mut self, key: usize, job: Command) {
        if !self.has_job(key, &job) {
            self.tell(key, &job);
            self.workers[key].assignment = Assignment::Job(job);
        }
    }

    pub fn tell(&mut self, key: usize, command: &Command) {
        if let Some(child) = &mut self.workers[key].child {
            child.send(command);
        }
    }

    pub fn is_idle(&self, key: usize) -> bool {
        let worker = &self.workers[key];
        worker.child.as_ref().map_or(worker.backoff > FIRST_RESTART, Child::is_idle)
    }

    pub fn on_event(&mut self, key: usize) {
        if let Some(child) = self.workers.get_mut(key).and_then(|worker| worker.child.as_mut()) {
            child.is_readable = true;
        }
    }

    pub fn next_work(&self, now: Instant) -> Option<Instant> {
        let is_urgent = |worker: &Worker| {
            worker.child.as_ref().is_some_and(|child| child.is_readable)
                || matches!(&worker.assignment, Assignment::RequestQueue(queue) if !queue.unsent.is_empty())
        };
        self.workers
            .iter()
            .map(|(_, worker)| if is_urgent(worker) { now } else { worker.due })
            .min()
    }

    pub fn run(&mut self, registry: &Registry, now: Instant) -> Vec<(usize, WorkerEvent)> {
        let (mut news, mut closed) = (Vec::new(), Vec::new());
        for (key, worker) in &mut self.workers {
            let mut reports = Vec::new();
            let failure = worker.supervise(key, registry, now, self.timeout, &mut reports).err();
            for report in reports {
                match report {
                    Report::Log(level, text) => log::log!(level, "{text}"),
                    Report::Alive(longer) => worker.due = now + self.timeout + longer,
                    Report::Answer(answer) => {
                        if let Assignment::RequestQueue(queue) = &mut worker.assignment
                            && let Some(recipient) = queue.recipients.pop_front()
                        {
                            queue.last_busy = now;
                            recipient(answer);
                        }
                    }
                    report => news.push((key, WorkerEvent::Report(report))),
                }
            }
            Counter::WorkerFailures.add(failure.is_some().into());
            if let Assignment::RequestQueue(queue) = &mut worker.assignment {
                if let Some(cause) = &failure {
                    log::error!("the worker for {} {cause}", worker.label);
                    queue
                        .recipients
                        .drain(..)
                        .for_each(|recipient| recipient(Err(format!("the worker {cause}"))));
                }
                if failure.is_some()
                    || (queue.recipients.is_empty() && now >= queue.last_busy + QUEUE_IDLE)
                {
                    closed.push(key);
                }
                continue;
            }
            let Some(cause) = failure else { continue };
            self.dying.extend(
                worker.child.take().map(|child| (child.kill(), Some(worker.label.clone()))),
            );
            if now - worker.started > 2 * LAST_RESTART {
                worker.backoff = FIRST_RESTART;
            }
            log::error!(
                "the worker for {} {cause}; starting another in {:?}",
                worker.label,
                worker.backoff
            );
            worker.due = now + worker.backoff;
            worker.backoff = (2 * worker.backoff).min(LAST_RESTART);
            news.push((key, WorkerEvent::Died(format!("its worker {cause}"))));
        }
        closed.into_iter().for_each(|key| self.stop(key));
        self.reap();
        news
    }

    fn reap(&mut self) {
        self.dying.retain_mut(|(process, label)| {
            let ended = process.try_wait();
            if let (Ok(Some(status)), Some(label)) = (&ended, label) {
                log::info!("the old worker for {label} has ended with {status}");
            }
            matches!(ended, Ok(None))
        });
    }
}

impl Worker {
    fn new(label: String, assignment: Assignment) -> Worker {
        let now = Instant::now();
        Worker { label, assignment, child: None, due: now, started: now, backoff: FIRST_RESTART }
    }

    fn supervise(
        &mut self,
        key: usize,
        registry: &Registry,
        now: Instant,
        timeout: Duration,
        reports: &mut Vec<Report>,
    ) -> Result<(), String> {
        if let (Assignment::RequestQueue(queue), Some(child)) =
            (&mut self.assignment, &mut self.child)
        {
            queue.unsent.drain(..).for_each(|request| child.send(&request));
        }
        match &mut self.child {
            Some(child) if child.is_readable => {
                child.receive(reports).map_err(|error| match error.kind() {
                    std::io::ErrorKind::UnexpectedEof | std::io::ErrorKind::ConnectionReset => {
                        "died".into()
                    }
                    _ => format!("failed: {error}"),
                })
            }
            _ if now < self.due => Ok(()),
            Some(_) => Err(format!(
                "hung for longer than worker-timeout ({})",
                humantime::format_duration(timeout)
            )),
            None => {
                self.started = now;
                self.due = now + timeout;
                let spawned = Child::spawn(&self.label, Key::Child(key).into(), registry);
                let child =
                    self.child.insert(spawned.map_err(|error| format!("did not start: {error}"))?);
                if let Assignment::Job(job) = &self.assignment {
                    child.send(job);
                }
                Ok(())
            }
        }
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.dying
            .extend(self.workers.drain().filter_map(|worker| Some((worker.child?.kill(), None))));
        let end = Instant::now() + REAP_TIME;
        while !self.dying.is_empty() && Instant::now() < end {
            std::thread::sleep(Duration::from_millis(1));
            self.reap();
        }
    }
}
