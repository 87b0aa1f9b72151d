//! Describing the server as it is now.

use std::rc::Rc;
use std::time::Instant;

use super::{Server, model};
use crate::payload::Timestamp;
use crate::rtr::{Content, Version};
use crate::server::access::Credentials;
use crate::server::listener::Listener;
use crate::server::pipeline::{BuiltView, FollowedSource};
use crate::server::session::Session;
use crate::sys;
use crate::view::select;
use crate::view::select::SourceState;
use crate::worker::messages::SlurmStatus;

pub fn status(server: &Server) -> model::Status {
    let mut status = summary(server);
    for (view, built) in status.views.iter_mut().zip(&server.pipeline.views) {
        view.slurm.rules = built.status.slurm.rules.clone();
    }
    status
}

/// The status without the SLURM rules, of which there may be thousands.
pub fn summary(server: &Server) -> model::Status {
    let now = Timestamp::now();
    let sources: Vec<_> =
        server.pipeline.sources.iter().map(|followed| source(followed, server, now)).collect();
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
        views: server
            .pipeline
            .views
            .iter()
            .map(|built| view(built, server, &sources, now))
            .collect(),
        sources,
        loop_lag_seconds: server.lag.longest().as_secs_f64(),
        http: server.status_listeners.http,
        last_reload: server.reloads.last.clone(),
        listeners: listeners.into_iter().map(listener).collect(),
    }
}

fn view(
    built: &BuiltView,
    server: &Server,
    sources: &[model::Source],
    now: Timestamp,
) -> model::View {
    let routers = server.sessions.iter().filter(|session| {
        session.is_serving() && Rc::ptr_eq(&session.policy.served_view, &built.served_view)
    });
    let (routers, routers_behind) = routers.fold((0, 0), |(all, behind), session| {
        (all + 1, behind + usize::from(session.is_behind()))
    });
    let is_fresh = server.config.sources_of(&built.config).is_empty()
        || sources.iter().any(|source| {
            source.state <= SourceState::Disconnected && built.status.in_use.contains(&source.name)
        });
    let SlurmStatus { files, last_error, .. } = &built.status.slurm;
    let generation = built.served_view.current();
    let metadata = generation.as_ref().map(|generation| &generation.metadata);
    let history =
        metadata.iter().flat_map(|metadata| &metadata.deltas).map(|delta| model::Retained {
            serial: delta.from,
            superseded: delta.superseded,
            announcements: delta.announcements,
            withdrawals: delta.withdrawals,
            bytes: delta.blob.response_len(),
        });
    let has_table = metadata.is_some_and(|metadata| metadata.has_table);
    model::View {
        name: built.served_view.name.clone(),
        has_table,
        is_ready: has_table && is_fresh,
        routers,
        routers_behind,
        serial: metadata.map(|metadata| metadata.serial),
        session_ids: metadata
            .map(|metadata| Version::ALL.map(|v| metadata.session_ids.get(v, Content::ALL))),
        created: metadata.map(|metadata| metadata.created),
        age_seconds: metadata.map(|metadata| now.since(metadata.created).as_secs()),
        counts: metadata.map(|metadata| metadata.counts).unwrap_or_default(),
        sources_in_use: built.status.in_use.clone(),
        last_error: built.status.last_error.clone(),
        slurm: SlurmStatus { files: files.clone(), rules: vec![], last_error: last_error.clone() },
        history: history.collect(),
    }
}

fn source(followed: &FollowedSource, server: &Server, now: Timestamp) -> model::Source {
    let FollowedSource { config, status, .. } = followed;
    let snapshot = status.snapshot.as_ref();
    model::Source {
        name: config.name.clone(),
        from: config.shown_from(),
        preference: config.preference,
        state: select::source_state(
            config,
            snapshot,
            status.upstream.map(|upstream| upstream.upstream_expiry()),
            now,
        )
        .0,
        in_use: server.pipeline.views.iter().any(|view| view.status.in_use.contains(&config.name)),
        built: snapshot.map(|snapshot| snapshot.origin.built),
        counts: snapshot.map(|snapshot| snapshot.counts).unwrap_or_default(),
        skipped: snapshot.map(|snapshot| snapshot.skipped.clone()).unwrap_or_default(),
        last_success: status.last_success,
        last_error: status.last_error.clone(),
        held: status.held.clone(),
        upstream: status.upstream,
        validation: status.validation.clone(),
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
