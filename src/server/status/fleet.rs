//! The lists that grow with the number of routers. Each is rendered a slice at a time.

use std::cell::RefCell;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::http::{Body, JSON, Request, Response, Slicer};
use super::{ObservableState, report};
use crate::config::{Network, Transport};
use crate::payload::Timestamp;
use crate::rtr::Version;
use crate::server::connections::ConnectionEvent;
use crate::server::router_records::RouterRecord;
use crate::server::session::Session;
use crate::view::changes::Point;

/// The items that are rendered in one turn.
const SLICE: usize = 100;
const DEFAULT_EVENTS: usize = 1000;
/// How long a slice of `/routers` is given to everyone who asks, so that open pages share the work.
const SHARED_FOR: Duration = Duration::from_secs(4);

/// A slice of `/routers`, and when it was made.
type SharedSlice = Option<(Instant, Vec<u8>)>;

thread_local! {
    // The server has one thread.
    static SHARED: RefCell<[Vec<SharedSlice>; 2]> = RefCell::default();
}

/// A JSON array. `next` gives the items of a slice, and says whether another follows.
fn array<T: Serialize>(
    mut next: impl FnMut(&ObservableState) -> (Vec<T>, bool) + 'static,
) -> Slicer {
    let mut separator = "[\n";
    Box::new(move |state, out| {
        let (items, has_more) = next(state);
        for item in items {
            out.extend(std::mem::replace(&mut separator, ",\n").as_bytes());
            let _ = serde_json::to_writer(&mut *out, &item);
        }
        if !has_more {
            out.extend(if separator == ",\n" { "\n]\n" } else { "[]\n" }.as_bytes());
        }
        has_more
    })
}

/// `/sessions`.
pub fn sessions() -> Response {
    let mut next = 0;
    let slicer = array(move |state| {
        let sessions = (next..next + SLICE).filter_map(|key| state.sessions.get(key));
        next += SLICE;
        (sessions.map(report::session).collect(), next < state.sessions.key_bound())
    });
    Response::new(200, JSON, Body::Sliced(slicer))
}

/// `routers[]` of `/status`.
pub fn records() -> Slicer {
    let mut next = 0;
    array(move |state| {
        let all = &state.sessions.routers.all;
        let records = all.get(next..).unwrap_or_default().iter().take(SLICE);
        next += SLICE;
        (records.map(report::router).collect(), next < all.len())
    })
}

/// `/connections`, the newest first.
pub fn connections(request: &Request) -> Result<Response, Response> {
    let network: Option<Network> = request.parsed("address")?;
    let name = request.parameter("name");
    let word = request.parameter("search").unwrap_or_default().to_lowercase();
    let wants_failures = request.has_flag("failed");
    let since = match request.parsed("since")? {
        Some(Point::Serial(_)) => {
            return Err(Response::error(400, "since: give a date or a duration"));
        }
        Some(Point::Time(time)) => time,
        None => Timestamp(0),
    };
    let is_wanted = move |event: &&ConnectionEvent| {
        let has_word = || {
            let own = event.name.as_deref().unwrap_or_default();
            format!("{} {} {own} {}", event.event, event.address, event.text)
                .to_lowercase()
                .contains(&word)
        };
        event.time >= since
            && (event.event.is_failure() || !wants_failures)
            && network.is_none_or(|network| network.contains(event.address))
            && (name.is_none() || name == event.name)
            && (word.is_empty() || has_word())
    };
    let mut left = request.parsed("limit")?.unwrap_or(DEFAULT_EVENTS);
    let mut before = u64::MAX;
    let slicer = array(move |state| {
        let slice = Vec::from_iter(state.sessions.connections.before(before).take(SLICE));
        before = slice.last().map_or(0, |(number, _)| *number);
        let found = Vec::from_iter(
            slice.iter().map(|(_, event)| event).filter(&is_wanted).take(left).cloned(),
        );
        left -= found.len();
        (found, slice.len() == SLICE && left > 0)
    });
    Ok(Response::new(200, JSON, Body::Sliced(slicer)))
}

/// A line of `/routers`: a session, or an entry that has none.
#[derive(Default, Serialize)]
struct Row<'a> {
    state: &'static str,
    name: Option<&'a str>,
    address: Option<IpAddr>,
    transport: Option<Transport>,
    view: Option<&'a str>,
    version: Option<Version>,
    behind: Option<u32>,
    /// When it connected, or when it left.
    since: Option<Timestamp>,
    last_query: Option<Timestamp>,
    disconnections: Option<u64>,
    note: Option<String>,
}

impl<'a> Row<'a> {
    fn of_session(session: &'a Session, state: &ObservableState, now: Instant) -> Row<'a> {
        let record = session.name().and_then(|name| state.sessions.routers.get(name));
        let flaps = record.filter(|record| record.is_flapping(Timestamp::now()));
        Row {
            state: match () {
                _ if session.is_late(now) => "late",
                _ if flaps.is_some() => "flapping",
                _ if session.is_behind() => "behind",
                _ => "current",
            },
            name: session.name(),
            address: Some(session.peer.ip()),
            transport: Some(session.endpoint.listen.transport),
            view: Some(&session.policy.served_view.name),
            version: session.version(),
            behind: session.behind(),
            since: Some(session.stats.connected),
            last_query: session.stats.last_query,
            disconnections: record.map(|record| record.disconnections),
            note: session.why_behind(now).or_else(|| flaps?.why_left.clone()),
        }
    }

    fn of_absent(record: &'a RouterRecord) -> Row<'a> {
        Row {
            state: record.absent_state(),
            name: Some(&record.name),
            address: record.address,
            since: record.last_seen,
            disconnections: Some(record.disconnections),
            note: Some(record.why_absent()),
            ..Row::default()
        }
    }
}

/// `/routers`, which the web page shows: one JSON object on each line.
pub fn routers() -> Response {
    let mut is_of_sessions = true;
    let mut place = 0;
    let slicer = move |state: &ObservableState, out: &mut Vec<u8>| {
        let now = Instant::now();
        SHARED.with_borrow_mut(|lists| {
            let slices = &mut lists[usize::from(is_of_sessions)];
            slices.resize(slices.len().max(place + 1), None);
            slices[place].take_if(|(made, _)| now - *made >= SHARED_FOR);
            let render = || (now, render_rows(state, is_of_sessions, place * SLICE, now));
            out.extend(&slices[place].get_or_insert_with(render).1);
        });
        place += 1;
        if is_of_sessions && place * SLICE >= state.sessions.key_bound() {
            is_of_sessions = false;
            place = 0;
        }
        is_of_sessions || place * SLICE < state.sessions.routers.all.len()
    };
    Response::new(200, "application/x-ndjson", Body::Sliced(Box::new(slicer)))
}

fn render_rows(
    state: &ObservableState,
    is_of_sessions: bool,
    first: usize,
    now: Instant,
) -> Vec<u8> {
    let row = |place| match is_of_sessions {
        true => {
            let session = state.sessions.get(place).filter(|session| session.is_serving())?;
            Some(Row::of_session(session, state, now))
        }
        false => state
            .sessions
            .routers
            .all
            .get(place)
            .filter(|own| own.sessions == 0)
            .map(Row::of_absent),
    };
    let mut lines = Vec::new();
    for row in (first..first + SLICE).filter_map(row) {
        let _ = serde_json::to_writer(&mut lines, &row);
        lines.push(b'\n');
    }
    lines
}
