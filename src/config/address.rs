//! Addresses to listen on, as people write them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use rustix::net::{AddressFamily, SocketType, netdevice, socket};
use serde::{Deserialize, Deserializer, de};

/// Where a socket listens. Two may have one address if their devices differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Binding<'a> {
    pub address: SocketAddr,
    /// A network interface or a VRF.
    pub device: Option<&'a str>,
}

impl From<SocketAddr> for Binding<'_> {
    fn from(address: SocketAddr) -> Self {
        Binding { address, device: None }
    }
}

/// No name is looked up, but `localhost` is known.
pub fn parse(text: &str) -> Result<SocketAddr, String> {
    let usage = || {
        format!(
            "{text:.80?} is no address and port, such as \"192.0.2.1:323\", \"[2001:db8::1]:323\", \"localhost:323\" or \":323\""
        )
    };
    if let Ok(address) = text.parse() {
        return Ok(address);
    }
    let (host, port) = text.rsplit_once(':').ok_or_else(usage)?;
    let port = port.parse().map_err(|_| usage())?;
    match (host, host.trim_matches(['[', ']']).split_once('%')) {
        ("" | "*", _) => Ok(everywhere(port)),
        ("localhost", _) => Ok((Ipv4Addr::LOCALHOST, port).into()),
        (_, Some((ip, name))) => match ip.parse().map_err(|_| usage())? {
            IpAddr::V6(ip) => Ok(SocketAddrV6::new(ip, port, 0, interface(name)?).into()),
            IpAddr::V4(_) => {
                Err(format!("%{name} goes with IPv6; for IPv4, set device = {name:?}"))
            }
        },
        _ => Err(usage()),
    }
}

/// Both families, if this host has both.
pub fn everywhere(port: u16) -> SocketAddr {
    match socket(AddressFamily::INET6, SocketType::STREAM, None) {
        Ok(_) => (Ipv6Addr::UNSPECIFIED, port).into(),
        Err(_) => (Ipv4Addr::UNSPECIFIED, port).into(),
    }
}

pub fn interface(name: &str) -> Result<u32, String> {
    let index = socket(AddressFamily::INET, SocketType::DGRAM, None)
        .and_then(|socket| netdevice::name_to_index(socket, name));
    index.map_err(|_| format!("this host has no interface {name:?}; `ip link` lists them"))
}

pub(super) fn required<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    parse(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}

pub(super) fn optional<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<SocketAddr>, D::Error> {
    Option::<String>::deserialize(deserializer)?
        .as_deref()
        .map(parse)
        .transpose()
        .map_err(de::Error::custom)
}
