//! Bringing the server in line with a configuration: all that can fail comes first, and then all
//! changes at once.

use std::rc::Rc;

use anyhow::Result;
use mio::Interest;

use super::access::Endpoint;
use super::listener::Listener;
use super::preview::Replacements;
use super::sockets::{SocketChoice, Sockets};
use super::status::model::Outcome;
use super::token::Key;
use super::{Server, access, descriptors};
use crate::config::{LoadedConfig, LogFormat};
use crate::logging;
use crate::transport::tcp;
use crate::wire::Attachment;
use crate::words::counted;
use crate::worker::messages::ReloadOptions;

impl Server {
    /// `status_socket` is the one at the configuration's path, if that is new. A start has no
    /// `reload`.
    pub(super) fn configure(
        &mut self,
        loaded: LoadedConfig,
        status_socket: Option<Attachment>,
        reload: Option<ReloadOptions>,
    ) -> Result<Outcome> {
        let served_views = self.pipeline.served_views(&loaded.config);
        let (endpoints, warnings) = access::endpoints(&loaded, &served_views)?;
        let config = loaded.config;
        if let Some(options) = reload {
            options.tolerate(&warnings)?;
            if options.is_dry_run {
                self.try_ports(&config)?;
                let warnings = [loaded.warnings, warnings].concat();
                return Ok(Outcome { warnings, ..self.preview(&config, &endpoints) });
            }
        }
        let differences = reload.map(|_| self.differences(&config, &endpoints));
        let Sockets { listeners, leaving, http } = self.choose_sockets(&config)?;

        logging::set_level(config.log.level);
        logging::set_json(config.log.format == LogFormat::Json);
        let launcher = &mut self.pipeline.supervisor.launcher;
        self.status_listeners.set_unix(&config, status_socket, launcher, self.poll.registry());
        http.into_iter().for_each(|http| self.status_listeners.set_tcp(http, self.poll.registry()));
        self.reloads.unsaved_keys = loaded.unsaved_keys;
        let mut outcome = Outcome::default();
        differences.into_iter().flatten().for_each(|line| outcome.note(line));
        loaded.warnings.into_iter().chain(warnings).for_each(|warning| outcome.warn(warning));
        let replacements = self.install_listeners(listeners, leaving, endpoints, &mut outcome);
        for binding in config.bindings().filter(|&binding| tcp::is_absent(binding)) {
            let ip = binding.address.ip();
            outcome.warn(format!("this host lacks the address {ip}; it is served once it appears"));
        }
        self.limits = descriptors::fit(&config, self.limits);
        self.pipeline.configure(&config, &served_views);
        self.config = config;
        self.review_sessions(&replacements, &mut outcome);
        self.sessions.configure(&self.config);
        Ok(outcome)
    }

    /// Gives the endpoint that succeeds each old one that keeps its socket.
    fn install_listeners(
        &mut self,
        choices: Vec<SocketChoice>,
        leaving: Vec<usize>,
        endpoints: Vec<Rc<Endpoint>>,
        outcome: &mut Outcome,
    ) -> Replacements {
        let (registry, mut replacements) = (self.poll.registry(), Replacements::default());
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
            if endpoint.listen.dscp != old.as_ref().and_then(|old| old.listen.dscp)
                && let Err(error) =
                    tcp::set_dscp(&listener.socket, endpoint.listen.dscp.unwrap_or_default())
            {
                outcome.warn(format!("cannot set the dscp of {listener}: {error}"));
            }
            replacements.add(listener.address, old.as_ref(), &endpoint);
            if let Err(error) = listener.rekey(old.as_ref().map(|old| &old.signatures[..])) {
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
        let ended = self.sessions.end_where(|session| {
            replacements.of(session).and_then(|new| session.move_to(new)).err()
        });
        if ended > 0 {
            outcome.note(format!("disconnected {}, no longer allowed", counted(ended, "session")));
        }
        // Their timers may have changed.
        self.sessions.wake_where(|session| session.wake_at().is_some());
    }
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
