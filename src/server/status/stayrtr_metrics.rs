//! The metric names that StayRTR's users know.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::ObservableState;
use super::exposition::{counter, gauge};
use super::model::Status;
use crate::server::stats::{Counter, Received};

/// StayRTR has one table and one source, so these describe the first of each.
pub fn write(out: &mut Vec<u8>, status: &Status, state: &ObservableState) {
    let source = status.sources.first();
    let path =
        state.config.status.stayrtr_path_label.as_ref().or(source.map(|source| &source.from));
    let path = path.map_or("", String::as_str);
    if let Some(view) = status.views.first() {
        let counts = view.counts;
        for (name, help) in
            [("rpki_vrps", "VRPs served."), ("rpki_roas", "VRPs served, by GoRTR's name.")]
        {
            let mut family = gauge(out, name, help);
            for (version, count) in [("ipv4", counts.ipv4), ("ipv6", counts.ipv6)] {
                for filtered in ["filtered", "unfiltered"] {
                    family.sample(
                        &[("filtered", &filtered), ("ip_version", &version), ("path", &path)],
                        count,
                    );
                }
            }
        }
        let mut family = gauge(out, "rpki_objects", "Records served.");
        for (kind, count) in [
            ("vrps", counts.vrps),
            ("effective_vrps", counts.vrps),
            ("bgpsec_pubkeys", counts.router_keys),
        ] {
            family.sample(&[("type", &kind)], count);
        }
        gauge(out, "rpki_bgpsec", "Router keys served, by the name of StayRTR 0.5.")
            .sample(&[], counts.router_keys);
        if let (Some(serial), Some(created)) = (view.serial, view.created) {
            gauge(out, "rtr_serial", "The current serial.").sample(&[], serial);
            gauge(out, "rpki_change", "When the table last changed.")
                .sample(&[("path", &path)], created.0);
        }
    }
    if let Some(at) = source.and_then(|source| source.last_success) {
        gauge(out, "rpki_refresh", "When the source was last read with success.")
            .sample(&[("path", &path)], at.0);
    }
    let mut family = gauge(out, "rtr_clients", "Routers, by the address that they connected to.");
    for (bind, count) in routers_by_address(status, state) {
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
fn routers_by_address(status: &Status, state: &ObservableState) -> BTreeMap<SocketAddr, usize> {
    let mut counts: BTreeMap<_, _> =
        status.listeners.iter().map(|listener| (listener.address, 0)).collect();
    for session in state.sessions.iter().filter(|session| session.is_serving()) {
        *counts.entry(session.local).or_default() += 1;
    }
    counts
}
