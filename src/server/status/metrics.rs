//! `/metrics`. A label is a word from a fixed set or a configured name, except in the opt-in series
//! per router.

use std::collections::VecDeque;
use std::fmt::Display;

use clap::ValueEnum;
use rustix::process::{Resource, getrlimit};
use rustix::time::{ClockId, clock_gettime};

use super::exposition::{CONTENT_TYPE, Family, Metric, counter, gauge, seconds};
use super::http::{Body, Response, chain, send};
use super::model::{Listener, Source, Status, View};
use super::{ObservableState, report, router_metrics};
use crate::config::Transport;
use crate::logging;
use crate::payload::Counts;
use crate::payload::validation::{AnchorSummary, RepositoryStatus, Validation};
use crate::server::stats::{Counter, Received, Refusal, Sent};
use crate::slurm::RuleKind;
use crate::view::SourceState;
use crate::worker::messages::{Details, RuleTotals};

const PER_VIEW: &[Metric<View>] = &[
    ("vrpd_view_ready", "Whether the view has a table from fresh sources.", |view| {
        Some(view.is_ready.into())
    }),
    ("vrpd_view_has_table", "Whether the view has a table to serve.", |view| {
        Some(view.has_table.into())
    }),
    ("vrpd_view_failing", "Whether the last attempt to build the view failed.", |view| {
        Some(view.last_error.is_some().into())
    }),
    ("vrpd_view_serial", "The current serial.", |view| view.serial.map(|serial| serial.0.into())),
    ("vrpd_view_changed_timestamp_seconds", "When the current serial was made.", |view| {
        view.created.map(seconds)
    }),
    ("vrpd_view_history_serials", "Earlier serials from which there is a delta.", |view| {
        Some(view.history.len() as u64)
    }),
    ("vrpd_view_history_bytes", "The size of those deltas.", |view| {
        Some(view.history.iter().map(|delta| delta.bytes as u64).sum())
    }),
    (
        "vrpd_view_replica_session",
        "The session ID of the upstream that a replica serves.",
        |view| view.replica.as_ref().map(|replica| replica.position.session.0.into()),
    ),
    (
        "vrpd_view_digest",
        "The first 48 bits of the table's digest, which a float holds exactly.",
        |view| u64::from_str_radix(view.digest.as_ref()?.get(..12)?, 16).ok(),
    ),
    ("vrpd_view_frozen", "Whether the view is frozen or rolled back.", |view| {
        Some(view.frozen.is_some().into())
    }),
    ("vrpd_view_frozen_until_timestamp_seconds", "When its freeze ends.", |view| {
        view.frozen.as_ref().map(|freeze| seconds(freeze.term.until))
    }),
    ("vrpd_view_exceptions", "Emergency exceptions in force.", |view| {
        Some(view.exceptions.len() as u64)
    }),
    ("vrpd_view_slurm_held", "Whether a SLURM edit is held for removing too much.", |view| {
        Some(view.slurm.is_held.into())
    }),
    ("vrpd_view_watch_failing", "Whether the list of watched routes cannot be read.", |view| {
        view.watch.as_ref().map(|watch| watch.last_error.is_some().into())
    }),
    ("vrpd_view_routers", "Routers being served.", |view| Some(view.routers as u64)),
    ("vrpd_view_routers_behind", "Routers without the current serial.", |view| {
        Some(view.routers_behind as u64)
    }),
    (
        "vrpd_view_slurm_rejected",
        "Whether the SLURM files as they now stand are rejected.",
        |view| Some(view.slurm.last_error.is_some().into()),
    ),
];

const PER_SOURCE: &[Metric<Source>] = &[
    ("vrpd_source_in_use", "Whether a view is built from the source.", |source| {
        Some(source.in_use.into())
    }),
    ("vrpd_source_failing", "Whether the last attempt to read the source failed.", |source| {
        Some(source.last_error.is_some().into())
    }),
    ("vrpd_source_held", "Whether the shrink guard holds an update back.", |source| {
        Some(source.held.is_some().into())
    }),
    ("vrpd_source_skipped_entries", "Bad entries left out of the data.", |source| {
        Some(source.skipped.count as u64)
    }),
    ("vrpd_source_built_timestamp_seconds", "When the data was made.", |source| {
        source.built.map(seconds)
    }),
    (
        "vrpd_source_last_success_timestamp_seconds",
        "When the source was last read with success.",
        |source| source.last_success.map(seconds),
    ),
];

/// One sample, with the label that tells it from the others of its trust anchor.
type Part = (Option<(&'static str, &'static str)>, fn(&AnchorSummary) -> usize);

const PER_ANCHOR: &[(&str, &str, &[Part])] = &[
    (
        "vrpd_anchor_valid",
        "Whether the trust anchor's certificate and publication point are valid.",
        &[(None, |anchor| anchor.is_valid().into())],
    ),
    (
        "vrpd_anchor_cas",
        "CAs, by what is used of their publication points.",
        &[
            (Some(("state", "current")), |anchor| {
                anchor.cas.saturating_sub(anchor.cas_from_cache + anchor.cas_failed)
            }),
            (Some(("state", "last-good")), |anchor| anchor.cas_from_cache),
            (Some(("state", "failed")), |anchor| anchor.cas_failed),
        ],
    ),
    (
        "vrpd_anchor_repositories",
        "Repositories that were asked.",
        &[
            (Some(("state", "current")), |anchor| {
                anchor.repositories.saturating_sub(anchor.repositories_failed)
            }),
            (Some(("state", "failed")), |anchor| anchor.repositories_failed),
        ],
    ),
    (
        "vrpd_anchor_objects",
        "Valid objects.",
        &[
            (Some(("kind", "roa")), |anchor| anchor.roas),
            (Some(("kind", "aspa")), |anchor| anchor.aspas),
            (Some(("kind", "router-certificate")), |anchor| anchor.router_certificates),
        ],
    ),
    (
        "vrpd_anchor_rejected",
        "Rejected objects, publication points and repositories.",
        &[(None, |anchor| anchor.rejected)],
    ),
    (
        "vrpd_anchor_successor_announced",
        "Whether the trust anchor announces a new key.",
        &[(None, |anchor| anchor.successor.is_some().into())],
    ),
    (
        "vrpd_anchor_warnings",
        "Objects that break the profile and are accepted.",
        &[(None, |anchor| anchor.warnings)],
    ),
];

const SOURCE_STATES: [SourceState; 8] = [
    SourceState::Fresh,
    SourceState::Disconnected,
    SourceState::StaleKept,
    SourceState::Empty,
    SourceState::Withdrawn,
    SourceState::Stale,
    SourceState::Expired,
    SourceState::NoData,
];
const REFUSALS: &[(Refusal, &str)] = &[
    (Refusal::SessionLimit, "session-limit"),
    (Refusal::Address, "address"),
    (Refusal::RouterLimit, "router-limit"),
];
const RECEIVED: &[(Received, &str)] = &[
    (Received::ResetQuery, "reset-query"),
    (Received::SerialQuery, "serial-query"),
    (Received::ErrorReport, "error-report"),
    (Received::Other, "other"),
];
const SENT: &[(Sent, &str)] = &[
    (Sent::Full, "full"),
    (Sent::Delta, "delta"),
    (Sent::CacheReset, "cache-reset"),
    (Sent::NoData, "no-data"),
    (Sent::Notify, "notify"),
    (Sent::Error, "error"),
];

pub fn answer(state: &ObservableState) -> Response {
    let (status, mut text) = (report::whole_status(state), Vec::new());
    process(&mut text, &status);
    daemon(&mut text, &status, state);
    traffic(&mut text);
    views(&mut text, &status.views);
    slurm(&mut text, state);
    sources(&mut text, &status.sources);
    anchors(&mut text, &status.sources);
    if state.config.status.stayrtr {
        super::stayrtr_metrics::write(&mut text, &status, state);
    }
    certificates(&mut text, &status.listeners);
    let has_entries = !state.sessions.routers.all.is_empty();
    let mut slicers = VecDeque::from_iter(has_entries.then(router_metrics::of_entries));
    slicers.extend(state.config.status.per_router_metrics.then(router_metrics::of_sessions));
    if slicers.is_empty() {
        return Response::new(200, CONTENT_TYPE, Body::Whole(text));
    }
    slicers.push_front(send(text));
    Response::new(200, CONTENT_TYPE, Body::Sliced(chain(slicers)))
}

fn certificates(out: &mut Vec<u8>, listeners: &[Listener]) {
    let help = "When a TLS listener's certificate, or its client-ca, expires.";
    let mut family = gauge(out, "vrpd_certificate_expiry_timestamp_seconds", help);
    for listener in listeners {
        for (kind, end) in listener.certificates() {
            family.sample(&[("listener", &listener.address), ("kind", &kind)], seconds(end));
        }
    }
}

fn process(out: &mut Vec<u8>, status: &Status) {
    let cpu = clock_gettime(ClockId::ProcessCPUTime);
    counter(
        out,
        "process_cpu_seconds_total",
        "CPU time of the server process, without its workers.",
    )
    .sample(&[], cpu.tv_sec as f64 + cpu.tv_nsec as f64 / 1e9);
    gauge(out, "process_start_time_seconds", "When the server started.")
        .sample(&[], seconds(status.started));
    if let Some(limit) = getrlimit(Resource::Nofile).current {
        gauge(out, "process_max_fds", "The limit on open file descriptors.").sample(&[], limit);
    }
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    if let Some(pages) = statm.split(' ').nth(1).and_then(|pages| pages.parse::<usize>().ok()) {
        gauge(
            out,
            "process_resident_memory_bytes",
            "Resident memory of the server process, mapped tables included.",
        )
        .sample(&[], pages * rustix::param::page_size());
    }
}

fn daemon(out: &mut Vec<u8>, status: &Status, state: &ObservableState) {
    gauge(out, "vrpd_build_info", "Always 1.").sample(&[("version", &status.version)], 1);
    gauge(out, "vrpd_sessions", "Open connections, logins included.").sample(&[], status.sessions);
    gauge(out, "vrpd_max_sessions", "The most connections that are accepted.")
        .sample(&[], status.max_sessions);
    gauge(out, "vrpd_draining", "Whether the daemon is draining.")
        .sample(&[], u8::from(status.is_draining));
    gauge(out, "vrpd_logins", "Connections that are not yet let in.").sample(&[], status.logins);
    gauge(out, "vrpd_loop_lag_seconds", "The longest round of the loop in about the last minute.")
        .sample(&[], status.loop_lag_seconds);
    counter(out, "vrpd_loop_busy_seconds_total", "Time that the loop spent working.")
        .sample(&[], state.lag.busy.as_secs_f64());
    counter(out, "vrpd_worker_failures_total", "Workers that crashed or hung.")
        .sample(&[], Counter::WorkerFailures.get());
    counter(out, "vrpd_log_dropped_lines_total", "Log lines that were left out.")
        .sample(&[], logging::dropped());
    let has_failed = status.last_reload.as_ref().is_some_and(|reload| reload.error.is_some());
    gauge(out, "vrpd_reload_failing", "Whether the last reload was rejected.")
        .sample(&[], u8::from(has_failed));
    let mut family = counter(out, "vrpd_reloads_total", "Reloads of the configuration.");
    for (is_applied, result) in [(true, "applied"), (false, "rejected")] {
        family.sample(&[("result", &result)], Counter::Reloads { is_applied }.get());
    }
}

fn traffic(out: &mut Vec<u8>) {
    let mut by_transport = |name, help, key: fn(Transport) -> Counter| {
        let mut family = counter(out, name, help);
        for transport in Transport::value_variants() {
            family.sample(&[("transport", transport)], key(*transport).get());
        }
    };
    by_transport("vrpd_connections_total", "Connections accepted.", Counter::Connections);
    by_transport(
        "vrpd_failed_logins_total",
        "Connections that ended before they were let in.",
        Counter::FailedLogins,
    );
    by_transport("vrpd_sent_bytes_total", "RTR bytes sent, before encryption.", Counter::BytesSent);
    let mut family = counter(out, "vrpd_refused_connections_total", "Connections closed at once.");
    for (key, reason) in REFUSALS {
        family.sample(&[("reason", reason)], Counter::Refused(*key).get());
    }
    let mut family = counter(out, "vrpd_received_pdus_total", "PDUs from routers.");
    for (key, kind) in RECEIVED {
        family.sample(&[("kind", kind)], Counter::Received(*key).get());
    }
    let mut family =
        counter(out, "vrpd_sent_messages_total", "Responses and notifications to routers.");
    for (key, kind) in SENT {
        family.sample(&[("kind", kind)], Counter::Sent(*key).get());
    }
    counter(out, "vrpd_stalled_sessions_total", "Routers dropped because they stopped reading.")
        .sample(&[], Counter::Stalls.get());
}

fn views(out: &mut Vec<u8>, views: &[View]) {
    gauges(out, PER_VIEW, views, |view| ("view", &view.name));
    let mut family = gauge(out, "vrpd_view_records", "Records served, after expiry and SLURM.");
    for view in views {
        records(&mut family, "view", &view.name, view.counts);
    }
    let mut family = gauge(out, "vrpd_view_watched_routes", "Watched routes, by how they stand.");
    for view in views {
        for (state, count) in view.watch.iter().flat_map(|watch| &watch.counts) {
            family.sample(&[("view", &view.name), ("state", state)], count);
        }
    }
}

fn slurm(out: &mut Vec<u8>, state: &ObservableState) {
    let mut totals = |name, help, value: fn(RuleTotals) -> usize| {
        let mut family = gauge(out, name, help);
        for view in state.views {
            let Details { filters, assertions, .. } = view.details;
            for (kind, totals) in [(RuleKind::Filter, filters), (RuleKind::Assertion, assertions)] {
                family.sample(&[("view", &view.name()), ("kind", &kind)], value(totals));
            }
        }
    };
    totals("vrpd_view_slurm_rules", "SLURM rules in force.", |totals| totals.rules);
    let help = "Records that filters match and that assertions add.";
    totals("vrpd_view_slurm_hits", help, |totals| totals.hits);
}

fn sources(out: &mut Vec<u8>, sources: &[Source]) {
    gauges(out, PER_SOURCE, sources, |source| ("source", &source.name));
    let mut family =
        gauge(out, "vrpd_source_state", "1 for the state that the source is in, 0 for the others.");
    for source in sources {
        for state in SOURCE_STATES {
            family.sample(
                &[("source", &source.name), ("state", &state)],
                u8::from(source.state == state),
            );
        }
    }
    let mut family = gauge(out, "vrpd_source_records", "Records in the last good data.");
    for source in sources {
        records(&mut family, "source", &source.name, source.counts);
    }
}

const PER_VALIDATOR: &[Metric<Validation, f64>] = &[
    (
        "vrpd_source_validation_seconds",
        "How long the last pass over all repositories took.",
        |own| Some(own.seconds),
    ),
    ("vrpd_source_cache_bytes", "The size of the validator's cache.", |own| {
        Some(own.cache_bytes as f64)
    }),
    (
        "vrpd_source_withdrawals_waiting",
        "Records that are gone, and wait for a poll of another repository.",
        |own| Some(own.withdrawals_waiting as f64),
    ),
];

const PER_REPOSITORY: &[Metric<RepositoryStatus, f64>] = &[
    ("vrpd_repository_failing", "Whether its last transfer failed.", |own| {
        Some(u8::from(own.error.is_some()).into())
    }),
    ("vrpd_repository_last_success_timestamp_seconds", "When a transfer last succeeded.", |own| {
        own.last_success.map(|at| at.0.into())
    }),
    ("vrpd_repository_serial", "The RRDP serial of its copy.", |own| {
        own.serial.map(|serial| serial as f64)
    }),
    ("vrpd_repository_transfer_seconds", "How long its last transfer took.", |own| {
        Some(own.seconds)
    }),
];

/// A trust anchor is named by its TAL's file, so no repository can choose that label.
fn anchors(out: &mut Vec<u8>, sources: &[Source]) {
    let validations =
        || sources.iter().filter_map(|source| Some((&source.name, source.validation.as_ref()?)));
    for (name, help, value) in PER_VALIDATOR {
        let mut family = gauge(out, name, help);
        for (source, value) in validations().filter_map(|(source, own)| Some((source, value(own)?)))
        {
            family.sample(&[("source", source)], value);
        }
    }
    for (name, help, value) in PER_REPOSITORY {
        let mut family = gauge(out, name, help);
        for (source, validation) in validations() {
            for (uri, value) in
                validation.repositories.iter().filter_map(|own| Some((&own.uri, value(own)?)))
            {
                family.sample(&[("source", source), ("repository", uri)], value);
            }
        }
    }
    for (name, help, parts) in PER_ANCHOR {
        let mut family = gauge(out, name, help);
        for (source, anchor) in validations().flat_map(|(source, validation)| {
            validation.anchors.iter().map(move |anchor| (source, anchor))
        }) {
            for (label, value) in *parts {
                let mut labels: Vec<(&str, &dyn Display)> =
                    vec![("source", source), ("anchor", &anchor.name)];
                labels.extend(label.as_ref().map(|(key, word)| (*key, word as &dyn Display)));
                family.sample(&labels, value(anchor));
            }
        }
    }
}

fn gauges<T>(
    out: &mut Vec<u8>,
    metrics: &[Metric<T>],
    items: &[T],
    label: fn(&T) -> (&str, &String),
) {
    for (name, help, value) in metrics {
        let mut family = gauge(out, name, help);
        for ((key, name), value) in
            items.iter().filter_map(|item| Some((label(item), value(item)?)))
        {
            family.sample(&[(key, name)], value);
        }
    }
}

fn records(family: &mut Family, key: &str, name: &str, counts: Counts) {
    let Counts { ipv4, ipv6, router_keys, aspas, .. } = counts;
    for (kind, count) in
        [("ipv4", ipv4), ("ipv6", ipv6), ("router-key", router_keys), ("aspa", aspas)]
    {
        family.sample(&[(key, &name), ("kind", &kind)], count);
    }
}
