//! Who may come in, and on what terms.

mod endpoint;
mod keys;
mod password;
mod roster;

use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

use anyhow::{Context, Result};
use rustls::pki_types::CertificateDer;

pub use endpoint::Endpoint;
pub use password::{Attempt, Progress};
use roster::{Roster, Router};

use super::feed::Feed;
use crate::config::Setup;
use crate::rtr::cache::Policy;
use crate::transport::ssh::PublicKey;

/// An endpoint for each listener, and what is amiss in the key files but no reason not to serve.
pub fn endpoints(
    setup: &Setup,
    feeds: &BTreeMap<String, Rc<Feed>>,
) -> Result<(Vec<Rc<Endpoint>>, Vec<String>)> {
    let mut warnings = Vec::new();
    let roster = Roster::new(setup, &mut warnings)?;
    let endpoints = setup.config.listeners.iter().map(|listen| {
        let endpoint = Endpoint::new(listen, setup, feeds, roster.clone(), &mut warnings);
        endpoint.map(Rc::new).with_context(|| format!("listener {listen}"))
    });
    Ok((endpoints.collect::<Result<_>>()?, warnings))
}

/// What one session is served.
#[derive(Clone)]
pub struct Terms {
    pub router: Option<Rc<Router>>,
    pub feed: Rc<Feed>,
    pub policy: Policy,
}

/// What a router has shown of who it is. It is judged again at every reload.
pub enum Proof {
    Nothing {
        user: String,
    },
    Key {
        user: String,
        key: PublicKey,
    },
    Password {
        user: String,
        verifier: Rc<password::Verifier>,
    },
    /// Empty where the listener asks for none.
    Certificate(Vec<CertificateDer<'static>>),
}

impl Proof {
    pub fn ssh_user(&self) -> Option<&str> {
        match self {
            Proof::Nothing { user } | Proof::Key { user, .. } | Proof::Password { user, .. } => Some(user),
            Proof::Certificate(_) => None,
        }
    }

    pub fn fingerprint(&self) -> Option<String> {
        if let Proof::Key { key, .. } = self { Some(key.fingerprint()) } else { None }
    }
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Proof::Nothing { user } => write!(f, "as {user} without authentication"),
            Proof::Key { user, key } => write!(f, "as {user} with key {}", key.fingerprint()),
            Proof::Password { user, .. } => write!(f, "as {user} with a password"),
            Proof::Certificate(chain) if chain.is_empty() => write!(f, "without a certificate"),
            Proof::Certificate(_) => write!(f, "with a certificate"),
        }
    }
}
