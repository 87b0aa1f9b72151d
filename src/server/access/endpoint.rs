use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, TcpStream};
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;

use super::password::{Attempt, Verifier};
use super::{Proof, Roster, Router, Terms, keys};
use crate::config::{Authentication, Config, Listen, Secret, Setup, Transport, View};
use crate::payload::Timestamp;
use crate::rtr::cache::Policy;
use crate::rtr::{Content, Dialect};
use crate::server::feed::Feed;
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
    feeds: BTreeMap<String, Rc<Feed>>,
    policy: Policy,
    keepalive: Duration,
    host: Host,
    keys: AuthorizedKeys,
    password: Option<Rc<Verifier>>,
    roster: Rc<Roster>,
}

impl Endpoint {
    pub fn new(
        listen: &Listen,
        setup: &Setup,
        feeds: &BTreeMap<String, Rc<Feed>>,
        roster: Rc<Roster>,
        warnings: &mut Vec<String>,
    ) -> Result<Endpoint> {
        let Config { rtr, limits, .. } = &setup.config;
        let signatures = keys::signatures(listen, setup)?;
        signature::probe(&signatures, listen.address)?;
        let in_dialect = |(name, feed): (&String, &Rc<Feed>)| {
            let twin = feeds.get(&View::name_of_marked(name)).filter(|_| listen.dialect == Dialect::Ymbk06);
            (name.clone(), twin.unwrap_or(feed).clone())
        };
        Ok(Endpoint {
            listen: listen.clone(),
            login_timeout: limits.login_timeout.0,
            stall_timeout: setup.config.stall_timeout().0,
            signatures,
            feeds: feeds.iter().map(in_dialect).collect(),
            policy: Policy {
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
                Transport::Ssh => Host::Ssh(ssh::Host::new(listen, setup)?),
                Transport::Tls => Host::Tls(tls::Host::new(listen, setup)?),
            },
            keys: keys::authorized(&listen.keys, listen.authorized_keys.as_deref(), setup, warnings)?,
            password: listen.password.as_ref().map(|password| Verifier::new(password, setup)).transpose()?,
            roster,
        })
    }

    /// The kind and fingerprint of each SSH host key.
    pub fn host_keys(&self) -> Vec<String> {
        let Host::Ssh(host) = &self.host else { return vec![] };
        host.keys.iter().map(|key| format!("{} {}", key.kind(), key.fingerprint())).collect()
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

    /// The terms of a router that is known only by its address. On SSH, an entry with credentials needs them.
    pub fn terms_at(&self, address: IpAddr) -> Terms {
        let is_ssh = self.listen.transport == Transport::Ssh;
        self.terms(self.roster.at(address).find(|router| !(is_ssh && router.config.has_ssh_credentials())))
    }

    fn terms(&self, router: Option<&Rc<Router>>) -> Terms {
        let view = router.and_then(|router| router.config.view.as_ref()).unwrap_or(&self.listen.view);
        let mut terms =
            Terms { router: router.cloned(), feed: self.feeds[view].clone(), policy: self.policy };
        if let Some(router) = router {
            let (config, policy) = (&router.config, &mut terms.policy);

            policy.max_version = policy.dialect.limit(config.max_version.unwrap_or(policy.max_version));
            policy.min_version = policy.min_version.min(policy.max_version);
            policy.content.router_keys = config.router_keys.unwrap_or(policy.content.router_keys);
            policy.content.aspas = config.aspa.unwrap_or(policy.content.aspas);
        }
        terms
    }

    /// `met` is the endpoint that the router came in through: this one, or one from before a reload.
    pub fn judge(&self, address: IpAddr, proof: &Proof, met: &Endpoint) -> Result<Terms, String> {
        let authentication = self.listen.authentication;
        match (proof, &self.host, &met.host) {
            (Proof::Certificate(chain), Host::Tls(host), Host::Tls(met)) => {
                host.admit(chain, address, met).map(|()| self.terms_at(address))
            }
            (Proof::Key { key, .. }, ..) => {
                self.judge_key(address, key).map_err(|cause| format!("key {} {cause}", key.fingerprint()))
            }
            (Proof::Password { user, verifier }, ..) => {
                let holder = self.verifiers(address, user).find(|(_, own)| own.is_same_as(verifier));
                let holder = holder
                    .map(|(router, _)| router)
                    .or((authentication == Authentication::None).then_some(None));
                let router = holder.ok_or("its password is no longer valid")?;
                Ok(router.map_or_else(|| self.terms_at(address), |router| self.terms(Some(router))))
            }
            _ if authentication == Authentication::None => Ok(self.terms_at(address)),
            _ => Err("it has shown no credentials".into()),
        }
    }

    /// A key that a router entry names holds on that entry's terms alone, wherever else it is listed.
    fn judge_key(&self, address: IpAddr, key: &PublicKey) -> Result<Terms, &'static str> {
        let (owners, now) = (self.roster.with_key(key), Timestamp::now());
        match owners.iter().find(|router| router.may_be_at(address)) {
            Some(router) => router.keys.admit(key, address, now).map(|()| self.terms(Some(router))),
            None if !owners.is_empty() => Err("is bound to other addresses"),
            None if self.listen.authentication != Authentication::Required => Ok(self.terms_at(address)),
            None => self.keys.admit(key, address, now).map(|()| self.terms_at(address)),
        }
    }

    pub fn attempt(&self, address: IpAddr, user: String, password: Secret) -> Attempt {
        let candidates = self.verifiers(address, &user).map(|(_, verifier)| verifier.clone()).collect();
        Attempt::new(user, password, address, candidates)
    }

    /// The passwords that a user may have at an address, and whose they are.
    fn verifiers(
        &self,
        address: IpAddr,
        user: &str,
    ) -> impl Iterator<Item = (Option<&Rc<Router>>, &Rc<Verifier>)> {
        let of_routers = self
            .roster
            .possibly_at(address)
            .filter_map(|router| Some((Some(router), router.password.as_ref()?)));
        of_routers
            .chain(self.password.iter().map(|own| (None, own)))
            .filter(move |(_, verifier)| verifier.is_for(user))
    }
}
