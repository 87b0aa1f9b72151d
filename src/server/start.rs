//! Starting the server, for the first time or after the watchdog has found it stuck.

use std::net::IpAddr;
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{Context, Result};
use mio::{Interest, Poll};
use sd_notify::NotifyState;
use signal_hook_mio::v1_0::Signals;
use slab::Slab;

use super::handover::{self, Handover};
use super::launcher::Launcher;
use super::listener::ConnectionLimits;
use super::log_relay::LogRelay;
use super::pipeline::Pipeline;
use super::ports::Ports;
use super::reload::Reloads;
use super::sessions::Sessions;
use super::stats::Lag;
use super::systemd::ServiceManager;
use super::token::Key;
use super::{Server, privileges, status};
use crate::config::LogFormat;
use crate::config::{Config, ConfigSource, LoadedConfig};
use crate::confine::{self, Confinement, Policy, Role};
use crate::logging;
use crate::payload::Timestamp;
use crate::store::StateDir;
use crate::sys::watchdog::{PATIENCE_SECONDS, Watchdog};
use crate::transport::{ssh, unix};
use crate::wire::Attachment;
use crate::worker::{self, slurm::Occasion};

const SIGNALS: [i32; 4] = [libc::SIGTERM, libc::SIGINT, libc::SIGHUP, libc::SIGCHLD];

/// Serves until a signal says to stop.
pub fn run(config_source: ConfigSource, mut loaded: LoadedConfig) -> Result<()> {
    let signals = Signals::new(SIGNALS)?;
    let mut ports = Ports::new(&loaded.config)?;
    if let Some(user) = privileges::wanted(&loaded.config)? {
        ports.reserve(&loaded.config)?;
        privileges::drop_to(&user, &loaded.config)?;
    }
    let state = StateDir::new(&loaded.config.state_dir());
    let lock = state.lock()?.into();
    let launcher = Launcher::start().context("cannot start the launcher")?;
    worker::slurm::require(&loaded.config, Occasion::Start)?;
    ssh::provide_host_keys(&mut loaded, &state, &Default::default())?;
    let status_socket = unix::listen_for_status(&mut loaded)?.map(Attachment::from);
    let server = Server::new(config_source, state, lock, launcher, ports)?;
    server.start(loaded, status_socket, signals)
}

/// Goes on from the handover. `peer` is the router whose turn did not end.
pub fn resume(peer: Option<IpAddr>) -> Result<()> {
    let signals = Signals::new(SIGNALS)?;
    let handover = Handover::take().context("cannot go on after the loop was stuck")?;
    handover.log.iter().try_for_each(|log| rustix::stdio::dup2_stderr(&log.0))?;
    let (config_source, loaded) = handover.decode_config()?;
    logging::init(loaded.config.log.level);
    logging::set_json(loaded.config.log.format == LogFormat::Json);
    let turn = peer.map_or(String::new(), |peer| format!(" in the turn of {peer}"));
    log::error!(
        "the loop was stuck for {PATIENCE_SECONDS} s{turn}, so the server has started anew and \
         routers must reconnect; please report this"
    );
    let ports = Ports::inherit(handover.from_systemd, handover.bound)?;
    let state = StateDir::new(&loaded.config.state_dir());
    let mut server =
        Server::new(config_source, state, handover.state_lock, handover.launcher, ports)?;
    server.confinement = handover.confinement;
    server.start(loaded, handover.status_socket, signals).inspect(|()| logging::finish())
}

/// It may read libraries and run itself, for the watchdog. Its metrics need /proc, and the expiry
/// times of routers' keys the time zone.
fn confine_server() -> Confinement {
    let zones = std::env::var_os("TZDIR").map_or("/usr/share/zoneinfo".into(), PathBuf::from);
    let read =
        [confine::libraries(), vec!["/proc".into(), "/etc/localtime".into(), zones]].concat();
    let execute = confine::program(PathBuf::from("/proc/self/exe"));
    let confinement = Policy { read, execute, ..Policy::new(Role::Server) }.enforce().confinement;
    confinement.warning().into_iter().for_each(|warning| log::warn!("{warning}"));
    confinement
}

impl Server {
    fn new(
        config_source: ConfigSource,
        state: StateDir,
        state_lock: Attachment,
        launcher: Launcher,
        ports: Ports,
    ) -> Result<Server> {
        Ok(Server {
            poll: Poll::new()?,
            config: Config::default(),
            limits: ConnectionLimits::default(),
            listeners: Slab::new(),
            sessions: Sessions::default(),
            log_relay: None,
            pipeline: Pipeline::new(state, launcher),
            ports,
            status_listeners: status::StatusListeners::default(),
            reloads: Reloads::new(config_source),
            service_manager: ServiceManager::new(),
            confinement: None,
            lag: Lag::new(),
            started: Timestamp::now(),
            drain: None,
            awaits_tables: false,
            stop_deadline: None,
            state_lock,
        })
    }

    fn start(
        mut self,
        loaded: LoadedConfig,
        status_socket: Option<Attachment>,
        mut signals: Signals,
    ) -> Result<()> {
        self.poll.registry().register(&mut signals, Key::Signals.into(), Interest::READABLE)?;
        let config = Handover::encode_config(&self.reloads.config_source, &loaded)?;
        self.configure(loaded, status_socket, None)?;
        if self.config.reuse_port {
            self.await_tables();
        }
        self.confinement.get_or_insert_with(confine_server);
        self.log_relay = LogRelay::start(&mut self.pipeline.supervisor)?;
        self.leave_handover(config)?;
        self.pipeline.supervisor.reap();
        self.service_manager.tell(NotifyState::Ready);
        let outcome = self.serve(&mut signals, Watchdog::start()?);
        self.service_manager.tell(NotifyState::Stopping);
        Handover::discard();
        self.status_listeners.close(&mut self.pipeline.supervisor.launcher);
        outcome
    }

    pub(super) fn leave_handover(&self, config: Attachment) -> Result<()> {
        let mut listeners: Vec<_> = self.listeners.iter().map(|(_, listener)| listener).collect();
        listeners.sort_by_key(|listener| listener.place);
        let listeners =
            listeners.iter().map(|own| (own.endpoint.listen.address, own.socket.as_fd()));
        let bound = self.status_listeners.tcp().into_iter().chain(listeners);
        let bound = bound.map(|(address, socket)| Ok((address, handover::attach(socket)?)));
        let handover = Handover {
            config,
            confinement: self.confinement,
            launcher: self.pipeline.supervisor.launcher.share(),
            state_lock: self.state_lock.clone(),
            log: self.log_relay.as_ref().map(|relay| relay.original.clone()),
            from_systemd: self
                .ports
                .of_systemd()
                .map(handover::attach)
                .collect::<Result<_, _>>()?,
            bound: bound.collect::<Result<_>>()?,
            status_socket: self.status_listeners.unix().map(|(_, socket)| socket.clone()),
        };
        Ok(handover.leave()?)
    }
}
