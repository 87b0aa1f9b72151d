//! TCP-MD5 (RFC 2385) and TCP-AO (RFC 5925). The kernel signs and checks; vrpd gives it the keys.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;

use anyhow::{Result, anyhow};
use ipnet::IpNet;
use socket2::{Domain, Socket, Type};

use crate::config::{AoAlgorithm, Protection};
use crate::sys;

const TCP_MD5SIG_EXT: i32 = 32;
const TCP_AO_ADD_KEY: i32 = 38;
const TCP_AO_DEL_KEY: i32 = 39;
const MD5_FLAG_PREFIX: u8 = 1;
const MAC_LEN: u8 = 12;

/// A key for the routers of one prefix.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    pub protection: Protection,
    pub prefix: IpNet,
    pub secret: Vec<u8>,
    pub send_id: u8,
    pub recv_id: u8,
    pub algorithm: AoAlgorithm,
}

/// Tries the keys on a spare socket, so that giving them to a listening one will not fail half-way.
pub fn probe(keys: &[Key], bound: SocketAddr) -> Result<()> {
    match keys {
        [] => Ok(()),
        _ => {
            replace(&Socket::new(Domain::for_address(bound), Type::STREAM, None)?, bound, &[], keys)
        }
    }
}

/// Connections that are established keep the key that they have.
pub fn replace(socket: &impl AsFd, bound: SocketAddr, old: &[Key], new: &[Key]) -> Result<()> {
    let apply = |key: &Key, is_added| {
        let (name, value) = key.option(bound, is_added);
        sys::set_tcp_option(socket, name, &value).map_err(|error| explain(key, &error))
    };
    old.iter().filter(|key| !new.contains(key)).try_for_each(|key| apply(key, false))?;
    // A socket that has outlived another run may have the key already.
    let add = |key| {
        apply(key, true)
            .or_else(|error| apply(key, false).and_then(|()| apply(key, true)).or(Err(error)))
    };
    new.iter().filter(|key| !old.contains(key)).try_for_each(add)
}

impl Key {
    /// A TCP-MD5 key for one peer.
    pub fn md5(peer: IpAddr, secret: &[u8]) -> Key {
        Key {
            protection: Protection::Md5,
            prefix: peer.into(),
            secret: secret.to_vec(),
            send_id: 0,
            recv_id: 0,
            algorithm: AoAlgorithm::default(),
        }
    }

    /// Puts this key in the place of the one that a connection from `peer` has. Says whether it had
    /// one, which the kernel tells only by deleting it. A TCP-AO key is left alone.
    pub fn renew_on(&self, connection: &impl AsFd, bound: SocketAddr, peer: IpAddr) -> bool {
        let own = Key { prefix: peer.into(), ..self.clone() };
        let apply = |is_added| {
            let (name, value) = own.option(bound, is_added);
            sys::set_tcp_option(connection, name, &value).is_ok()
        };
        self.protection == Protection::Ao || (apply(false) && apply(true))
    }

    /// The structures of linux/tcp.h, which the libc crate does not have.
    fn option(&self, bound: SocketAddr, is_added: bool) -> (i32, Vec<u8>) {
        let (mut value, len) =
            (socket_address(self.prefix.addr(), bound).to_vec(), self.prefix.prefix_len());
        let secret = if is_added { &self.secret[..] } else { &[] };
        let padded = |bytes: &[u8], len: usize| {
            bytes.iter().copied().chain([0; 80]).take(len).collect::<Vec<_>>()
        };
        match self.protection {
            // tcp_md5sig: flags, prefix length, key length, interface, key. An empty key deletes.
            Protection::Md5 => {
                value.extend([MD5_FLAG_PREFIX, len]);
                value.extend((secret.len() as u16).to_ne_bytes());
                value.extend([0; 4].into_iter().chain(padded(secret, 80)));
                (TCP_MD5SIG_EXT, value)
            }
            // tcp_ao_add: algorithm, interface, flags, reserved, prefix length, IDs, MAC length,
            // key flags, key.
            Protection::Ao if is_added => {
                let algorithm = match self.algorithm {
                    AoAlgorithm::HmacSha1 => "hmac(sha1)",
                    AoAlgorithm::AesCmac => "cmac(aes128)",
                };
                value.extend(padded(algorithm.as_bytes(), 64).into_iter().chain([0; 10]));
                value.extend([len, self.send_id, self.recv_id, MAC_LEN, 0, secret.len() as u8]);
                value.extend(padded(secret, 80));
                (TCP_AO_ADD_KEY, value)
            }
            // tcp_ao_del: interface, flags, reserved, prefix length, IDs, and three fields for
            // established sockets.
            Protection::Ao => {
                value.extend([0; 10].into_iter().chain([len, self.send_id, self.recv_id, 0, 0, 0]));
                (TCP_AO_DEL_KEY, value)
            }
        }
    }
}

/// A sockaddr_storage in the family of the socket.
fn socket_address(address: IpAddr, bound: SocketAddr) -> [u8; 128] {
    let mut storage = [0; 128];
    let family = if bound.is_ipv6() { libc::AF_INET6 } else { libc::AF_INET };
    storage[..2].copy_from_slice(&(family as u16).to_ne_bytes());
    match address {
        IpAddr::V4(address) if bound.is_ipv4() => storage[4..8].copy_from_slice(&address.octets()),
        IpAddr::V4(address) => storage[8..24].copy_from_slice(&address.to_ipv6_mapped().octets()),
        IpAddr::V6(address) => storage[8..24].copy_from_slice(&address.octets()),
    }
    storage
}

fn explain(key: &Key, error: &io::Error) -> anyhow::Error {
    let hint = match (key.protection, error.raw_os_error().unwrap_or_default()) {
        (Protection::Ao, libc::ENOPROTOOPT) => {
            return anyhow!(
                "this kernel has no TCP-AO; it needs Linux 6.7 or later with CONFIG_TCP_AO"
            );
        }
        (Protection::Md5, libc::ENOPROTOOPT) => {
            return anyhow!("this kernel has no TCP-MD5; it needs CONFIG_TCP_MD5SIG");
        }
        (_, libc::ENOMEM) => "; raise net.core.optmem_max",
        (Protection::Ao, libc::EINVAL) => {
            "; a key for all IPv4 addresses needs a listener on an IPv4 address"
        }
        _ => "",
    };
    anyhow!("the kernel refused the tcp-key for {}: {error}{hint}", key.prefix)
}
