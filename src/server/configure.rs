//! Bringing the server in line with a configuration: all that can fail comes first, and then all
//! changes at once.

use std::collections::BTreeMap;
use std::net::{Shutdown, SocketAddr};
use std::rc::Rc;

use anyhow::{Context, Result};
use mio::Interest;
use mio::net::TcpListener;
use socket2::SockRef;

use super::access::Endpoint;
use super::listener::Listener;
use super::session::Session;
use super::status::model::Outcome;
use super::token::Key;
use super::{Server, access, descriptors, status};
use crate::config::{Config, LoadedConfig};
use crate::logging;
use crate::transport::tcp;

/// Where a listener of the new configuration gets its socket.
enum SocketChoice {
    Kept(usize),
    New(TcpListener),
}

impl Server {
    pub(super) fn configure(&mut self, loaded: LoadedConfig) -> Result<Outcome> {
        let served_views = self.pipeline.served_views(&loaded.config);
        let (endpoints, warnings) = access::endpoints(&loaded, &served_views)?;
        let config = loaded.config;
        let status_listeners =
            status::StatusListeners::prepare(&self.status_listeners, &config, &mut self.ports)?;
        let (choices, leaving) = self.choose_sockets(&config)?;

        logging::set_level(config.log.level);
        self.status_listeners.commit(status_listeners, self.poll.registry());
        let mut outcome = Outcome::default();
        warnings.into_iter().for_each(|warning| outcome.warn(warning));
        let replacements = self.install_listeners(choices, leaving, endpoints, &mut outcome);
        self.limits = descriptors::fit(&config, self.limits);
        self.pipeline.configure(&config, &served_views);
        self.config = config;
        self.review_sessions(&replacements, &mut outcome);
        Ok(outcome)
    }

    /// Also gives the keys of the listeners that are no longer wanted.
    fn choose_sockets(&mut self, config: &Config) -> Result<(Vec<SocketChoice>, Vec<usize>)> {
        let mut leaving: Vec<_> = self.listeners.iter().map(|(key, _)| key).collect();
        leaving.sort_by_key(|&key| self.listeners[key].place);
        let mut kept = vec![None; config.listeners.len()];
        // With port 0 several have one address, so like is paired with like first.
        for is_exact in [true, false] {
            for (listen, choice) in
                config.listeners.iter().zip(&mut kept).filter(|(_, choice)| choice.is_none())
            {
                let at = leaving.iter().position(|&key| {
                    let old = &self.listeners[key].endpoint.listen;
                    let is_alike = old.address == listen.address
                        && (old.transport == listen.transport || old.address.port() != 0);
                    let is_alike = is_alike || self.listeners[key].address == listen.address;
                    if is_exact { old == listen } else { is_alike }
                });
                *choice = at.map(|at| leaving.remove(at));
            }
        }
        // A socket that stops listening stays bound, and no longer keeps a new one off its port.
        let is_in_the_way =
            |old: &&Listener| config.addresses().any(|new| new.port() == old.address.port());
        let paused: Vec<_> =
            leaving.iter().map(|&key| &self.listeners[key]).filter(is_in_the_way).collect();
        paused.iter().for_each(|old| _ = SockRef::from(&old.socket).shutdown(Shutdown::Read));
        let choices = config.listeners.iter().zip(kept).map(|(listen, kept)| match kept {
            Some(key) => Ok(SocketChoice::Kept(key)),
            None => {
                let socket = tcp::listen(self.ports.take(listen.address, config)?);
                socket
                    .map(SocketChoice::New)
                    .with_context(|| format!("cannot listen on {}", listen.address))
            }
        });
        let choices = choices.collect::<Result<_>>();
        if choices.is_err() {
            paused.iter().for_each(|old| _ = SockRef::from(&old.socket).listen(tcp::BACKLOG));
        }
        Ok((choices?, leaving))
    }

    /// Gives the endpoint that succeeds each old one that keeps its socket.
    fn install_listeners(
        &mut self,
        choices: Vec<SocketChoice>,
        leaving: Vec<usize>,
        endpoints: Vec<Rc<Endpoint>>,
        outcome: &mut Outcome,
    ) -> Replacements {
        let (registry, mut replacements) = (self.poll.registry(), Replacements::new());
        for key in leaving {
            let mut old = self.listeners.remove(key);
            let _ = registry.deregister(&mut old.socket);
            outcome.note(format!("no longer listening on {old}"));
        }
        for (place, (choice, endpoint)) in choices.into_iter().zip(endpoints).enumerate() {
            endpoint.listen.hazards().for_each(|hazard| outcome.warn(hazard));
            let (key, old) = match choice {
                SocketChoice::Kept(key) => {
                    let old =
                        std::mem::replace(&mut self.listeners[key].endpoint, endpoint.clone());
                    replacements.insert(Rc::as_ptr(&old), endpoint.clone());
                    (key, Some(old))
                }
                SocketChoice::New(socket) => {
                    let key = self.listeners.insert(Listener::new(socket, endpoint.clone()));
                    let new = &mut self.listeners[key];
                    match registry.register(
                        &mut new.socket,
                        Key::Listener(key).into(),
                        Interest::READABLE,
                    ) {
                        Ok(()) => outcome.note(format!("listening on {new}")),
                        Err(error) => outcome.warn(format!("cannot poll {new}: {error}")),
                    }
                    (key, None)
                }
            };
            let listener = &mut self.listeners[key];
            listener.place = place;
            if let Err(error) = listener.rekey(old.as_ref().map_or(&[], |old| &old.signatures)) {
                // Better closed than open to unsigned connections.
                outcome.problems.push(format!("closed {listener}: {error:#}"));
                log::error!("closed {listener}: {error:#}");
                self.listeners.remove(key);
            }
            let old_keys = old.map(|old| old.host_keys()).unwrap_or_default();
            let new_keys = endpoint.host_keys().into_iter().filter(|key| !old_keys.contains(key));
            new_keys.for_each(|key| outcome.note(format!("host key {key}")));
        }
        replacements
    }

    fn review_sessions(&mut self, replacements: &Replacements, outcome: &mut Outcome) {
        let listeners = &self.listeners;
        let replacement = |session: &Session| {
            let mut covering =
                listeners.iter().filter(|(_, listener)| covers(listener.address, session.local));
            let endpoint = replacements
                .get(&Rc::as_ptr(&session.endpoint))
                .or_else(|| Some(&covering.next()?.1.endpoint));
            endpoint
                .filter(|endpoint| endpoint.listen.transport == session.endpoint.listen.transport)
                .cloned()
        };
        let ended = self.sessions.end_where(|session| match replacement(session) {
            Some(endpoint) => session.move_to(endpoint).err(),
            None => Some("its listener was removed".into()),
        });
        if ended > 0 {
            outcome.note(format!(
                "disconnected {}, no longer allowed",
                logging::counted(ended, "session")
            ));
        }
        // Their timers may have changed.
        self.sessions.wake_where(|session| session.wake_at().is_some());
    }
}

/// By the address of the old endpoint, which its sessions keep from being reused.
type Replacements = BTreeMap<*const Endpoint, Rc<Endpoint>>;

/// Whether a connection to `local` could have come in through a listener on `bound`.
fn covers(bound: SocketAddr, local: SocketAddr) -> bool {
    let is_wildcard = bound.ip().is_unspecified() && (bound.is_ipv6() || local.is_ipv4());
    bound.port() == local.port() && (is_wildcard || bound.ip() == local.ip())
}

impl Outcome {
    fn note(&mut self, text: String) {
        log::info!("{text}");
        self.done.push(text);
    }

    fn warn(&mut self, text: String) {
        if !self.warnings.contains(&text) {
            log::warn!("{text}");
            self.warnings.push(text);
        }
    }
}
