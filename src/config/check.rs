//! What types alone cannot rule out.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use anyhow::{Context, Result, ensure};

use super::{
    Authentication, Config, Limits, Listen, Location, Router, Rtr, Source, Span, Transport, View,
};
use crate::format::text;

/// A name is percent-encoded into a file name of at most 255 bytes.
const MAX_NAME_LEN: usize = 80;

impl Config {
    /// What holds of a part of a configuration too.
    pub(super) fn check_each_table(&self) -> Result<()> {
        check_rtr(&self.rtr).context("[rtr]")?;
        check_limits(&self.limits).context("[limits]")?;
        for route in [&self.status.metrics_path, &self.status.export_path] {
            ensure!(
                route.is_empty() || route.starts_with('/'),
                "[status]: the path {route:?} must start with /"
            );
        }
        check_names("source", self.sources.iter().map(|source| &source.name))?;
        for source in &self.sources {
            check_source(source).with_context(|| format!("source {}", source.name))?;
        }
        Ok(())
    }

    pub(super) fn check(&self) -> Result<()> {
        ensure!(!self.listeners.is_empty(), "there is no listener; add a [[listen]] table");
        self.check_each_table()?;
        check_names("view", self.all_views().iter().map(|view| &view.name))?;
        let views = self.plain_views();
        ensure!(
            self.slurm.is_empty() || !views.iter().all(|view| view.replica),
            "a replica has no SLURM of its own; put it on the upstream cache"
        );
        ensure!(
            self.slurm.is_empty() || (views.len() > self.views.len()),
            "the top-level slurm would apply to no listener, as it is only for the implied \
             default view; move it into a [[view]]"
        );
        within("refresh", self.slurm_options.refresh, 1..=86_400).context("[slurm-options]")?;
        for view in &views {
            let is_blank = self.sources_of(view).is_empty() && view.slurm.is_empty();
            ensure!(!is_blank, "view {} has no source; add a [[source]] table", view.name);
            for url in view.slurm.iter().filter(|location| location.path().is_none()) {
                let scheme = url.url().map(|url| url.scheme());
                ensure!(
                    scheme == Some("https")
                        || (scheme == Some("http") && self.slurm_options.allow_http),
                    "SLURM from {url} could be forged on its way; use https, or set \
                     [slurm-options] allow-http = true"
                );
            }
            for name in view.sources.iter().flatten() {
                let is_known = self.sources.iter().any(|source| source.name == *name);
                ensure!(is_known, "view {}: there is no source named {name:?}", view.name);
            }
            if view.replica {
                self.check_replica(view).with_context(|| format!("view {}", view.name))?;
            }
        }
        let mut addresses = BTreeSet::new();
        for binding in self.bindings().filter(|binding| binding.address.port() != 0) {
            ensure!(
                addresses.insert(binding),
                "two listeners have the address {}",
                binding.address
            );
        }
        for listen in &self.listeners {
            let is_known = views.iter().any(|view| view.name == listen.view);
            ensure!(is_known, "listener {listen}: there is no view named {:?}", listen.view);
            check_listener(listen, &self.routers).with_context(|| format!("listener {listen}"))?;
        }
        check_names("router", self.routers.iter().map(|router| &router.name))?;
        for router in &self.routers {
            check_router(router, &self.listeners, &views)
                .with_context(|| format!("router {}", router.name))?;
        }
        Ok(())
    }
}

/// RFC 8210 section 6. OpenBGPD drops its table over a timer out of range.
fn check_rtr(rtr: &Rtr) -> Result<()> {
    within("refresh", rtr.refresh, 1..=86_400)?;
    within("retry", rtr.retry, 1..=7200)?;
    within("expire", rtr.expire, 600..=172_800)?;
    let timers = rtr.timers();
    ensure!(
        timers.expire > timers.refresh.max(timers.retry),
        "expire must be longer than refresh and retry"
    );
    Ok(())
}

fn check_limits(limits: &Limits) -> Result<()> {
    ensure!(limits.sessions > 0 && limits.logins > 0, "sessions and logins must be at least 1");
    within("keepalive", limits.keepalive, 1..=32_767)?;
    within("worker-timeout", limits.worker_timeout, 2..=86_400)?;
    let deadlines = [Some(limits.login_timeout), limits.stall_timeout];
    ensure!(
        !deadlines.contains(&Some(Span::secs(0))),
        "login-timeout and stall-timeout must be above zero"
    );
    Ok(())
}

pub fn check_source(source: &Source) -> Result<()> {
    ensure!(source.from.is_rpki() != source.tals.is_empty(), "give either from or tals");
    ensure!(
        source.from.is_rpki() || !(source.mirror.is_some() || source.allow_local_hosts),
        "mirror and allow-local-hosts go with tals"
    );
    ensure!(
        source.from.is_rpki() || (source.skip.is_empty() && source.cache_size.is_none()),
        "skip and cache-size go with tals"
    );
    ensure!(
        cfg!(feature = "rpki") || source.tals.is_empty(),
        "tals need a vrpd that is built with the feature rpki"
    );
    let scheme = if let Location::Rtr(url) = &source.from { url.scheme() } else { "" };
    let knows_host = !source.host_keys.is_empty() || source.known_hosts.is_some();
    ensure!(
        scheme != "ssh" || knows_host,
        "the cache's host key must be known: set host-keys or known-hosts"
    );
    ensure!(
        scheme == "ssh"
            || !(knows_host || source.ssh_key.is_some() || source.password_file.is_some()),
        "ssh-key, password-file, host-keys and known-hosts apply only to ssh:// sources"
    );
    ensure!(
        source.ssh_key.is_none() || source.password_file.is_none(),
        "give ssh-key or password-file, not both"
    );
    ensure!(
        source.from.is_upstream() || !source.dialect.is_draft(),
        "dialect applies only to another cache"
    );
    ensure!(
        source.from.is_upstream() || source.tcp_key.is_none(),
        "tcp-key applies only to another cache"
    );
    // A key in a file is read for each connection.
    if let Some(key) = source.tcp_key.as_ref().filter(|key| key.file.is_none()) {
        key.bytes(|path| text::read_file(path))?;
    }
    within("refresh", source.refresh(), 1..=86_400)?;
    within("timeout", source.timeout(), 1..=86_400)?;
    ensure!(
        source.client_cert.is_some() == source.client_key.is_some(),
        "client-cert and client-key go together"
    );
    Ok(())
}

fn check_listener(listen: &Listen, routers: &[Router]) -> Result<()> {
    ensure!(
        listen
            .device
            .as_ref()
            .is_none_or(|name| (1..16).contains(&name.len()) && !name.contains('\0')),
        "device takes the name of an interface or a VRF, such as \"mgmt\""
    );
    let is_open = listen.authentication != Authentication::Required;
    let has_ssh_keys = listen.has_ssh_credentials()
        || !listen.host_keys.is_empty()
        || is_open
        || listen.legacy_algorithms;
    ensure!(
        listen.transport == Transport::Ssh || !has_ssh_keys,
        "host-keys, authorized-keys, keys, password, authentication and legacy-algorithms apply \
         only to transport \"ssh\""
    );
    ensure!(
        listen.transport != Transport::Ssh
            || is_open
            || listen.has_ssh_credentials()
            || routers.iter().any(Router::has_ssh_credentials),
        "no router could log in; set authorized-keys (or --authorized-keys) or a password"
    );
    let has_tls_keys =
        listen.certificate.is_some() || listen.key.is_some() || listen.client_ca.is_some();
    ensure!(
        listen.transport == Transport::Tls || !has_tls_keys,
        "certificate, key and client-ca apply only to transport \"tls\""
    );
    ensure!(
        listen.transport != Transport::Tls || listen.certificate.is_some(),
        "TLS needs a certificate"
    );
    ensure!(
        listen.min_version <= listen.dialect.limit(listen.max_version),
        "min-version is above max-version"
    );
    ensure!(
        listen.protection.is_some() || listen.tcp_key.is_none(),
        "tcp-key needs protection = \"tcp-md5\" or \"tcp-ao\""
    );
    let has_tcp_key =
        listen.tcp_key.is_some() || routers.iter().any(|router| router.tcp_key.is_some());
    ensure!(
        listen.protection.is_none() || has_tcp_key,
        "protection needs a tcp-key, here or in a [[router]]"
    );
    Ok(())
}

fn check_router(router: &Router, listeners: &[Listen], views: &[View]) -> Result<()> {
    ensure!(
        !router.addresses.is_empty() || router.has_ssh_credentials(),
        "nothing identifies it; give addresses, keys or a password"
    );
    if let Some(name) = &router.view {
        ensure!(views.iter().any(|view| view.name == *name), "there is no view named {name:?}");
    }
    if router.tcp_key.is_some() {
        ensure!(!router.addresses.is_empty(), "a tcp-key needs addresses");
        ensure!(
            listeners.iter().any(|listen| listen.protection.is_some()),
            "its tcp-key would protect nothing, as no listener sets protection"
        );
    }
    Ok(())
}

fn check_names<'a>(kind: &str, names: impl Iterator<Item = &'a String>) -> Result<()> {
    let mut seen = BTreeSet::new();
    for name in names {
        ensure!(
            (1..=MAX_NAME_LEN).contains(&name.len()),
            "{kind} {name:?}: a name has 1 to {MAX_NAME_LEN} bytes"
        );
        ensure!(seen.insert(name), "two of the {kind}s are named {name:?}");
    }
    Ok(())
}

fn within(key: &str, value: Span, secs: RangeInclusive<u64>) -> Result<()> {
    let (least, most) = (Span::secs(*secs.start()), Span::secs(*secs.end()));
    ensure!(
        (least..=most).contains(&value),
        "{key} is {value}, but must be between {least} and {most}"
    );
    Ok(())
}
