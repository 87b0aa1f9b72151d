//! Running a [`RelyingParty`] with the real clock, and with a thread for each transfer.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::cache::Cache;
use super::fetch::Fetch;
use super::panics::contained;
use super::profile::Clock;
use super::relying_party::{Fetched, RelyingParty, Transfer};
use super::{Settings, anchor};
use crate::payload::{Now, Timestamp};

/// A running validator. The end of a transfer unparks the thread that has started it.
pub struct Validator {
    pub party: RelyingParty,
    settings: Arc<Settings>,
    fetch: Arc<Fetch>,
    sender: Sender<Fetched>,
    fetched: Receiver<Fetched>,
    last_reading: Now,
}

impl Validator {
    pub fn start(settings: Settings) -> Result<Validator> {
        let anchors = anchor::read_tals(&settings.tals, &settings.skip)?;
        let open = |root| match settings.is_read_only {
            true => Cache::look_at(root),
            false => Cache::open(root, settings.limits.cache_bytes),
        };
        let cache = settings.cache.as_deref().map(open).transpose()?.map(Arc::new);
        let fetch = Arc::new(Fetch::new(&settings, cache.clone())?);
        let settings = Arc::new(settings);
        let now = Now::read();
        let party = RelyingParty::new(settings.clone(), anchors, cache, now, fastrand::Rng::new());
        let (sender, fetched) = mpsc::channel();
        Ok(Validator { party, settings, fetch, sender, fetched, last_reading: now })
    }

    /// With the time that is validated at.
    pub fn now(&self) -> Now {
        let now = Now::read();
        Now { wall: self.settings.at.unwrap_or(now.wall), ..now }
    }

    /// Starts anew if the TALs or their constraints have changed.
    pub fn read_tals(&mut self) -> Result<()> {
        let anchors = anchor::read_tals(&self.settings.tals, &self.settings.skip)?;
        self.party.set_anchors(anchors, self.now());
        Ok(())
    }

    /// Does a little of what there is to do. Says whether there was anything.
    pub fn work(&mut self) -> bool {
        let reading = Now::read();
        let now = self.now();
        if reading.has_jumped_since(std::mem::replace(&mut self.last_reading, reading)) {
            self.party.doubt_clock(now);
        }
        let was_in_round = self.party.is_in_round();
        if was_in_round {
            self.party.step(now);
        } else {
            self.party.tick(now);
        }
        if !was_in_round
            && !self.party.is_in_round()
            && let Ok(fetched) = self.fetched.try_recv()
        {
            self.party.hear(fetched, self.now());
            return true;
        }
        self.party.start_due(self.now()).into_iter().for_each(|transfer| self.spawn(transfer));
        was_in_round || self.party.is_in_round()
    }

    /// Works until every repository has been tried and all is validated.
    pub fn finish_pass(&mut self, mut progress: impl FnMut(usize)) {
        while self.party.is_in_pass() || self.party.is_in_round() {
            if !self.work() {
                thread::park_timeout(Duration::from_secs(1));
            }
            progress(self.party.visits);
        }
    }

    fn spawn(&self, transfer: Transfer) {
        let fetch = self.fetch.clone();
        let sender = self.sender.clone();
        let owner = thread::current();
        let at = self.settings.at;
        let clock = move || Clock(at.unwrap_or_else(Timestamp::now));
        crate::sys::spawn_thread(move || {
            let _ = sender.send(match transfer {
                Transfer::Certificate(anchor) => {
                    let (ca, rejected) = anchor.fetch(&fetch, clock);
                    Fetched::Certificate(anchor, ca, rejected)
                }
                Transfer::Repository(repository) => {
                    let start = Instant::now();
                    let outcome = contained(|| fetch.update(&repository));
                    Fetched::Repository(repository, outcome, start.elapsed())
                }
            });
            owner.unpark();
        });
    }
}
