//! The walk down from the trust anchors. One thread keeps the books; others fetch and validate,
//! so a slow repository holds up only the CAs that publish in it.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use rayon::{ThreadPool, ThreadPoolBuilder};
use rpki::repository::tal::Tal;

use super::ca::{Ca, Subject, shorten};
use super::chains::Chains;
use super::constraints::Constraints;
use super::fetch::Repository;
use super::fetch_limiter::{FetchLimiter, TRANSFERS};
use super::manifest::contained;
use super::publication_point::{Good, Visit, Visitor};
use super::repeats::Repeats;
use super::{Observer, Run, anchor};
use crate::payload::validation::{AnchorSummary, Rejection, RepositoryStatus, Validation};
use crate::payload::{Anchor, Dataset, Timestamp};

/// Those that the status lists.
const MAX_REJECTIONS: usize = 1000;

enum Done {
    Anchor(usize, Option<Arc<Ca>>, Vec<Rejection>),
    /// With the CA that first asked for it.
    Fetched(Repository, Arc<Ca>, Result<()>, Duration),
    Visited(Arc<Ca>, Box<Visit>),
}

enum Transfer {
    Running(Vec<Arc<Ca>>),
    Over { is_good: bool },
}

/// A CA, and where its files are or why they cannot be had.
type FetchRequest = (Arc<Ca>, Result<Repository, String>);

pub struct Walk<'a> {
    run: Arc<Run>,
    observer: &'a mut dyn Observer,
    transfer_pool: Option<ThreadPool>,
    sender: Sender<Done>,
    pending: usize,
    transfers: HashMap<Repository, Transfer>,
    fetch_limiter: FetchLimiter<(Repository, Arc<Ca>)>,
    chains: Chains,
    repeats: Repeats,
    repeating_since: Option<Instant>,
    anchors: Vec<Anchor>,
    constraints: Vec<Constraints>,
    records: usize,
    /// By name, with the CAs that are being visited there: one at a time, since they share its
    /// stored state.
    points: HashMap<String, VecDeque<FetchRequest>>,
    pub data: Dataset,
    pub validation: Validation,
}

impl<'a> Walk<'a> {
    pub fn complete(
        run: Arc<Run>,
        tals: Vec<(Tal, Constraints)>,
        observer: &'a mut dyn Observer,
    ) -> Result<Walk<'a>> {
        let (sender, done) = mpsc::channel();
        let pool =
            run.fetch.is_online().then(|| ThreadPoolBuilder::new().num_threads(TRANSFERS).build());
        let mut walk = Walk {
            run,
            observer,
            transfer_pool: pool.transpose()?,
            sender,
            pending: 0,
            transfers: HashMap::new(),
            fetch_limiter: FetchLimiter::new(),
            chains: Chains::default(),
            repeats: Repeats::default(),
            repeating_since: None,
            anchors: vec![],
            constraints: vec![],
            records: 0,
            points: HashMap::new(),
            data: Dataset::default(),
            validation: Validation::default(),
        };
        tals.into_iter().for_each(|(tal, constraints)| walk.start(tal, constraints));
        while walk.pending > 0 {
            match done.recv()? {
                Done::Anchor(anchor, ca, rejected) => {
                    rejected.into_iter().for_each(|rejection| walk.reject(anchor, rejection));
                    ca.into_iter().for_each(|ca| walk.admit(ca));
                }
                Done::Fetched(repository, ca, outcome, duration) => {
                    walk.note_transfer(&repository, &outcome, duration);
                    walk.fetched(repository, &ca, outcome);
                }
                Done::Visited(ca, visit) => walk.visited(&ca, *visit),
            }
            walk.pending -= 1;
            while walk.pending == 0 && !walk.repeats.waiting.is_empty() {
                walk.repeat();
            }
            walk.observer.progress(&walk.validation);
        }
        std::mem::take(&mut walk.chains).shorten(&mut walk.data);
        Ok(walk)
    }

    pub fn has_visited(&self, publication_point: &str) -> bool {
        self.points.contains_key(publication_point)
    }

    pub fn repositories(&self) -> impl Iterator<Item = &Repository> {
        self.transfers.keys()
    }

    fn spawn(&mut self, is_transfer: bool, work: impl FnOnce(&Run) -> Done + Send + 'static) {
        let (run, sender) = (self.run.clone(), self.sender.clone());
        let job = move || _ = sender.send(work(&run));
        self.pending += 1;
        match self.transfer_pool.as_ref().filter(|_| is_transfer) {
            Some(pool) => pool.spawn(job),
            None => rayon::spawn(job),
        }
    }

    fn start(&mut self, tal: Tal, constraints: Constraints) {
        self.constraints.push(constraints);
        let (anchor, name) = (self.anchors.len(), tal.info().name().to_owned());
        self.anchors.push(self.data.anchor(&name));
        self.validation.anchors.push(AnchorSummary { name, ..AnchorSummary::default() });
        self.spawn(true, move |run| {
            let mut rejected = Vec::new();
            let ca = anchor::certificate(run, &tal, &mut rejected)
                .and_then(|cert| Ca::root(cert, anchor).ok());
            Done::Anchor(anchor, ca, rejected)
        });
    }

    fn admit(&mut self, ca: Arc<Ca>) {
        if let Some(name) = self.skipped_name(&ca) {
            // A skipped trust anchor is valid and empty, so that its last records are not kept.
            self.validation.anchors[ca.anchor].cas += usize::from(ca.ancestors().next().is_none());
            let error = anyhow!("{name} is listed in skip");
            return self.reject(ca.anchor, Rejection::new(&ca.subject.manifest, &error));
        }
        match self.check_place(&ca) {
            Err(error) => self.reject(ca.anchor, Rejection::new(&ca.subject.manifest, &error)),
            Ok(()) if self.chains.link(&ca) => {
                self.validation.anchors[ca.anchor].cas += 1;
                self.repeats.screen(ca).into_iter().for_each(|ca| self.route(ca));
            }
            Ok(()) => {}
        }
    }

    fn repeat(&mut self) {
        if self.repeating_since.is_none_or(|since| since.elapsed() < self.run.limits.repeat_time) {
            self.repeating_since.get_or_insert_with(Instant::now);
            return self.repeats.next_round().into_iter().for_each(|ca| self.route(ca));
        }
        for ca in std::mem::take(&mut self.repeats.waiting) {
            let issuer = ca.ancestors().next().unwrap_or(&ca);
            let error =
                anyhow!("it certifies {}, which is certified too many times", ca.subject.manifest);
            self.validation.anchors[ca.anchor].cas_failed += 1;
            self.reject(ca.anchor, Rejection::new(&issuer.subject.manifest, &error));
        }
    }

    /// The CA's key identifier or host that is listed in `skip`.
    fn skipped_name<'ca>(&self, ca: &'ca Ca) -> Option<&'ca str> {
        let Subject { key, manifest, notify, .. } = &ca.subject;
        let mut names =
            [key, manifest.authority()].into_iter().chain(notify.iter().map(|uri| uri.authority()));
        names.find(|name| self.run.skip.iter().any(|skip| skip.matches(name)))
    }

    fn check_place(&self, ca: &Ca) -> Result<()> {
        let (depth, cas) = (self.run.limits.depth, self.run.limits.cas_per_anchor);
        ensure!(
            ca.ancestors().all(|above| above.subject.key != ca.subject.key),
            "its CA's key is already in its chain"
        );
        ensure!(ca.ancestors().count() < depth, "its CA is more than {depth} deep");
        ensure!(
            self.validation.anchors[ca.anchor].cas < cas,
            "its trust anchor has more than {cas} CAs"
        );
        Ok(())
    }

    /// Sends a CA to the first of its repositories that has not failed: RRDP, then rsync.
    fn route(&mut self, ca: Arc<Ca>) {
        for repository in
            self.run.fetch.repositories(ca.subject.notify.as_ref(), &ca.subject.manifest)
        {
            let (anchor, most) = (ca.anchor, self.run.limits.repositories_per_anchor);
            match self.transfers.get_mut(&repository) {
                Some(Transfer::Running(waiting)) => return waiting.push(ca),
                Some(Transfer::Over { is_good: true }) => return self.visit(ca, Ok(repository)),
                Some(Transfer::Over { is_good: false }) => {}
                None if self.validation.anchors[anchor].repositories >= most => {
                    return self.visit(
                        ca,
                        Err(format!("its trust anchor has more than {most} repositories")),
                    );
                }
                None => {
                    self.validation.anchors[anchor].repositories += 1;
                    self.transfers.insert(repository.clone(), Transfer::Running(vec![ca.clone()]));
                    let transfer =
                        self.fetch_limiter.enter(ca.delegation(), (repository, ca.clone()));
                    return self.fetch(transfer);
                }
            }
        }
        self.visit(ca, Err("its repository could not be fetched".into()));
    }

    fn fetch(&mut self, transfer: Option<(Repository, Arc<Ca>)>) {
        let Some((repository, ca)) = transfer else { return };
        self.spawn(true, move |run| {
            let start = Instant::now();
            let outcome = contained(|| run.fetch.update(&repository));
            Done::Fetched(repository, ca, outcome, start.elapsed())
        });
    }

    fn note_transfer(&mut self, repository: &Repository, outcome: &Result<()>, duration: Duration) {
        self.validation.repositories.push(RepositoryStatus {
            uri: shorten(repository.to_string()),
            last_success: outcome.is_ok().then(Timestamp::now),
            serial: self.run.fetch.serial(repository),
            seconds: duration.as_secs_f64(),
            error: outcome.as_ref().err().map(|error| Rejection::new("", error).reason),
        });
    }

    fn fetched(&mut self, repository: Repository, ca: &Ca, outcome: Result<()>) {
        let (anchor, next) = (ca.anchor, self.fetch_limiter.leave(ca.delegation()));
        self.fetch(next);
        if let Err(error) = &outcome {
            self.validation.anchors[anchor].repositories_failed += 1;
            self.reject(anchor, Rejection::new(&repository, error));
        }
        if let Some(Transfer::Running(waiting)) =
            self.transfers.insert(repository, Transfer::Over { is_good: outcome.is_ok() })
        {
            waiting.into_iter().for_each(|ca| self.route(ca));
        }
    }

    fn visit(&mut self, ca: Arc<Ca>, repository: Result<Repository, String>) {
        let name = ca.subject.point_name();
        let queue = self.points.entry(name.clone()).or_default();
        queue.push_back((ca, repository));
        if queue.len() == 1 {
            self.visit_next(&name);
        }
    }

    fn visit_next(&mut self, publication_point: &str) {
        let Some((ca, repository)) =
            self.points.get(publication_point).and_then(VecDeque::front).cloned()
        else {
            return;
        };
        let path = self.run.points().map(|dir| dir.join(publication_point));
        self.spawn(false, move |run| {
            if run.start.elapsed() >= run.limits.run_time {
                let failure = Some(anyhow!("the run has no time left to validate it"));
                return Done::Visited(ca, Box::new(Visit { failure, good: None }));
            }
            let visitor =
                Visitor { ca: &ca, clock: run.clock(), limits: &run.limits, path: path.as_deref() };
            let visit = visitor.visit(|uri| {
                run.fetch.read(repository.as_ref().map_err(|cause| anyhow!("{cause}"))?, uri)
            });
            Done::Visited(ca, Box::new(visit))
        });
    }

    fn visited(&mut self, ca: &Ca, Visit { mut failure, mut good }: Visit) {
        let publication_point = ca.subject.point_name();
        if let Some(queue) = self.points.get_mut(&publication_point) {
            queue.pop_front();
            queue.shrink_to_fit();
        }
        self.visit_next(&publication_point);

        let most = self.run.limits.records;
        if good.take_if(|good| self.records + good.findings.records() > most).is_some() {
            failure = Some(anyhow!("its records would exceed input-records ({most})"));
        }
        let summary = &mut self.validation.anchors[ca.anchor];
        if let Some(error) = failure {
            *(if good.is_some() {
                &mut summary.cas_from_cache
            } else {
                &mut summary.cas_failed
            }) += 1;
            let error = if good.is_some() {
                anyhow!("{error:#}; its last good state is used")
            } else {
                error
            };
            self.reject(ca.anchor, Rejection::new(&ca.subject.manifest, &error));
        }
        let Some(Good { mut findings, children }) = good else { return };
        self.constraints[ca.anchor].apply(&mut findings, &ca.subject.manifest);
        let summary = &mut self.validation.anchors[ca.anchor];
        summary.roas += findings.roas.len();
        summary.aspas += findings.aspas.len();
        summary.router_certificates += findings.routers.len();
        summary.warnings += findings.warnings.len();
        let room = MAX_REJECTIONS - self.validation.warnings.len();
        self.validation.warnings.extend(findings.warnings.iter().take(room).cloned());
        self.records += findings.records();
        self.chains
            .record(ca, &mut self.data, |data| findings.add_to(data, self.anchors[ca.anchor]));
        findings.rejected.into_iter().for_each(|rejection| self.reject(ca.anchor, rejection));
        children.into_iter().for_each(|child| self.admit(child));
    }

    fn reject(&mut self, anchor: usize, rejection: Rejection) {
        self.observer.rejected(&rejection);
        self.validation.anchors[anchor].rejected += 1;
        if self.validation.rejected.len() < MAX_REJECTIONS {
            self.validation.rejected.push(rejection);
        }
    }
}
