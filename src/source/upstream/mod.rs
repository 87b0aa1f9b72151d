//! Another cache as a source. A thread follows it all the time, and the worker takes its newest
//! table.

mod client;

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};

use super::{Fetched, Fetcher};
use crate::config::{Limits, Source, Url};
use crate::payload::{Dataset, Skipped, Table, Timestamp};
use crate::rtr::Timers;
use crate::rtr::router::{End, Event};
use crate::store::lease::Lease;
use crate::store::snapshot::Origin;
use crate::sys;
pub use client::Client;

const NO_DATA: &str = "the cache has no data available";

enum News {
    Synced(Arc<Table>, Skipped, Lease),
    Failed { cause: String, is_flushed: bool },
}

pub struct UpstreamFetcher {
    from: String,
    news: Receiver<News>,
    is_due: bool,
    /// Whether the table has come since the last fetch.
    is_new: bool,
    table: Option<(Arc<Table>, Skipped)>,
    lease: Option<Lease>,
    failure: Option<String>,
}

impl UpstreamFetcher {
    /// `saved` is a lease from before a restart, and the table that it is for.
    pub fn start(
        url: &Url,
        source: &Source,
        limits: &Limits,
        saved: Option<(Lease, Table)>,
    ) -> Self {
        // A short queue keeps a cache that changes faster than the disk from filling the memory.
        let (sender, news) = mpsc::sync_channel(1);
        let (from, worker) = (url.to_string(), thread::current());
        let (url, source, limits) = (url.clone(), source.clone(), limits.clone());
        let lease = saved.as_ref().map(|(lease, _)| lease.clone());
        thread::spawn(move || {
            let mut client = Client::new(&url, &source, &limits);
            // The drafts' counts of duplicates are not saved.
            let saved = saved.filter(|(lease, _)| {
                lease.expires > Timestamp::now() && !source.dialect.is_draft()
            });
            let revision = saved.map(|(lease, table)| {
                client.session.resume(lease.position, Some(table));
                let left = lease.expires.0.saturating_sub(Timestamp::now().0);
                client.session.expire_at(Instant::now() + Duration::from_secs(left.into()));
                lease.revision
            });
            follow(client, revision, |news| sender.send(news).map(|()| worker.unpark()).is_ok());
        });
        UpstreamFetcher {
            from,
            news,
            is_due: false,
            is_new: false,
            table: None,
            lease,
            failure: None,
        }
    }
}

/// Runs until `deliver` says that nobody listens.
fn follow(mut client: Client, mut revision: Option<String>, deliver: impl Fn(News) -> bool) {
    loop {
        let (news, pause) = match client.next(|_| {}) {
            Ok(Event::Synced(diff)) => {
                let (session, now) = (&client.session, Timestamp::now());
                let Some(position) = session.position() else { continue };
                revision.take_if(|_| !diff.is_empty());
                let revision =
                    revision.get_or_insert_with(|| format!("{:016x}", fastrand::u64(..))).clone();
                let expires = now + Duration::from_secs(session.timers().expire.into());
                let lease = Lease { position, revision, synced: now, expires };
                (News::Synced(session.table(), session.skipped().clone(), lease), Duration::ZERO)
            }
            Ok(Event::CacheReset) => continue,
            Ok(Event::NoData) => {
                (News::Failed { cause: NO_DATA.into(), is_flushed: false }, Duration::ZERO)
            }
            Err(error) => {
                // draft-ietf-sidrops-8210bis, sections 8.5 and 8.6.
                let (is_flushed, pause) = match error.downcast_ref() {
                    Some(End::Restart) => {
                        (false, Duration::from_secs(client.session.timers().retry.into()))
                    }
                    Some(End::Shutdown) => {
                        (true, Duration::from_secs(Timers::default().retry.into()))
                    }
                    _ => (false, client.backoff()),
                };
                (News::Failed { cause: format!("{error:#}"), is_flushed }, pause)
            }
        };
        if !deliver(news) {
            return;
        }
        sys::trim_heap();
        thread::sleep(pause);
    }
}

impl Fetcher for UpstreamFetcher {
    fn is_due(&mut self) -> bool {
        for news in self.news.try_iter().take(16) {
            match news {
                News::Synced(table, skipped, lease) => {
                    self.table = Some((table, skipped));
                    self.lease = Some(lease);
                    self.failure = None;
                    self.is_new = true;
                }
                News::Failed { cause, is_flushed } => {
                    self.lease
                        .iter_mut()
                        .filter(|_| is_flushed)
                        .for_each(|lease| lease.expires = Timestamp(0));
                    self.failure = Some(cause);
                }
            }
            self.is_due = true;
        }
        self.is_due
    }

    fn fetch(&mut self, known: Option<&str>) -> Result<Fetched> {
        self.is_due = false;
        let is_new = std::mem::take(&mut self.is_new);
        match (self.table.as_ref().zip(self.lease.as_ref()), &self.failure) {
            (Some(((table, skipped), lease)), failure)
                if known != Some(&lease.revision) && (failure.is_none() || is_new) =>
            {
                // A table that came just before a failure is still taken; the failure follows.
                self.is_due = failure.is_some();
                let origin = Origin {
                    from: self.from.clone(),
                    built: lease.synced,
                    revision: lease.revision.clone(),
                };
                Ok(Fetched::New(Box::new(Dataset::of(table, skipped.clone())), origin))
            }
            (_, Some(failure)) => Err(anyhow!("{failure}")),
            (Some(_), None) => Ok(Fetched::Unchanged),
            (None, None) => Ok(Fetched::Connecting),
        }
    }

    fn lease(&self) -> Option<(&Lease, bool)> {
        Some((self.lease.as_ref()?, self.table.is_some() && self.failure.is_none()))
    }
}

/// Takes one full load.
pub fn read_once(client: &mut Client, mut progress: impl FnMut(usize)) -> Result<Dataset> {
    loop {
        match client.next(&mut progress)? {
            Event::Synced(_) => {
                return Ok(Dataset::of(&client.session.table(), client.session.skipped().clone()));
            }
            Event::NoData => bail!(NO_DATA),
            Event::CacheReset => {}
        }
    }
}
