//! The router's state machine, joined to a connection and a clock.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::config::{Limits, Source, Url};
use crate::payload::Diff;
use crate::rtr::router::{End, Event, Position, RouterSession, Settings};
use crate::transport::client::{self, Connection};

/// New connections in a row that may follow each other without a pause: two rounds through the
/// versions.
const MAX_RECONNECTS: usize = 7;
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LAST_BACKOFF: Duration = Duration::from_secs(30);
/// A connection that has lasted this long was a success, however it ended.
const STEADY: Duration = Duration::from_secs(10);
const LEAST_REFRESH: Duration = Duration::from_millis(250);

/// A connection to one cache, made again whenever it is needed.
pub struct Client {
    pub session: RouterSession,
    pub longest_backoff: Duration,
    url: Url,
    source: Source,
    connection: Option<(Box<dyn Connection>, Instant)>,
    backoff: Duration,
}

impl Client {
    pub fn new(url: &Url, source: &Source, limits: &Limits) -> Client {
        let session = RouterSession::new(Settings {
            max_version: source.max_version,
            dialect: source.dialect,
            max_records: limits.input_records,
            patience: source.timeout().0,
            poll_interval: source.refresh().0,
            // Twice within max-age, so that a cache that answers never counts as stale.
            max_refresh: source.age_limit().map(|limit| (limit.0 / 2).max(LEAST_REFRESH)),
        });
        Client {
            session,
            longest_backoff: LAST_BACKOFF,
            url: url.clone(),
            source: source.clone(),
            connection: None,
            backoff: FIRST_BACKOFF,
        }
    }

    /// Connects if need be, and waits for the next event. `progress` hears how many records have
    /// come. An error has an [`End`] at its root unless connecting failed; pause for
    /// [`Client::backoff`] after it.
    pub fn next(&mut self, mut progress: impl FnMut(usize)) -> Result<Event> {
        loop {
            if let Some(event) = self.next_before(None, &mut progress)? {
                return Ok(event);
            }
        }
    }

    /// Like [`Client::next`], but gives nothing if `end` comes first.
    pub fn next_before(
        &mut self,
        end: Option<Instant>,
        mut progress: impl FnMut(usize),
    ) -> Result<Option<Event>> {
        let mut reconnects = 0;
        loop {
            let (mut connection, since) = match self.connection.take() {
                Some(open) => open,
                None => {
                    let connection =
                        client::connect(&self.url, &self.source).context(self.url.to_string())?;
                    self.session.connected(Instant::now());
                    (connection, Instant::now())
                }
            };
            let outcome = self.converse(&mut *connection, end, &mut progress);
            let unsent = self.session.take_output();
            // If this fails, so will the next read.
            let _ = (!unsent.is_empty()).then(|| connection.send(&unsent));
            if since.elapsed() >= STEADY {
                self.backoff = FIRST_BACKOFF;
            }
            match outcome {
                Ok(event) => {
                    self.connection = Some((connection, since));
                    return Ok(event);
                }
                Err(End::Reconnect(cause)) if reconnects < MAX_RECONNECTS => {
                    log::debug!("{}: {cause}; connecting again", self.url);
                    reconnects += 1;
                }
                Err(end) => return Err(end).context(self.url.to_string()),
            }
        }
    }

    /// Asks on a connection of its own, and never takes a full load. Gives where the delta leads,
    /// or nothing if the cache has none.
    pub fn delta_since(mut self, from: Position) -> Result<Option<(Diff, Position)>> {
        let mut connection = client::connect(&self.url, &self.source)?;
        self.session.resume(from, None);
        self.session.connected(Instant::now());
        match self.converse(&mut *connection, None, &mut |_| {}) {
            Ok(Some(Event::Synced(diff))) => Ok(self.session.position().map(|end| (diff, end))),
            Ok(_) | Err(End::Reconnect(_)) => Ok(None),
            Err(end) => Err(end.into()),
        }
    }

    /// Doubles with each failure, up to the cache's Retry interval or half a minute, with jitter.
    pub fn backoff(&mut self) -> Duration {
        let wait = self.backoff.min(Duration::from_secs(self.session.timers().retry.into()));
        self.backoff = (2 * self.backoff).min(self.longest_backoff);
        wait.mul_f64(0.5 + 0.5 * fastrand::f64())
    }

    fn converse(
        &mut self,
        connection: &mut dyn Connection,
        end: Option<Instant>,
        progress: &mut impl FnMut(usize),
    ) -> Result<Option<Event>, End> {
        let mut buffer = vec![0; 64 << 10];
        loop {
            let now = Instant::now();
            if let Some(event) = self.session.poll(now)? {
                return Ok(Some(event));
            }
            if end.is_some_and(|end| now >= end) {
                return Ok(None);
            }
            self.session.tick(now)?;
            progress(self.session.progress());
            let query = self.session.take_output();
            let wait = [self.session.deadline(), end]
                .into_iter()
                .flatten()
                .min()
                .map_or(Duration::ZERO, |deadline| deadline.saturating_duration_since(now));
            let sent = if query.is_empty() { Ok(()) } else { connection.send(&query) };
            match sent
                .and_then(|()| connection.receive(&mut buffer, wait + Duration::from_millis(1)))
            {
                Ok(0) => return Err(self.session.closed("the cache closed the connection".into())),
                Ok(len) => self.session.feed(&buffer[..len]),
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(self.session.closed(error.to_string())),
            }
        }
    }
}
