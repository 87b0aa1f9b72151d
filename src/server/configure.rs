//! Bringing the server in line with a configuration.

use std::rc::Rc;

use anyhow::{Context, Result};
use mio::Interest;

use super::endpoint::Endpoint;
use super::listener::Listener;
use super::token::Key;
use super::{Server, descriptors};
use crate::config::Setup;
use crate::transport::tcp;

impl Server {
    pub(super) fn configure(&mut self, setup: Setup) -> Result<()> {
        let feeds = self.pipeline.feeds(&setup.config);
        for listen in &setup.config.listeners {
            let endpoint = Rc::new(Endpoint::new(listen, &setup, feeds[&listen.view].clone())?);
            let mut others = setup.config.listeners.iter().map(|other| other.address);
            let is_ipv6_only = others.any(|other| other.is_ipv4() && other.port() == listen.address.port());
            let socket =
                tcp::bind(listen.address, is_ipv6_only && listen.address.port() != 0).and_then(tcp::listen);
            let mut socket = socket.with_context(|| format!("cannot listen on {listen}"))?;
            let token = Key::Listener(self.listeners.vacant_key()).into();
            self.poll.registry().register(&mut socket, token, Interest::READABLE)?;
            let listener = Listener::new(socket, endpoint.clone());
            log::info!("listening on {}://{}", listen.transport, listener.address);
            endpoint.host_keys().iter().for_each(|key| log::info!("host key {key}"));
            endpoint.warnings.iter().for_each(|warning| log::warn!("{warning}"));
            self.listeners.insert(listener);
        }
        self.caps = descriptors::fit(&setup.config);
        self.pipeline.configure(&setup.config, &feeds);
        self.config = setup.config;
        Ok(())
    }
}
