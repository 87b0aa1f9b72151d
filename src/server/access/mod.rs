//! Who may come in, and what each is served.

mod endpoint;
mod keys;
mod password;
mod router_index;

use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

use anyhow::{Context, Result};
use itertools::Itertools;
use rustls::pki_types::CertificateDer;

pub use endpoint::Endpoint;
pub use password::{Attempt, Progress};
use router_index::{Router, RouterIndex};

use super::served_view::ServedView;
use crate::config::LoadedConfig;
use crate::rtr::cache::Policy;
use crate::transport::ssh::PublicKey;

/// An endpoint for each listener, and what is amiss in the key files but no reason not to serve.
pub fn endpoints(
    loaded: &LoadedConfig,
    served_views: &BTreeMap<String, Rc<ServedView>>,
) -> Result<(Vec<Rc<Endpoint>>, Vec<String>)> {
    let mut warnings = Vec::new();
    let router_index = RouterIndex::new(loaded, &mut warnings)?;
    let endpoints = loaded.config.listeners.iter().map(|listen| {
        let endpoint =
            Endpoint::new(listen, loaded, served_views, router_index.clone(), &mut warnings);
        endpoint.map(Rc::new).with_context(|| format!("listener {listen}"))
    });
    let endpoints = endpoints.collect::<Result<_>>()?;
    Ok((endpoints, warnings.into_iter().unique().collect()))
}

/// What one session is served.
#[derive(Clone)]
pub struct SessionPolicy {
    pub router: Option<Rc<Router>>,
    pub served_view: Rc<ServedView>,
    pub protocol: Policy,
}

/// What a router has shown of who it is. It is checked again at every reload.
pub enum Credentials {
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

impl Credentials {
    pub fn ssh_user(&self) -> Option<&str> {
        match self {
            Credentials::Nothing { user }
            | Credentials::Key { user, .. }
            | Credentials::Password { user, .. } => Some(user),
            Credentials::Certificate(_) => None,
        }
    }

    pub fn fingerprint(&self) -> Option<String> {
        if let Credentials::Key { key, .. } = self { Some(key.fingerprint()) } else { None }
    }
}

impl fmt::Display for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Credentials::Nothing { user } => write!(f, "as {user} without authentication"),
            Credentials::Key { user, key } => write!(f, "as {user} with key {}", key.fingerprint()),
            Credentials::Password { user, .. } => write!(f, "as {user} with a password"),
            Credentials::Certificate(chain) if chain.is_empty() => {
                write!(f, "without a certificate")
            }
            Credentials::Certificate(_) => write!(f, "with a certificate"),
        }
    }
}
