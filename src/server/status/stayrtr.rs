//! The routes and metric names that StayRTR's users know.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde_json::json;

use super::exposition::{counter, gauge};
use super::http::{Request, Response};
use super::model::Status;
use super::routes::Answer;
use super::{Server, export, metrics};
use crate::server::stats::{Counter, Received};

/// Nothing if the request is for the ordinary routes. The Unix socket keeps those where they are.
pub fn answer(request: &Request, is_local: bool, server: &mut Server) -> Option<Answer> {
    let (config, path) = (&server.config.status, request.path.as_str());
    Some(match request.method.as_str() {
        "GET" | "POST" if config.update_endpoint && path == "/api/update" => update(),
        "GET" | "HEAD" => match path {
            "/clients" if config.stayrtr => Answer::Now(clients(server)),
            _ if is_local || path.is_empty() => return None,
            _ if path == config.metrics_path => Answer::Now(metrics::answer(server)),
            _ if path == config.export_path => export::answer(request, server).unwrap_or_else(Answer::Now),
            "/metrics" | "/rpki.json" => {
                Answer::Now(Response::error(404, "this route is moved or turned off"))
            }
            _ => return None,
        },
        _ => return None,
    })
}

/// Waits for a fetch that was asked for earlier, which may have missed the news. Thus strangers cannot pile up work.
fn update() -> Answer {
    Answer::Later(Box::new(|server| {
        server.pipeline.is_idle().then(|| {
            server.pipeline.refresh(false);
            Response::json(200, &json!({ "status": "success", "message": "a fetch has begun" }))
        })
    }))
}

fn clients(server: &Server) -> Response {
    let routers = server.sessions.iter().filter(|session| session.is_serving());
    Response::json(200, &routers.map(|session| session.peer).collect::<Vec<_>>())
}

/// StayRTR has one table and one source, so these describe the first of each.
pub fn metrics(out: &mut Vec<u8>, status: &Status, server: &Server) {
    let source = status.sources.first();
    let path = server.config.status.stayrtr_path_label.as_ref().or(source.map(|source| &source.from));
    let path = path.map_or("", String::as_str);
    if let Some(view) = status.views.first() {
        let counts = view.counts;
        for (name, help) in [("rpki_vrps", "VRPs served."), ("rpki_roas", "VRPs served, by GoRTR's name.")] {
            let mut family = gauge(out, name, help);
            for (version, count) in [("ipv4", counts.ipv4), ("ipv6", counts.ipv6)] {
                for filtered in ["filtered", "unfiltered"] {
                    family
                        .sample(&[("filtered", &filtered), ("ip_version", &version), ("path", &path)], count);
                }
            }
        }
        let mut family = gauge(out, "rpki_objects", "Records served.");
        for (kind, count) in
            [("vrps", counts.vrps), ("effective_vrps", counts.vrps), ("bgpsec_pubkeys", counts.router_keys)]
        {
            family.sample(&[("type", &kind)], count);
        }
        gauge(out, "rpki_bgpsec", "Router keys served, by the name of StayRTR 0.5.")
            .sample(&[], counts.router_keys);
        if let (Some(serial), Some(created)) = (view.serial, view.created) {
            gauge(out, "rtr_serial", "The current serial.").sample(&[], serial);
            gauge(out, "rpki_change", "When the table last changed.").sample(&[("path", &path)], created.0);
        }
    }
    if let Some(at) = source.and_then(|source| source.last_success) {
        gauge(out, "rpki_refresh", "When the source was last read with success.")
            .sample(&[("path", &path)], at.0);
    }
    let mut family = gauge(out, "rtr_clients", "Routers, by the address that they connected to.");
    for (bind, count) in routers_by_address(status, server) {
        family.sample(&[("bind", &bind)], count);
    }
    let mut family = counter(out, "rtr_pdus", "PDUs from routers.");
    for (key, kind) in [
        (Received::ResetQuery, "reset_query"),
        (Received::SerialQuery, "serial_query"),
        (Received::ErrorReport, "error_report"),
    ] {
        family.sample(&[("type", &kind)], Counter::Received(key).get());
    }
}

/// A listener without routers shows as 0, so that a sum does not vanish.
fn routers_by_address(status: &Status, server: &Server) -> BTreeMap<SocketAddr, usize> {
    let mut counts: BTreeMap<_, _> = status.listeners.iter().map(|listener| (listener.address, 0)).collect();
    for session in server.sessions.iter().filter(|session| session.is_serving()) {
        *counts.entry(session.local).or_default() += 1;
    }
    counts
}
