//! The metrics of each `[[router]]` entry and of each session, rendered a slice at a time.

use super::exposition::{Family, Labels, Metric, Type, seconds};
use super::http::Slicer;
use super::model::Session;
use super::{ObservableState, report};
use crate::payload::Timestamp;
use crate::server::router_records::RouterRecord;

/// The samples that are rendered in one turn.
const SLICE: usize = 100;

const PER_ENTRY: &[(Type, Metric<RouterRecord>)] = &[
    (
        Type::Gauge,
        ("vrpd_configured_router_sessions", "Its sessions; 0 if it is absent.", |own| {
            Some(own.sessions as u64)
        }),
    ),
    (
        Type::Gauge,
        (
            "vrpd_configured_router_last_seen_timestamp_seconds",
            "When it last had a session.",
            |own| own.last_seen_by(Timestamp::now()).map(seconds),
        ),
    ),
    (
        Type::Counter,
        ("vrpd_configured_router_disconnections_total", "Sessions that have ended.", |own| {
            Some(own.disconnections)
        }),
    ),
    (
        Type::Counter,
        (
            "vrpd_configured_router_failed_logins_total",
            "Failed logins from its addresses.",
            |own| Some(own.failed_logins),
        ),
    ),
    (
        Type::Counter,
        ("vrpd_configured_router_full_loads_total", "Whole tables sent to it.", |own| {
            Some(own.full_loads)
        }),
    ),
];

const PER_SESSION: &[(Type, Metric<Session>)] = &[
    (
        Type::Gauge,
        ("vrpd_router_serial", "The serial that the router was last given.", |router| {
            router.serial.map(|serial| serial.0.into())
        }),
    ),
    (
        Type::Gauge,
        ("vrpd_router_serials_behind", "How many serials the router lacks.", |router| {
            router.behind.map(u64::from)
        }),
    ),
    (
        Type::Gauge,
        ("vrpd_router_last_query_timestamp_seconds", "When the router last asked.", |router| {
            router.last_query.map(seconds)
        }),
    ),
    (
        Type::Gauge,
        ("vrpd_router_pending_bytes", "Bytes not yet written or not yet acknowledged.", |router| {
            Some(router.bytes_pending as u64)
        }),
    ),
    (
        Type::Counter,
        ("vrpd_router_sent_bytes_total", "RTR bytes sent to the router.", |router| {
            Some(router.bytes_sent)
        }),
    ),
    (
        Type::Counter,
        ("vrpd_router_full_loads_total", "Whole tables sent to the router.", |router| {
            Some(router.full_loads)
        }),
    ),
];

/// Adds the value of what is at one place, if anything is.
type Sampler<T> = fn(&ObservableState, usize, &mut Family, fn(&T) -> Option<u64>) -> Option<()>;

/// One pass for each family over the places below `end`.
fn slicer<T: 'static>(
    families: &'static [(Type, Metric<T>)],
    end: fn(&ObservableState) -> usize,
    sample: Sampler<T>,
) -> Slicer {
    let mut index = 0;
    let mut next = 0;
    Box::new(move |state, out| {
        let (kind, (name, help, value)) = families[index];
        let mut family = if next == 0 {
            Family::begin(out, kind, name, help)
        } else {
            Family::resume(out, name)
        };
        (next..next + SLICE).for_each(|place| _ = sample(state, place, &mut family, value));
        next += SLICE;
        if next >= end(state) {
            index += 1;
            next = 0;
        }
        index < families.len()
    })
}

pub fn of_entries() -> Slicer {
    slicer(
        PER_ENTRY,
        |state| state.sessions.routers.all.len(),
        |state, place, family, value| {
            let record = state.sessions.routers.all.get(place)?;
            family.sample(
                &[("router", &record.name), ("replica", &record.is_of_replica)],
                value(record)?,
            );
            Some(())
        },
    )
}

pub fn of_sessions() -> Slicer {
    slicer(
        PER_SESSION,
        |state| state.sessions.key_bound(),
        |state, key, family, value| {
            // Strangers who never log in must not make series.
            let router = report::session(state.sessions.get(key).filter(|own| own.is_serving())?);
            let labels: &Labels = &[
                ("id", &router.id),
                ("address", &router.address),
                ("name", &router.name.as_deref().unwrap_or_default()),
                ("transport", &router.transport),
                ("view", &router.view),
            ];
            family.sample(labels, value(&router)?);
            Some(())
        },
    )
}
