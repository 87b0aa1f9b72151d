use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Binding, DEFAULT_VIEW, Dscp, Network, Password, TcpKey, address};
use crate::rtr::{Dialect, Version};

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    JsonSchema,
    clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    Tcp,
    Ssh,
    Tls,
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Authentication {
    #[default]
    Required,
    AnyKey,
    None,
}

/// How TCP segments are signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Protection {
    #[serde(rename = "tcp-md5")]
    Md5,
    #[serde(rename = "tcp-ao")]
    Ao,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Listen {
    pub transport: Transport,
    #[serde(deserialize_with = "address::required")]
    pub address: SocketAddr,
    pub device: Option<String>,
    pub dscp: Option<Dscp>,
    #[serde(default)]
    pub allow: Vec<Network>,
    /// Balancers, which must start each connection with a PROXY header.
    #[serde(default)]
    pub proxy_from: Vec<Network>,
    pub protection: Option<Protection>,
    /// For the routers that have none of their own.
    pub tcp_key: Option<TcpKey>,

    #[serde(default = "default_view")]
    pub view: String,
    #[serde(default)]
    pub dialect: Dialect,
    #[serde(default = "lowest_version")]
    pub min_version: Version,
    #[serde(default = "highest_version")]
    pub max_version: Version,
    #[serde(default)]
    pub answer_lower: bool,
    #[serde(default = "yes")]
    pub router_keys: bool,
    #[serde(default = "yes")]
    pub aspa: bool,

    #[serde(default)]
    pub host_keys: Vec<PathBuf>,
    pub authorized_keys: Option<PathBuf>,
    /// Lines as in an authorized_keys file.
    #[serde(default)]
    pub keys: Vec<String>,
    pub password: Option<Password>,
    #[serde(default)]
    pub authentication: Authentication,
    #[serde(default)]
    pub legacy_algorithms: bool,

    pub certificate: Option<PathBuf>,
    /// Unless given, the key is in `certificate`.
    pub key: Option<PathBuf>,
    pub client_ca: Option<PathBuf>,
}

fn lowest_version() -> Version {
    Version::V0
}

fn highest_version() -> Version {
    Version::V2
}

fn default_view() -> String {
    DEFAULT_VIEW.into()
}

fn yes() -> bool {
    true
}

impl Listen {
    pub fn new(transport: Transport, address: SocketAddr) -> Self {
        Listen {
            transport,
            address,
            device: None,
            dscp: None,
            allow: vec![],
            proxy_from: vec![],
            protection: None,
            tcp_key: None,
            view: default_view(),
            dialect: Dialect::Rfc,
            min_version: lowest_version(),
            max_version: highest_version(),
            answer_lower: false,
            router_keys: yes(),
            aspa: yes(),
            host_keys: vec![],
            authorized_keys: None,
            keys: vec![],
            password: None,
            authentication: Authentication::default(),
            legacy_algorithms: false,
            certificate: None,
            key: None,
            client_ca: None,
        }
    }

    /// What `vrpd serve` listens on unless told otherwise.
    pub fn loopback() -> Self {
        Listen::new(Transport::Tcp, (Ipv4Addr::LOCALHOST, 8282).into())
    }

    pub fn binding(&self) -> Binding<'_> {
        Binding { address: self.address, device: self.device.as_deref() }
    }

    pub(super) fn has_ssh_credentials(&self) -> bool {
        !self.keys.is_empty() || self.authorized_keys.is_some() || self.password.is_some()
    }

    /// Settings that are never to be in force unnoticed.
    pub fn hazards(&self) -> impl Iterator<Item = String> {
        let open = match self.authentication {
            Authentication::Required => None,
            Authentication::AnyKey => Some("has NO AUTHENTICATION: any key is let in"),
            Authentication::None => {
                Some("has NO AUTHENTICATION: anyone who can reach it is let in")
            }
        };
        let weak = self.legacy_algorithms.then_some("offers weak legacy algorithms");
        open.into_iter().chain(weak).map(move |hazard| format!("listener {self} {hazard}"))
    }

    pub(super) fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let password = self.password.iter_mut().flat_map(|password| &mut password.file);
        let tcp_key = self.tcp_key.iter_mut().flat_map(|key| &mut key.file);
        let single =
            [&mut self.authorized_keys, &mut self.certificate, &mut self.key, &mut self.client_ca];
        self.host_keys.iter_mut().chain(single.into_iter().flatten()).chain(password).chain(tcp_key)
    }
}

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (transport, address) = match text.split_once("://").unwrap_or(("tcp", text)) {
            ("tcp", address) => (Transport::Tcp, address),
            ("ssh", address) => (Transport::Ssh, address),
            _ => {
                return Err(
                    "write tcp://ADDRESS:PORT or ssh://ADDRESS:PORT; TLS needs a configuration \
                     file",
                );
            }
        };
        let usage =
            "give an address and port, such as 127.0.0.1:8282, [::]:323, localhost:323 or :323";
        let address = address::parse(address).map_err(|_| usage)?;
        Ok(Listen::new(transport, address))
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}://{}", self.transport, self.address)?;
        self.device.iter().try_for_each(|device| write!(f, " on {device}"))
    }
}
