//! `vrpd ca serve`: answering children and publishers, and publishing when it is time. Each request
//! locks the directory and reads it anew, as a command does.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytes::Bytes;
use rpki::ca::provisioning;
use rpki::ca::publication::{self, Message, ReportErrorCode as Code};

use super::http::{self, PROVISIONING_ROUTE, PUBLICATION_ROUTE, Response};
use super::identity::{self, Identity};
use super::repository::{self, Outcome, Refusal};
use super::{parent, publisher, update};
use crate::ca::public::Public;
use crate::ca::publish::write;
use crate::ca::{Home, Name, Schedule, State, publish};
use crate::payload::Timestamp;
use crate::{logging, source, sys};

/// Commands that follow each other within this time are published together.
const SETTLE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_millis(250);

/// `refresh` is how often the parents are asked.
pub fn serve(
    dir: PathBuf,
    address: SocketAddr,
    schedule: Schedule,
    refresh: Duration,
) -> Result<()> {
    let listener =
        TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
    // A crash may have come between saving and announcing, or the state may be from a backup.
    let (home, mut state) = Home::open(&dir)?;
    if state.uris.is_some() || state.period.is_some() {
        publish(&home, &mut state, &schedule)?;
    }
    drop(home);
    log::info!("listening on {}", listener.local_addr()?);
    let served = dir.clone();
    sys::spawn_thread(move || {
        http::listen(listener, move |path, body| answer(&served, &schedule, path, body))
    });
    keep_current(&dir, &schedule, refresh)
}

/// When manifests have used up a third of their time, or a rollover can go on.
fn next_signing(state: &State, schedule: &Schedule) -> Timestamp {
    // If the last ones are dated in the future, trying again brings that into the log.
    let last = state.period.filter(|last| last.from <= Timestamp::now());
    let renewal = last.map_or(Timestamp(0), |last| last.until - schedule.valid_for * 2 / 3);
    renewal.min(state.next_rollover_step().unwrap_or(Timestamp::NEVER))
}

fn next_update(state: &State, schedule: &Schedule) -> Timestamp {
    match state.edited {
        Some(at) if at <= Timestamp::now() => at + SETTLE,
        None if state.is_announced => next_signing(state, schedule),
        _ => Timestamp(0),
    }
}

fn keep_current(dir: &Path, schedule: &Schedule, refresh: Duration) -> ! {
    let mut next_refresh = Instant::now();
    let mut paused_until = Instant::now();
    let mut known = (None, Timestamp::NEVER);
    loop {
        let revision = fs::metadata(Home::state_path(dir)).ok().map(|meta| source::revision(&meta));
        if known.0 != revision {
            known = (
                revision,
                Home::open(dir).map_or(Timestamp(0), |(_, state)| next_update(&state, schedule)),
            );
        }
        let now = Instant::now();
        if now >= next_refresh || (now >= paused_until && Timestamp::now() >= known.1) {
            let is_due = |state: &State| next_signing(state, schedule) <= Timestamp::now();
            let failures = update(dir, schedule, is_due).unwrap_or_else(|error| vec![error]);
            failures.iter().for_each(|error| log::error!("{error:#}"));
            let _ = Home::open(dir).map(|(_, state)| state.log_withheld());
            let pause =
                if failures.is_empty() { Duration::from_secs(1) } else { RETRY.min(refresh) };
            paused_until = Instant::now() + pause;
            next_refresh =
                if failures.is_empty() { Instant::now() + refresh } else { paused_until };
        }
        logging::summarise(now);
        thread::sleep(TICK);
    }
}

/// Only the end of the path counts, so a proxy may serve us under any.
fn answer(dir: &Path, schedule: &Schedule, path: &str, cms: &[u8]) -> Response {
    let respond = || {
        let mut segments = path.trim_end_matches('/').rsplit('/');
        let name = segments.next().and_then(|name| name.parse::<Name>().ok());
        let (home, mut state) = Home::open(dir)?;
        let parties = &state.parties;
        match (segments.next(), name) {
            (Some(PROVISIONING_ROUTE), Some(name)) if parties.children.contains_key(&name) => {
                answer_child(dir, home, state, schedule, &name, cms)
            }
            (Some(PUBLICATION_ROUTE), Some(name)) if parties.publishers.contains_key(&name) => {
                let xml = answer_publisher(&home, &mut state, schedule, &name, cms)?;
                let xml = xml.unwrap_or_else(|refusal| {
                    log::warn!("publisher {name}: refused with {}: {}", refusal.code, refusal.text);
                    refusal.to_xml()
                });
                let identity = Identity::load(&home, &state)?;
                drop(home);
                Ok(Response {
                    status: 200,
                    content_type: publication::CONTENT_TYPE,
                    body: identity.sign(xml)?,
                })
            }
            _ => Ok(Response::text(404, "there is no such child or publisher")),
        }
    };
    respond().unwrap_or_else(|error| {
        log::error!("{error:#}");
        Response::text(500, "the server has a fault; its log says which")
    })
}

/// A child would rely on a certificate at once, so it hears of none that is not published.
fn answer_child(
    dir: &Path,
    home: Home,
    mut state: State,
    schedule: &Schedule,
    name: &Name,
    cms: &[u8],
) -> Result<Response> {
    let xml = identity::open(
        &home,
        &format!("child {name}"),
        &state.parties.children[name].identity,
        cms,
    );
    let publish = |state: &mut State| {
        publish(&home, state, schedule).inspect(|()| log::info!("published for the child {name}"))
    };
    let mut message = match xml.and_then(|xml| parent::answer(&mut state, name, &xml, publish)) {
        Ok(message) => message,
        Err(error) => {
            log::warn!("child {name}: a request is refused: {error:#}");
            return Ok(Response::text(
                400,
                "the request is not a new, signed message of this child",
            ));
        }
    };
    let identity = Identity::load(&home, &state)?;
    drop(home);
    let is_public = state.is_announced
        || publisher::send(dir)
            .inspect_err(|error| log::error!("repository: {error:#}"))
            .unwrap_or(false);
    if !is_public {
        message = parent::postponed(message)?;
    }
    Ok(Response {
        status: 200,
        content_type: provisioning::CONTENT_TYPE,
        body: identity.sign(message.to_xml_bytes())?,
    })
}

/// A change is durable and public before it is answered.
fn answer_publisher(
    home: &Home,
    state: &mut State,
    schedule: &Schedule,
    name: &Name,
    cms: &[u8],
) -> Result<Result<Bytes, Refusal>> {
    let publisher = &state.parties.publishers[name];
    let base = state.uri(&format!("{name}/"))?;
    let xml = identity::open(home, &format!("publisher {name}"), &publisher.identity, cms).map_err(
        |error| {
            log::warn!("publisher {name}: a request is refused: {error:#}");
            Refusal::new(
                Code::BadCmsSignature,
                "the request is not a new, signed message of this publisher",
            )
        },
    );
    let files = match xml.and_then(|xml| repository::answer(&publisher.files, &base, &xml)) {
        Ok(Outcome::Changed(files)) => files,
        Ok(Outcome::Unchanged(xml)) => return Ok(Ok(xml)),
        Err(refusal) => return Ok(Err(refusal)),
    };
    state.parties.publishers.entry(name.clone()).and_modify(|publisher| publisher.files = files);
    // A state from a backup has manifests that relying parties would take for a replay.
    let is_behind = state
        .edition
        .as_ref()
        .is_none_or(|last| last.session.is_behind(&Public::new(home.public())));
    match state.edited.is_some() || is_behind {
        true => publish(home, state, schedule)?,
        false => write(home, state, schedule, Timestamp::now())?,
    }
    log::info!("published for the publisher {name}");
    Ok(Ok(Message::success().to_xml_bytes()))
}
