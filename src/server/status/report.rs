//! Describing the server as it is now.

use std::time::{Duration, Instant};

use super::{ObservableState, model};
use crate::config::View;
use crate::payload::Timestamp;
use crate::payload::validation::Validation;
use crate::rtr::{Content, Version};
use crate::server::access::Credentials;
use crate::server::listener::Listener;
use crate::server::pipeline::RunningSource;
use crate::server::router_records::RouterRecord;
use crate::server::running_view::RunningView;
use crate::server::session::Session;
use crate::sys;
use crate::view::{Replication, SourceState};

/// With the lists that [`status`] leaves out, but for the SLURM rules and the routers.
pub fn whole_status(state: &ObservableState) -> model::Status {
    let mut status = status(state);
    for (view, running) in status.views.iter_mut().zip(state.views) {
        view.history = running.details.history.clone();
    }
    for (source, running) in status.sources.iter_mut().zip(state.sources) {
        source.validation = running.validation.clone();
    }
    status
}

/// Without the lists that may have thousands of items.
pub fn status(state: &ObservableState) -> model::Status {
    let now = Timestamp::now();
    let sources: Vec<_> = state.sources.iter().map(|running| source(running, state)).collect();
    let mut listeners: Vec<_> = state.listeners.iter().map(|(_, listener)| listener).collect();
    listeners.sort_by_key(|listener| listener.place);
    let routers = || state.sessions.routers.all.iter();
    let status = model::Status {
        attention: Vec::new(),
        routers: Vec::new(),
        routers_absent: routers().filter(|own| own.sessions == 0 && !own.is_of_replica).count(),
        routers_flapping: routers().filter(|own| own.is_flapping(now)).count(),
        recent_failures: state.sessions.connections.failures_since(now - Duration::from_secs(300)),
        version: env!("CARGO_PKG_VERSION").into(),
        pid: std::process::id(),
        now,
        started: state.started,
        sessions: state.sessions.len(),
        logins: state.sessions.logins(),
        max_sessions: state.max_sessions,
        is_draining: state.is_draining,
        views: state.views.iter().map(|running| view(running, state, now)).collect(),
        sources,
        loop_lag_seconds: state.lag.longest().as_secs_f64(),
        confinement: state.confinement,
        http: state.status_listeners.http(),
        config_file: state.config_file.map(|path| path.display().to_string()),
        is_from_flags: state.config_file.is_none(),
        last_reload: state.last_reload.cloned(),
        listeners: listeners.into_iter().map(listener).collect(),
    };
    model::Status { attention: status.find_attention(), ..status }
}

fn view(running: &RunningView, state: &ObservableState, now: Timestamp) -> model::View {
    let mut routers = 0;
    let mut routers_behind = 0;
    let mut routers_late = 0;
    let instant = Instant::now();
    for session in state.sessions.iter().filter(|s| s.is_serving() && s.is_of(&running.served)) {
        routers += 1;
        if session.is_behind() {
            routers_behind += 1;
            routers_late += usize::from(session.is_late(instant));
        }
    }
    let declared = state.config.views.iter().find(|view| view.name == running.name());
    let status = running.status.clone();
    let publication = running.served.publication();
    let table = publication.as_deref();
    let upstream = table.and_then(|table| table.replication).zip(status.in_use.first().cloned());
    model::View {
        replica: upstream.map(|(Replication { position, has_own_ids, .. }, source)| {
            model::Replica { source, position, has_own_ids }
        }),
        name: running.name().into(),
        has_table: table.is_some_and(|table| table.has_table),
        is_ready: status.is_ready,
        routers,
        routers_behind,
        routers_late,
        has_history: table.is_some()
            && declared.map_or(!View::is_marked(running.name()), |view| view.journal.0.is_some()),
        digest: table.map(|table| table.digest.to_string()),
        serial: table.map(|table| table.serial),
        session_ids: table.map(|table| {
            Version::ALL.map(|version| table.session_ids.current(version, Content::ALL))
        }),
        created: table.map(|table| table.created),
        age_seconds: table.map(|table| now.since(table.created).as_secs()),
        counts: table.map(|table| table.counts).unwrap_or_default(),
        sources_in_use: status.in_use,
        last_error: status.last_error,
        slurm: model::SlurmStatus {
            files: status.slurm_files,
            rules: vec![],
            last_error: status.slurm_error,
            warning: status.slurm_warning,
            is_held: status.is_slurm_held,
        },
        frozen: status.frozen,
        exceptions: status.exceptions,
        watch: running.watch.clone(),
        history: Vec::new(),
    }
}

fn source(running: &RunningSource, state: &ObservableState) -> model::Source {
    let config = &running.config;
    let status = running.status.as_ref();
    model::Source {
        name: config.name.clone(),
        from: config.shown_from(),
        preference: config.preference,
        supplement: config.supplement,
        state: status.map_or(SourceState::NoData, |status| status.state),
        in_use: state.views.iter().any(|view| view.status.in_use.contains(&config.name)),
        built: status.and_then(|status| status.built),
        counts: status.map(|status| status.counts).unwrap_or_default(),
        skipped: status.map(|status| status.skipped.clone()).unwrap_or_default(),
        last_success: status.and_then(|status| status.last_success),
        last_error: status.map_or_else(|| running.failure(), |status| status.last_error.clone()),
        held: status.and_then(|status| status.held.clone()),
        upstream: status.and_then(|status| status.upstream),
        validation: running.validation.as_ref().map(Validation::summary),
    }
}

fn listener(listener: &Listener) -> model::Listener {
    let listen = &listener.endpoint.listen;
    let [certificate_expires, client_ca_expires] = listener.endpoint.certificate_expiry();
    model::Listener {
        certificate_expires,
        client_ca_expires,
        transport: listen.transport,
        address: listener.address,
        view: listen.view.clone(),
        max_version: listen.max_version,
        host_keys: listener.endpoint.host_keys(),
        public_keys: listener.endpoint.host_public_keys().iter().map(|key| key.line()).collect(),
        device: listen.device.clone(),
    }
}

pub fn router(record: &RouterRecord) -> model::Router {
    let now = Timestamp::now();
    let is_connected = record.sessions > 0;
    let mut record = record.clone();
    record.last_seen = record.last_seen_by(now);
    model::Router { is_connected, is_flapping: record.is_flapping(now), record }
}

pub fn session(session: &Session) -> model::Session {
    let (stats, served_view) = (&session.stats, &session.policy.served_view);
    model::Session {
        id: session.id,
        address: session.peer.ip(),
        port: session.peer.port(),
        name: session.name().map(String::from),
        balancer: session.balancer,
        transport: session.endpoint.listen.transport,
        view: served_view.name.clone(),
        state: session.state().into(),
        connected: stats.connected,
        ssh_user: session.credentials.as_ref().and_then(Credentials::ssh_user).map(String::from),
        key_fingerprint: session.credentials.as_ref().and_then(Credentials::fingerprint),
        client_banner: session.stream.banner(),
        version: session.version(),
        serial: stats.serial,
        behind: session.behind(),
        why_behind: session.why_behind(Instant::now()),
        last_query: stats.last_query,
        bytes_sent: stats.bytes_sent,
        bytes_pending: session.outbox.len()
            + session.stream.socket().map_or(0, sys::unacknowledged),
        full_loads: stats.full_loads,
        last_error: stats.last_error.clone(),
    }
}
