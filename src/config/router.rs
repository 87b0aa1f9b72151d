use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Network, Password, TcpKey};
use crate::rtr::Version;

/// A name, credentials and overrides for some routers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Router {
    pub name: String,
    /// Where it has credentials too, they hold only from these.
    #[serde(default)]
    pub addresses: Vec<Network>,
    /// Lines as in an authorized_keys file.
    #[serde(default)]
    pub keys: Vec<String>,
    pub authorized_keys: Option<PathBuf>,
    pub password: Option<Password>,
    pub tcp_key: Option<TcpKey>,
    pub view: Option<String>,
    pub max_version: Option<Version>,
    pub max_sessions: Option<usize>,
    pub router_keys: Option<bool>,
    pub aspa: Option<bool>,
}

impl Router {
    pub fn has_ssh_credentials(&self) -> bool {
        !self.keys.is_empty() || self.authorized_keys.is_some() || self.password.is_some()
    }

    pub(super) fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let password = self.password.iter_mut().flat_map(|password| &mut password.file);
        let tcp_key = self.tcp_key.iter_mut().flat_map(|key| &mut key.file);
        self.authorized_keys.iter_mut().chain(password).chain(tcp_key)
    }
}
