//! The `[[router]]` entries, indexed for thousands of them.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::rc::Rc;

use anyhow::{Context, Result};
use ipnet::IpNet;

use super::keys;
use super::password::Verifier;
use crate::config::{self, LoadedConfig};
use crate::transport::ssh::{AuthorizedKeys, PublicKey};

pub struct Router {
    pub config: config::Router,
    pub(super) keys: AuthorizedKeys,
    pub(super) password: Option<Rc<Verifier>>,
    session_count: Rc<()>,
}

impl Router {
    /// Counts a session for as long as it is held.
    pub fn count_session(&self) -> Result<Rc<()>, String> {
        match self.config.max_sessions {
            Some(most) if Rc::strong_count(&self.session_count) > most => {
                Err(format!("router {} has its max-sessions ({most}) already", self.config.name))
            }
            _ => Ok(self.session_count.clone()),
        }
    }

    pub(super) fn may_be_at(&self, address: IpAddr) -> bool {
        self.config.addresses.is_empty()
            || self.config.addresses.iter().any(|network| network.contains(address))
    }
}

#[derive(Default)]
pub struct RouterIndex {
    by_prefix: HashMap<IpNet, Vec<Rc<Router>>>,
    prefix_lens: BTreeSet<u8>,
    anywhere: Vec<Rc<Router>>,
    by_key: HashMap<PublicKey, Vec<Rc<Router>>>,
}

impl RouterIndex {
    pub fn new(loaded: &LoadedConfig, warnings: &mut Vec<String>) -> Result<Rc<RouterIndex>> {
        let mut router_index = RouterIndex::default();
        for config in &loaded.config.routers {
            router_index
                .add(config, loaded, warnings)
                .with_context(|| format!("router {}", config.name))?;
        }
        Ok(Rc::new(router_index))
    }

    fn add(
        &mut self,
        config: &config::Router,
        loaded: &LoadedConfig,
        warnings: &mut Vec<String>,
    ) -> Result<()> {
        let router = Rc::new(Router {
            config: config.clone(),

            keys: keys::authorized(
                &config.keys,
                config.authorized_keys.as_deref(),
                loaded,
                warnings,
            )?,
            password: config
                .password
                .as_ref()
                .map(|password| Verifier::new(password, loaded))
                .transpose()?,
            session_count: Rc::new(()),
        });
        for network in &config.addresses {
            self.prefix_lens.insert(network.0.prefix_len());
            self.by_prefix.entry(network.0).or_default().push(router.clone());
        }
        router
            .keys
            .iter()
            .for_each(|key| self.by_key.entry(key.clone()).or_default().push(router.clone()));
        self.anywhere.extend(config.addresses.is_empty().then_some(router));
        Ok(())
    }

    /// The entries that list an address, most specific first.
    pub(super) fn at(&self, address: IpAddr) -> impl Iterator<Item = &Rc<Router>> {
        let prefixes =
            self.prefix_lens.iter().rev().filter_map(move |&len| IpNet::new(address, len).ok());
        prefixes.filter_map(|prefix| self.by_prefix.get(&prefix.trunc())).flatten()
    }

    /// The entries whose credentials hold at an address.
    pub(super) fn possibly_at(&self, address: IpAddr) -> impl Iterator<Item = &Rc<Router>> {
        self.at(address).chain(&self.anywhere)
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &PublicKey> {
        self.by_key.keys()
    }

    pub(super) fn with_key(&self, key: &PublicKey) -> &[Rc<Router>] {
        self.by_key.get(key).map_or(&[], Vec::as_slice)
    }
}
