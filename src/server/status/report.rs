//! Describing the server as it is now.

use std::time::Instant;

use super::{Server, model};
use crate::payload::Timestamp;
use crate::rtr::{Content, Version};
use crate::server::access::Credentials;
use crate::server::listener::Listener;
use crate::server::pipeline::RunningSource;
use crate::server::running_view::RunningView;
use crate::server::session::Session;
use crate::sys;
use crate::view::{Replication, SourceState};

/// The SLURM rules are left out, since there may be thousands.
pub fn status(server: &Server) -> model::Status {
    let now = Timestamp::now();
    let sources: Vec<_> =
        server.pipeline.sources.iter().map(|running| source(running, server)).collect();
    let mut listeners: Vec<_> = server.listeners.iter().map(|(_, listener)| listener).collect();
    listeners.sort_by_key(|listener| listener.place);
    model::Status {
        version: env!("CARGO_PKG_VERSION").into(),
        pid: std::process::id(),
        now,
        started: server.started,
        sessions: server.sessions.len(),
        logins: server.sessions.logins(),
        max_sessions: server.limits.sessions,
        is_draining: server.drain.is_some(),
        views: server.pipeline.views.iter().map(|running| view(running, server, now)).collect(),
        sources,
        loop_lag_seconds: server.lag.longest().as_secs_f64(),
        confinement: server.confinement,
        http: server.status_listeners.http(),
        last_reload: server.reloads.last.clone(),
        listeners: listeners.into_iter().map(listener).collect(),
    }
}

fn view(running: &RunningView, server: &Server, now: Timestamp) -> model::View {
    let mut routers = 0;
    let mut routers_behind = 0;
    for session in server.sessions.iter().filter(|s| s.is_serving() && s.is_of(&running.served)) {
        routers += 1;
        routers_behind += usize::from(session.is_behind());
    }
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
        history: running.details.history.clone(),
    }
}

fn source(running: &RunningSource, server: &Server) -> model::Source {
    let config = &running.config;
    let status = running.status.as_ref();
    model::Source {
        name: config.name.clone(),
        from: config.shown_from(),
        preference: config.preference,
        supplement: config.supplement,
        state: status.map_or(SourceState::NoData, |status| status.state),
        in_use: server.pipeline.views.iter().any(|view| view.status.in_use.contains(&config.name)),
        built: status.and_then(|status| status.built),
        counts: status.map(|status| status.counts).unwrap_or_default(),
        skipped: status.map(|status| status.skipped.clone()).unwrap_or_default(),
        last_success: status.and_then(|status| status.last_success),
        last_error: status.map_or_else(|| running.failure(), |status| status.last_error.clone()),
        held: status.and_then(|status| status.held.clone()),
        upstream: status.and_then(|status| status.upstream),
        validation: running.validation.clone(),
    }
}

fn listener(listener: &Listener) -> model::Listener {
    let listen = &listener.endpoint.listen;
    model::Listener {
        transport: listen.transport,
        address: listener.address,
        view: listen.view.clone(),
        max_version: listen.max_version,
        host_keys: listener.endpoint.host_keys(),
    }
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
