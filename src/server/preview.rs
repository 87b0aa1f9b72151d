//! What a new configuration means for the routers: what differs, and whose session would end.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::rc::Rc;

use anyhow::Result;
use itertools::Itertools;

use super::Server;
use super::access::Endpoint;
use super::session::Session;
use super::status::model::Outcome;
use crate::config::Config;
use crate::transport::ssh::PublicKey;
use crate::words::counted;

/// The endpoints under which sessions go on.
#[derive(Default)]
pub struct Replacements {
    /// By the address of the old endpoint, which its sessions keep from being reused.
    of_kept_sockets: BTreeMap<*const Endpoint, Rc<Endpoint>>,
    by_address: Vec<(SocketAddr, Rc<Endpoint>)>,
}

impl Replacements {
    /// `old` is the endpoint that the listener's socket had until now.
    pub fn add(&mut self, address: SocketAddr, old: Option<&Rc<Endpoint>>, new: &Rc<Endpoint>) {
        self.of_kept_sockets.extend(old.map(|old| (Rc::as_ptr(old), new.clone())));
        self.by_address.push((address, new.clone()));
    }

    pub fn of(&self, session: &Session) -> Result<Rc<Endpoint>, String> {
        let old = &session.endpoint;
        let mut covering = self.by_address.iter().filter(|(address, new)| {
            covers(*address, session.local) && new.listen.device == old.listen.device
        });
        let new = self.of_kept_sockets.get(&Rc::as_ptr(old)).or_else(|| Some(&covering.next()?.1));
        let new = new.filter(|new| new.listen.transport == old.listen.transport);
        new.cloned().ok_or_else(|| "its listener was removed".into())
    }
}

/// Whether a connection to `local` could have come in through a listener on `bound`.
fn covers(bound: SocketAddr, local: SocketAddr) -> bool {
    let is_wildcard = bound.ip().is_unspecified() && (bound.is_ipv6() || local.is_ipv4());
    bound.port() == local.port() && (is_wildcard || bound.ip() == local.ip())
}

impl Server {
    /// A line for each setting and each router's key that differs from the present ones.
    pub(super) fn differences(&self, config: &Config, endpoints: &[Rc<Endpoint>]) -> Vec<String> {
        let old = HashSet::from_iter(
            self.listeners.iter().flat_map(|(_, own)| own.endpoint.router_keys()),
        );
        let new = HashSet::from_iter(endpoints.iter().flat_map(|endpoint| endpoint.router_keys()));
        // A drain has closed the listeners, and their keys are no longer known.
        let old = if self.drain.is_some() { new.clone() } else { old };
        let only_in = |these: &HashSet<&PublicKey>, those, verb: &str| {
            these
                .difference(those)
                .map(|key| format!("key {}: {verb}", key.fingerprint()))
                .sorted()
                .collect_vec()
        };
        [
            self.config.differences(config),
            only_in(&old, &new, "removed"),
            only_in(&new, &old, "added"),
        ]
        .concat()
    }

    /// Binding takes no connection away from anyone.
    pub(super) fn try_ports(&mut self, config: &Config) -> Result<()> {
        for mut binding in config.bindings() {
            let is_ours = self.config.addresses().any(|own| own.port() == binding.address.port());
            if is_ours {
                binding.address.set_port(0);
            }
            self.ports.take(binding, config)?;
        }
        Ok(())
    }

    /// The answer to a dry run.
    pub(super) fn preview(&self, config: &Config, endpoints: &[Rc<Endpoint>]) -> Outcome {
        let mut replacements = Replacements::default();
        for (kept, new) in self.pair_listeners(config).0.into_iter().zip(endpoints) {
            let old = kept.map(|key| &self.listeners[key]);
            replacements.add(
                old.map_or(new.listen.address, |old| old.address),
                old.map(|old| &old.endpoint),
                new,
            );
        }
        let mut done = self.differences(config, endpoints);
        let difference_count = done.len();
        // While they are held, they count towards each entry's max-sessions.
        let mut admitted = Vec::new();
        for session in self.sessions.iter() {
            match replacements.of(session).and_then(|new| session.admission_under(&new)) {
                Ok(admission) => admitted.push(admission),
                Err(cause) => done.push(format!("would disconnect {session}: {cause}")),
            }
        }
        let ended = counted(done.len() - difference_count, "session");
        done.push(format!(
            "a reload would make {} and end {ended}; nothing was changed",
            counted(difference_count, "change")
        ));
        Outcome { done, ..Outcome::default() }
    }
}
