//! Describing the server as it is now.

use super::{Server, model};
use crate::payload::Timestamp;
use crate::rtr::{Content, Version};
use crate::server::listener::Listener;
use crate::server::pipeline::{BuiltView, FollowedSource};
use crate::server::session::Session;
use crate::sys;
use crate::transport::Credential;
use crate::worker::select;

pub fn status(server: &Server) -> model::Status {
    let now = Timestamp::now();
    model::Status {
        version: env!("CARGO_PKG_VERSION").into(),
        pid: std::process::id(),
        now,
        started: server.started,
        sessions: server.sessions.len(),
        logins: server.sessions.logins(),
        max_sessions: server.caps.sessions,
        views: server.pipeline.views.iter().map(|built| view(built, now)).collect(),
        sources: server.pipeline.sources.iter().map(|followed| source(followed, server, now)).collect(),
        listeners: server.listeners.iter().map(|(_, bound)| listener(bound)).collect(),
    }
}

fn view(built: &BuiltView, now: Timestamp) -> model::View {
    let generation = built.feed.current();
    let manifest = generation.as_ref().map(|generation| &generation.manifest);
    let history = manifest.iter().flat_map(|manifest| &manifest.deltas).map(|delta| model::Retained {
        serial: delta.from,
        superseded: delta.superseded,
        announcements: delta.announcements,
        withdrawals: delta.withdrawals,
        bytes: delta.blob.response_len(),
    });
    model::View {
        name: built.feed.name.clone(),
        has_table: manifest.is_some_and(|manifest| manifest.has_table),
        serial: manifest.map(|manifest| manifest.serial),
        session_ids: manifest.map(|manifest| Version::ALL.map(|v| manifest.session_ids.get(v, Content::ALL))),
        created: manifest.map(|manifest| manifest.created),
        age_seconds: manifest.map(|manifest| now.since(manifest.created).as_secs()),
        counts: manifest.map(|manifest| manifest.counts).unwrap_or_default(),
        sources_in_use: built.status.in_use.clone(),
        last_error: built.status.last_error.clone(),
        slurm: built.status.slurm.clone(),
        history: history.collect(),
    }
}

fn source(followed: &FollowedSource, server: &Server, now: Timestamp) -> model::Source {
    let FollowedSource { config, status, .. } = followed;
    let snapshot = status.snapshot.as_ref();
    model::Source {
        name: config.name.clone(),
        from: config.from.to_string(),
        preference: config.preference,
        state: select::standing(config, snapshot, now).0,
        in_use: server.pipeline.views.iter().any(|view| view.status.in_use.contains(&config.name)),
        built: snapshot.map(|snapshot| snapshot.origin.built),
        counts: snapshot.map(|snapshot| snapshot.counts).unwrap_or_default(),
        skipped: snapshot.map(|snapshot| snapshot.skipped.clone()).unwrap_or_default(),
        last_success: status.last_success,
        last_error: status.last_error.clone(),
        held: status.held.clone(),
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
    let (facts, feed) = (&session.facts, &session.endpoint.feed);
    let (ssh_user, key_fingerprint) = match &session.credential {
        Some(Credential::Key { user, key, .. }) => (Some(user.clone()), Some(key.fingerprint())),
        None => (None, None),
    };
    model::Session {
        id: session.id,
        address: session.peer.ip(),
        port: session.peer.port(),
        transport: session.endpoint.listen.transport,
        view: feed.name.clone(),
        state: session.state().into(),
        connected: facts.connected,
        ssh_user,
        key_fingerprint,
        client_banner: session.stream.banner(),
        version: session.version(),
        serial: facts.serial,
        behind: feed.current().zip(facts.serial).map(|(current, held)| current.manifest.serial.since(held)),
        last_query: facts.last_query,
        bytes_sent: facts.bytes_sent,
        bytes_pending: session.outbox.len() + session.stream.socket().map_or(0, sys::unacknowledged),
        full_loads: facts.full_loads,
        last_error: facts.last_error.clone(),
    }
}
