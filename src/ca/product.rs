//! What a CA signs, other than its child CAs.

use std::fmt;
use std::str::FromStr;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use rpki::crypto::{KeyIdentifier, PublicKey};
use serde::{Deserialize, Serialize};

use super::Block;
use crate::payload::{Asn, Vrp, parse_prefix};

/// The most that the rpki crate, and so Routinator and vrpd, will read.
const MAX_PROVIDERS: usize = 10_000;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Product {
    /// One prefix to a ROA, so that none shares the fate of another (RFC 9455).
    Roa {
        asn: Asn,
        prefix: RoaPrefix,
    },
    Aspa {
        customer: Asn,
        providers: Vec<Asn>,
    },
    Router {
        asn: Asn,
        key: PublicKey,
    },
}

impl Product {
    pub fn aspa(customer: Asn, mut providers: Vec<Asn>) -> Result<Self> {
        providers.sort_unstable();
        providers.dedup();
        ensure!(customer != Asn::ZERO, "AS0 cannot be a customer");
        ensure!(!providers.contains(&customer), "{customer} cannot be its own provider");
        ensure!(
            providers.len() == 1 || !providers.contains(&Asn::ZERO),
            "AS0 says that there is no provider, and must stand alone"
        );
        ensure!(providers.len() <= MAX_PROVIDERS, "an ASPA has at most {MAX_PROVIDERS} providers");
        Ok(Product::Aspa { customer, providers })
    }

    /// What its CA must hold.
    pub fn needs(&self) -> Block {
        match *self {
            Product::Roa { prefix, .. } => prefix.net.into(),
            Product::Aspa { customer: asn, .. } | Product::Router { asn, .. } => asn.into(),
        }
    }

    /// Its identity within its CA. The capitals keep it apart from the certificates of child CAs.
    pub fn file_name(&self) -> String {
        match self {
            Product::Roa { asn, prefix } => {
                format!(
                    "{asn}-{}.roa",
                    prefix.to_string().replace(['.', '/'], "-").replace(':', "_")
                )
            }
            Product::Aspa { customer, .. } => Self::aspa_file_name(*customer),
            Product::Router { asn, key } => Self::router_file_name(*asn, key.key_identifier()),
        }
    }

    pub fn aspa_file_name(customer: Asn) -> String {
        format!("{customer}.asa")
    }

    pub fn router_file_name(asn: Asn, ski: KeyIdentifier) -> String {
        format!("{asn}-{ski}.cer")
    }
}

impl fmt::Display for Product {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Product::Roa { asn, prefix } => write!(f, "roa {asn} {prefix}"),
            Product::Aspa { customer, providers } => {
                write!(f, "aspa {customer}")?;
                providers.iter().try_for_each(|provider| write!(f, " {provider}"))
            }
            Product::Router { asn, key } => write!(f, "router {asn} {}", key.key_identifier()),
        }
    }
}

/// `10.0.0.0/8`, or `10.0.0.0/8-24` with a maximum length.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct RoaPrefix {
    pub(super) net: IpNet,
    /// Left out when it equals the prefix length (RFC 9582, 4.3.2.2).
    pub(super) max_len: Option<u8>,
}

impl FromStr for RoaPrefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (net, max_len) = match text.split_once('-') {
            Some((net, max)) => {
                (net, Some(max.parse().map_err(|_| format!("{max:?} is not a length"))?))
            }
            None => (text, None),
        };
        let vrp = parse_prefix(net).and_then(|net| Vrp::new(net, max_len, Asn::ZERO));
        let net = vrp.map_err(|cause| cause.to_string())?.prefix();
        Ok(RoaPrefix { net, max_len: max_len.filter(|&max| max != net.prefix_len()) })
    }
}

impl TryFrom<String> for RoaPrefix {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<RoaPrefix> for String {
    fn from(prefix: RoaPrefix) -> String {
        prefix.to_string()
    }
}

impl fmt::Display for RoaPrefix {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.net.fmt(f)?;
        self.max_len.map_or(Ok(()), |max| write!(f, "-{max}"))
    }
}
