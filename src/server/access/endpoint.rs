use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;

use super::password::{Attempt, Verifier};
use super::{Credentials, Router, RouterIndex, SessionPolicy, keys};
use crate::config::{Authentication, Config, Listen, LoadedConfig, Secret, Transport, View};
use crate::payload::Timestamp;
use crate::rtr::cache::Policy;
use crate::rtr::{Content, Dialect};
use crate::server::connections::{ConnectionEvent, EventKind};
use crate::server::served_view::ServedView;
use crate::transport::ssh::{self, AuthorizedKeys, PublicKey, Ssh};
use crate::transport::tcp::{self, Tcp};
use crate::transport::tls::{self, Tls};
use crate::transport::{Stream, signature};

enum Host {
    Tcp,
    Ssh(ssh::Host),
    Tls(tls::Host),
}

/// A listener's settings, with its keys read. Its sessions share it.
pub struct Endpoint {
    pub listen: Listen,
    pub login_timeout: Duration,
    pub stall_timeout: Duration,
    pub signatures: Vec<signature::Key>,
    /// By the name of the view, as this listener's dialect has it.
    served_views: BTreeMap<String, Rc<ServedView>>,
    protocol: Policy,
    keepalive: Duration,
    host: Host,
    keys: AuthorizedKeys,
    password: Option<Rc<Verifier>>,
    router_index: Rc<RouterIndex>,
}

impl Endpoint {
    pub fn new(
        listen: &Listen,
        loaded: &LoadedConfig,
        served_views: &BTreeMap<String, Rc<ServedView>>,
        router_index: Rc<RouterIndex>,
        warnings: &mut Vec<String>,
    ) -> Result<Endpoint> {
        let Config { rtr, limits, .. } = &loaded.config;
        let signatures = keys::signatures(listen, loaded)?;
        signature::probe(&signatures, listen.address)?;
        let in_dialect = |(name, served_view): (&String, &Rc<ServedView>)| {
            let twin = served_views
                .get(&View::name_of_marked(name))
                .filter(|_| listen.dialect == Dialect::Ymbk06);
            (name.clone(), twin.unwrap_or(served_view).clone())
        };
        Ok(Endpoint {
            listen: listen.clone(),
            login_timeout: limits.login_timeout.0,
            stall_timeout: loaded.config.stall_timeout().0,
            signatures,
            served_views: served_views.iter().map(in_dialect).collect(),
            protocol: Policy {
                min_version: listen.min_version,
                answers_lower: listen.answer_lower,
                max_version: listen.dialect.limit(listen.max_version),
                dialect: listen.dialect,
                content: Content { router_keys: listen.router_keys, aspas: listen.aspa },
                timers: rtr.timers(),
                notify_interval: rtr.notify_interval.0.map(|interval| interval.0),
            },
            keepalive: limits.keepalive.0,
            host: match listen.transport {
                Transport::Tcp => Host::Tcp,
                Transport::Ssh => Host::Ssh(ssh::Host::new(listen, loaded)?),
                Transport::Tls => Host::Tls(tls::Host::new(listen, loaded)?),
            },
            keys: keys::authorized(
                &listen.keys,
                listen.authorized_keys.as_deref(),
                loaded,
                warnings,
            )?,
            password: listen
                .password
                .as_ref()
                .map(|password| Verifier::new(password, loaded))
                .transpose()?,
            router_index,
        })
    }

    pub fn host_public_keys(&self) -> &[PublicKey] {
        if let Host::Ssh(host) = &self.host { &host.keys } else { &[] }
    }

    /// The kind and fingerprint of each SSH host key.
    pub fn host_keys(&self) -> Vec<String> {
        let keys = self.host_public_keys().iter();
        keys.map(|key| format!("{} {}", key.kind(), key.fingerprint())).collect()
    }

    /// The keys that routers may log in with.
    pub fn router_keys(&self) -> impl Iterator<Item = &PublicKey> {
        self.keys.iter().chain(self.router_index.keys())
    }

    /// When its certificate expires, and when its clients' CA certificate does.
    pub fn certificate_expiry(&self) -> [Option<Timestamp>; 2] {
        if let Host::Tls(host) = &self.host { host.expiry } else { [None; 2] }
    }

    /// About a connection that is known only by its address.
    pub fn event(&self, event: EventKind, peer: SocketAddr, text: String) -> ConnectionEvent {
        ConnectionEvent {
            time: Timestamp::now(),
            event,
            address: peer.ip(),
            port: peer.port(),
            name: self.router_index.at(peer.ip()).next().map(|router| router.config.name.clone()),
            transport: self.listen.transport,
            session: None,
            text,
        }
    }

    pub fn open(&self, socket: TcpStream) -> io::Result<Box<dyn Stream>> {
        tcp::tune(&socket, self.keepalive, self.listen.transport == Transport::Tcp)?;
        Ok(match &self.host {
            Host::Tcp => Box::new(Tcp::new(socket)),
            Host::Ssh(host) => Box::new(Ssh::accept(host, socket)?),
            Host::Tls(host) => Box::new(Tls::accept(host, socket)?),
        })
    }

    pub fn is_balancer(&self, address: IpAddr) -> bool {
        self.listen.proxy_from.iter().any(|network| network.contains(address))
    }

    pub fn check_allowed(&self, address: IpAddr) -> Result<(), &'static str> {
        let allow = &self.listen.allow;
        let is_allowed = allow.is_empty() || allow.iter().any(|network| network.contains(address));
        is_allowed.then_some(()).ok_or("its address is not in the listener's allow")
    }

    /// The key that segments from an address are signed with. The kernel lets in unsigned
    /// connections from addresses that it has no key for, so those are refused here.
    pub fn signature_of(&self, address: IpAddr) -> Result<Option<&signature::Key>, &'static str> {
        let key = self
            .signatures
            .iter()
            .filter(|key| key.prefix.contains(&address))
            .max_by_key(|key| key.prefix.prefix_len());
        if key.is_none() && self.listen.protection.is_some() {
            Err("there is no tcp-key for its address")
        } else {
            Ok(key)
        }
    }

    /// The terms of a router that is known only by its address. On SSH, an entry with credentials
    /// needs them.
    pub fn policy_at(&self, address: IpAddr) -> SessionPolicy {
        let is_ssh = self.listen.transport == Transport::Ssh;
        self.policy(
            self.router_index
                .at(address)
                .find(|router| !(is_ssh && router.config.has_ssh_credentials())),
        )
    }

    fn policy(&self, router: Option<&Rc<Router>>) -> SessionPolicy {
        let view =
            router.and_then(|router| router.config.view.as_ref()).unwrap_or(&self.listen.view);
        let mut policy = SessionPolicy {
            router: router.cloned(),
            served_view: self.served_views[view].clone(),
            protocol: self.protocol,
        };
        if let Some(router) = router {
            let config = &router.config;
            let protocol = &mut policy.protocol;

            protocol.max_version =
                protocol.dialect.limit(config.max_version.unwrap_or(protocol.max_version));
            protocol.min_version = protocol.min_version.min(protocol.max_version);
            protocol.content.router_keys =
                config.router_keys.unwrap_or(protocol.content.router_keys);
            protocol.content.aspas = config.aspa.unwrap_or(protocol.content.aspas);
        }
        policy
    }

    /// `login_endpoint` is the endpoint that the router came in through: this one, or one from
    /// before a reload.
    pub fn judge(
        &self,
        address: IpAddr,
        credentials: &Credentials,
        login_endpoint: &Endpoint,
    ) -> Result<SessionPolicy, String> {
        let authentication = self.listen.authentication;
        match (credentials, &self.host, &login_endpoint.host) {
            (Credentials::Certificate(chain), Host::Tls(host), Host::Tls(login_endpoint)) => {
                host.admit(chain, address, login_endpoint).map(|()| self.policy_at(address))
            }
            (Credentials::Key { key, .. }, ..) => self
                .judge_key(address, key)
                .map_err(|cause| format!("key {} {cause}", key.fingerprint())),
            (Credentials::Password { user, verifier }, ..) => {
                let holder =
                    self.verifiers(address, user).find(|(_, own)| own.is_same_as(verifier));
                let holder = holder
                    .map(|(router, _)| router)
                    .or((authentication == Authentication::None).then_some(None));
                let router = holder.ok_or("its password is no longer valid")?;
                Ok(router
                    .map_or_else(|| self.policy_at(address), |router| self.policy(Some(router))))
            }
            _ if authentication == Authentication::None => Ok(self.policy_at(address)),
            _ => Err("it has shown no credentials".into()),
        }
    }

    /// A key that a router entry names holds on that entry's terms alone, wherever else it is
    /// listed.
    fn judge_key(&self, address: IpAddr, key: &PublicKey) -> Result<SessionPolicy, &'static str> {
        let (owners, now) = (self.router_index.with_key(key), Timestamp::now());
        match owners.iter().find(|router| router.may_be_at(address)) {
            Some(router) => {
                router.keys.admit(key, address, now).map(|()| self.policy(Some(router)))
            }
            None if !owners.is_empty() => Err("is bound to other addresses"),
            None if self.listen.authentication != Authentication::Required => {
                Ok(self.policy_at(address))
            }
            None => self.keys.admit(key, address, now).map(|()| self.policy_at(address)),
        }
    }

    pub fn attempt(&self, address: IpAddr, user: String, password: Secret) -> Attempt {
        let candidates =
            self.verifiers(address, &user).map(|(_, verifier)| verifier.clone()).collect();
        Attempt::new(user, password, address, candidates)
    }

    /// The passwords that a user may have at an address, and whose they are.
    fn verifiers(
        &self,
        address: IpAddr,
        user: &str,
    ) -> impl Iterator<Item = (Option<&Rc<Router>>, &Rc<Verifier>)> {
        let of_routers = self
            .router_index
            .possibly_at(address)
            .filter_map(|router| Some((Some(router), router.password.as_ref()?)));
        of_routers
            .chain(self.password.iter().map(|own| (None, own)))
            .filter(move |(_, verifier)| verifier.is_for(user))
    }
}
