//! Who may come in through a listener, and on what terms.

use std::io;
use std::net::{IpAddr, TcpStream};
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;

use super::feed::Feed;
use crate::config::{Config, Listen, Setup, Transport};
use crate::payload::Timestamp;
use crate::rtr::Content;
use crate::rtr::cache::Policy;
use crate::transport::ssh::{AuthorizedKeys, Host, Ssh};
use crate::transport::tcp::{self, Tcp};
use crate::transport::{Credential, Stream};

/// A listener's settings, with its keys read. Its sessions share it.
pub struct Endpoint {
    pub listen: Listen,
    pub feed: Rc<Feed>,
    pub policy: Policy,
    pub login_timeout: Duration,
    pub stall_timeout: Duration,
    /// What is amiss in the key files, but no reason not to serve.
    pub warnings: Vec<String>,
    keepalive: Duration,
    host: Option<Host>,
    keys: AuthorizedKeys,
}

impl Endpoint {
    pub fn new(listen: &Listen, setup: &Setup, feed: Rc<Feed>) -> Result<Endpoint> {
        let Config { rtr, limits, .. } = &setup.config;
        let (mut keys, mut warnings) = (AuthorizedKeys::default(), Vec::new());
        if let Some(path) = &listen.authorized_keys {
            let refused;
            (keys, refused) = AuthorizedKeys::parse(setup.text(path)?);
            let path = path.display();
            warnings.extend(
                refused.iter().map(|(line, cause)| format!("{path}, line {line} is refused: {cause}")),
            );
            warnings.extend(keys.is_empty().then(|| format!("{path} holds no usable key")));
        }
        Ok(Endpoint {
            listen: listen.clone(),
            feed,
            policy: Policy {
                max_version: listen.max_version,
                content: Content::ALL,
                timers: rtr.timers(),
                notify_interval: rtr.notify_interval.0,
            },
            login_timeout: limits.login_timeout.0,
            stall_timeout: setup.config.stall_timeout().0,
            warnings,
            keepalive: limits.keepalive.0,
            host: (listen.transport == Transport::Ssh).then(|| Host::new(listen, setup)).transpose()?,
            keys,
        })
    }

    /// The kind and fingerprint of each SSH host key.
    pub fn host_keys(&self) -> Vec<String> {
        let keys = self.host.iter().flat_map(|host| &host.keys);
        keys.map(|key| format!("{} {}", key.kind(), key.fingerprint())).collect()
    }

    pub fn open(&self, socket: TcpStream) -> io::Result<Box<dyn Stream>> {
        tcp::tune(&socket, self.keepalive, self.listen.transport == Transport::Tcp)?;
        Ok(match &self.host {
            Some(host) => Box::new(Ssh::accept(host, socket)?),
            None => Box::new(Tcp::new(socket)),
        })
    }

    pub fn judge(&self, address: IpAddr, credential: &Credential) -> Result<(), String> {
        let Credential::Key { key, .. } = credential;
        self.keys
            .admit(key, address, Timestamp::now())
            .map_err(|cause| format!("key {} {cause}", key.fingerprint()))
    }
}
