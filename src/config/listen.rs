use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::DEFAULT_VIEW;
use crate::rtr::Version;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Tcp,
    Ssh,
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Listen {
    pub transport: Transport,
    pub address: SocketAddr,
    #[serde(default)]
    pub host_keys: Vec<PathBuf>,
    pub authorized_keys: Option<PathBuf>,
    #[serde(default = "highest_version")]
    pub max_version: Version,
    #[serde(default = "default_view")]
    pub view: String,
}

fn highest_version() -> Version {
    Version::V2
}

fn default_view() -> String {
    DEFAULT_VIEW.into()
}

impl Listen {
    pub fn new(transport: Transport, address: SocketAddr) -> Self {
        Listen {
            transport,
            address,
            host_keys: vec![],
            authorized_keys: None,
            max_version: highest_version(),
            view: default_view(),
        }
    }

    /// What `vrpd serve` listens on unless told otherwise.
    pub fn loopback() -> Self {
        Listen::new(Transport::Tcp, (Ipv4Addr::LOCALHOST, 8282).into())
    }

    pub(super) fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        self.host_keys.iter_mut().chain(&mut self.authorized_keys)
    }
}

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (transport, address) = match text.split_once("://").unwrap_or(("tcp", text)) {
            ("tcp", address) => (Transport::Tcp, address),
            ("ssh", address) => (Transport::Ssh, address),
            _ => return Err("write tcp://ADDRESS:PORT or ssh://ADDRESS:PORT"),
        };
        let address =
            address.parse().map_err(|_| "give an address and port, such as 127.0.0.1:8282 or [::]:323")?;
        Ok(Listen::new(transport, address))
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}://{}", self.transport, self.address)
    }
}
