//! Addresses to listen on, as Go's `net.Listen` reads them.

use std::fs;
use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result};

use crate::config::address::everywhere;

pub fn resolve(text: &str) -> Result<SocketAddr> {
    let (host, port) = text.rsplit_once(':').context("the port is missing")?;
    let port = if port.is_empty() { Some(0) } else { port.parse().ok().or_else(|| service(port)) };
    let port = port.context("there is no such port")?;
    let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
    if host.is_empty() {
        return Ok(everywhere(port));
    }
    let address = (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    let address = address.context("the host has no address")?;
    // To Go, 0.0.0.0 too means both families.
    Ok(if address.ip().is_unspecified() { everywhere(port) } else { address })
}

fn service(name: &str) -> Option<u16> {
    fs::read_to_string("/etc/services").ok()?.lines().find_map(|line| {
        let words: Vec<_> = line.split('#').next()?.split_whitespace().collect();
        words.get(1)?.strip_suffix("/tcp")?.parse().ok().filter(|_| words.contains(&name))
    })
}
