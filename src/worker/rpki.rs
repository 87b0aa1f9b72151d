//! Following the RPKI: validate what each repository brings, and report every change at once.

use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use super::link::{HEARTBEAT, Link, renew_if_outdated, report};
use super::messages::{
    Answer, Command, Report, SharedReport, SourceJob, SourceUpdate, WorkerRequest,
};
use crate::confine::Enforced;
use crate::payload::validation::Validation;
use crate::source::rpki::Reporter;
use crate::sys;
use crate::validator::{Settings, Validator};
use crate::view::Attempt;

/// News that changes no record waits for up to this long, to be reported together.
const STATUS_DELAY: Duration = Duration::from_secs(2);
/// The longest pause before a validator that could not be started is tried again.
const START_RETRY: Duration = Duration::from_secs(60);
/// How often free memory goes back to the system.
const TRIM_INTERVAL: Duration = Duration::from_secs(60);

/// One source with TALs.
struct Worker<'a> {
    settings: Settings,
    enforced: &'a Enforced,
    /// Absent until the TALs and the cache could be opened.
    validator: Option<Validator>,
    reporter: Reporter,
    tal_error: Option<String>,
    next_tal_reading: Instant,
    /// The refreshes that end with the present pass, each with whether it is forced.
    refreshes: Vec<bool>,
    /// Since when the validator has done something that is not reported.
    unreported_since: Option<Instant>,
    last_heartbeat: Instant,
    /// Whether the server expects the silence of a long round.
    is_excused: bool,
    next_trim: Instant,
}

pub fn follow(job: SourceJob, link: Link, enforced: &Enforced) -> ! {
    let cache = job.state.rpki_cache(&job.source.name);
    let commands = listen(link);
    let mut worker = Worker {
        settings: Settings::of(&job.source, &job.limits, Some(cache)),
        enforced,
        validator: None,
        reporter: Reporter::new(job.source),
        tal_error: None,
        next_tal_reading: Instant::now(),
        refreshes: vec![false],
        unreported_since: None,
        last_heartbeat: Instant::now(),
        is_excused: false,
        next_trim: Instant::now(),
    };
    loop {
        commands.try_iter().take(16).for_each(|command| worker.obey(command));
        if !worker.work() {
            match commands.try_recv() {
                Ok(command) => worker.obey(command),
                Err(_) => thread::park_timeout(HEARTBEAT / 4),
            }
        }
    }
}

/// Each command unparks this thread.
fn listen(mut link: Link) -> Receiver<Command> {
    let (sender, commands) = mpsc::channel();
    let owner = thread::current();
    sys::spawn_thread(move || {
        while sender.send(link.receive()).is_ok() {
            owner.unpark();
        }
    });
    commands
}

impl Worker<'_> {
    fn obey(&mut self, command: Command) {
        match command {
            Command::Refresh { force } => {
                self.refreshes.push(force);
                self.read_tals();
                if let Some(validator) = &mut self.validator {
                    validator.party.start_pass(validator.now());
                }
            }
            Command::Ask(id, request) => {
                if let WorkerRequest::Roas { prefix, .. } = *request {
                    let party = self.validator.as_ref().map(|validator| &validator.party);
                    let roas = party.map(|party| party.roas_covering(prefix)).unwrap_or_default();
                    let answer = Answer::new(roas, None).map_err(|error| error.to_string());
                    report(&Report::Answer(id, answer));
                }
            }
            _ => {}
        }
    }

    /// Says whether there may be more to do at once.
    fn work(&mut self) -> bool {
        if Instant::now() >= self.next_tal_reading {
            self.read_tals();
        }
        self.say_alive();
        let Some(validator) = &mut self.validator else {
            self.end_refreshes();
            return false;
        };
        let has_worked = validator.work();
        if has_worked {
            self.unreported_since.get_or_insert_with(Instant::now);
        }
        if validator.party.is_in_round() {
            return true;
        }
        let is_refreshed = !self.refreshes.is_empty() && !validator.party.is_in_pass();
        let is_due = self.unreported_since.is_some_and(|since| since.elapsed() >= STATUS_DELAY);
        if (is_refreshed || is_due || self.reporter.has_new_records(validator))
            && let Some(validation) = self.reporter.update(validator, self.tal_error.as_ref())
        {
            self.send_report(Some(validation));
        }
        if is_refreshed {
            self.end_refreshes();
        }
        has_worked
    }

    fn read_tals(&mut self) {
        // A new process would not know that the operator has forced a refresh.
        if !self.refreshes.contains(&true) {
            renew_if_outdated(self.enforced);
        }
        let outcome = match &mut self.validator {
            Some(validator) => validator.read_tals(),
            None => Validator::start(self.settings.clone()).map(|new| self.validator = Some(new)),
        };
        self.tal_error = outcome.err().map(|error| format!("{error:#}"));
        self.unreported_since.get_or_insert_with(Instant::now);
        let mut pause = self.settings.refresh;
        if let (None, Some(cause)) = (&self.validator, &self.tal_error) {
            pause = pause.min(START_RETRY);
            self.reporter.report.attempt = Attempt::Failed(cause.clone());
            self.send_report(None);
        }
        self.next_tal_reading = Instant::now() + pause;
    }

    /// One step of a round may take long.
    fn say_alive(&mut self) {
        let is_in_round = self.validator.as_ref().is_some_and(|own| own.party.is_in_round());
        if self.last_heartbeat.elapsed() >= HEARTBEAT / 2 || (is_in_round && !self.is_excused) {
            let silence = if is_in_round { self.settings.limits.run_time } else { Duration::ZERO };
            report(&Report::Alive(silence));
            self.last_heartbeat = Instant::now();
            self.is_excused = is_in_round;
        }
    }

    fn send_report(&mut self, validation: Option<Validation>) {
        let shared = SharedReport::new(&mut self.reporter.report);
        report(&Report::Source(Box::new(SourceUpdate { report: shared, validation })));
        self.unreported_since = None;
        if Instant::now() >= self.next_trim {
            sys::trim_heap();
            self.next_trim = Instant::now() + TRIM_INTERVAL;
        }
    }

    fn end_refreshes(&mut self) {
        for is_forced in self.refreshes.drain(..) {
            if is_forced {
                report(&Report::Force);
            }
            report(&Report::Done);
        }
    }
}
