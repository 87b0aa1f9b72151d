//! The `[[router]]` entries, indexed for thousands of them.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::rc::Rc;

use anyhow::{Context, Result};
use ipnet::IpNet;

use super::keys;
use super::password::Verifier;
use crate::config::{self, Setup};
use crate::transport::ssh::{AuthorizedKeys, PublicKey};

pub struct Router {
    pub config: config::Router,
    pub(super) keys: AuthorizedKeys,
    pub(super) password: Option<Rc<Verifier>>,
    seats: Rc<()>,
}

impl Router {
    /// Counts a session for as long as it is held.
    pub fn take_seat(&self) -> Result<Rc<()>, String> {
        match self.config.max_sessions {
            Some(most) if Rc::strong_count(&self.seats) > most => {
                Err(format!("router {} has its max-sessions ({most}) already", self.config.name))
            }
            _ => Ok(self.seats.clone()),
        }
    }

    pub(super) fn may_be_at(&self, address: IpAddr) -> bool {
        self.config.addresses.is_empty()
            || self.config.addresses.iter().any(|network| network.contains(address))
    }
}

#[derive(Default)]
pub struct Roster {
    by_prefix: HashMap<IpNet, Vec<Rc<Router>>>,
    prefix_lens: BTreeSet<u8>,
    anywhere: Vec<Rc<Router>>,
    by_key: HashMap<PublicKey, Vec<Rc<Router>>>,
}

impl Roster {
    pub fn new(setup: &Setup, warnings: &mut Vec<String>) -> Result<Rc<Roster>> {
        let mut roster = Roster::default();
        for config in &setup.config.routers {
            roster.add(config, setup, warnings).with_context(|| format!("router {}", config.name))?;
        }
        Ok(Rc::new(roster))
    }

    fn add(&mut self, config: &config::Router, setup: &Setup, warnings: &mut Vec<String>) -> Result<()> {
        let router = Rc::new(Router {
            config: config.clone(),

            keys: keys::authorized(&config.keys, config.authorized_keys.as_deref(), setup, warnings)?,
            password: config.password.as_ref().map(|password| Verifier::new(password, setup)).transpose()?,
            seats: Rc::new(()),
        });
        for network in &config.addresses {
            self.prefix_lens.insert(network.0.prefix_len());
            self.by_prefix.entry(network.0).or_default().push(router.clone());
        }
        router.keys.iter().for_each(|key| self.by_key.entry(key.clone()).or_default().push(router.clone()));
        self.anywhere.extend(config.addresses.is_empty().then_some(router));
        Ok(())
    }

    /// The entries that list an address, most specific first.
    pub(super) fn at(&self, address: IpAddr) -> impl Iterator<Item = &Rc<Router>> {
        let prefixes = self.prefix_lens.iter().rev().filter_map(move |&len| IpNet::new(address, len).ok());
        prefixes.filter_map(|prefix| self.by_prefix.get(&prefix.trunc())).flatten()
    }

    /// The entries whose credentials hold at an address.
    pub(super) fn possibly_at(&self, address: IpAddr) -> impl Iterator<Item = &Rc<Router>> {
        self.at(address).chain(&self.anywhere)
    }

    pub(super) fn with_key(&self, key: &PublicKey) -> &[Rc<Router>] {
        self.by_key.get(key).map_or(&[], Vec::as_slice)
    }
}
