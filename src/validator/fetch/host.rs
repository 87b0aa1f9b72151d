//! Which hosts a certificate may send us to. Anyone with address space can publish one.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::confine::opener;

const LOCAL_DOMAINS: [&str; 5] =
    [".localhost", ".local", ".localdomain", ".internal", ".home.arpa"];
const REFUSED: &str = "which is refused without allow-local-hosts";

/// Gives the name and the port.
pub fn check(authority: &str, allow_local: bool) -> Result<(&str, Option<u16>)> {
    let (name, port) =
        authority.split_once(':').map_or((authority, None), |(name, port)| (name, Some(port)));
    let bare = name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase();
    let is_label = |label: &str| {
        label.starts_with(|first| first != '-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    ensure!(bare.split('.').all(is_label), "{authority:?} is not a host name");
    let port = port
        .map(str::parse)
        .transpose()
        .ok()
        .with_context(|| format!("{authority:?} has a bad port"))?;
    if !allow_local {
        // The resolver also takes 127.1 and 0x7f000001 for addresses; no top-level domain starts
        // with a digit.
        let is_address = bare
            .rsplit('.')
            .next()
            .is_some_and(|top| top.starts_with(|c: char| c.is_ascii_digit()));
        let is_local =
            !bare.contains('.') || LOCAL_DOMAINS.iter().any(|domain| bare.ends_with(domain));
        ensure!(!is_address, "{name} is an IP address, {REFUSED}");
        ensure!(!is_local, "{name} is a local name, {REFUSED}");
        ensure!(port.is_none(), "{authority} names a port, {REFUSED}");
    }
    Ok((name, port))
}

pub fn check_address(address: IpAddr) -> io::Result<()> {
    if is_local(address) {
        return Err(io::Error::other(format!(
            "its host has the local address {address}, {REFUSED}"
        )));
    }
    Ok(())
}

fn is_local(address: IpAddr) -> bool {
    let embedded =
        |high, low| is_local(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into());
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            let is_special = matches!(
                v4.octets(),
                [0 | 224.., ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18..20, ..]
            );
            is_special || v4.is_loopback() || v4.is_private() || v4.is_link_local()
        }
        IpAddr::V6(v6) => match v6.segments() {
            // NAT64 and 6to4.
            [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => embedded(high, low),
            [first, ..] => !(0x2000..0x4000).contains(&first),
        },
    }
}

pub fn resolve(
    name: &str,
    port: u16,
    allow_local: bool,
    patience: Duration,
) -> Result<Vec<SocketAddr>> {
    let addresses = opener::resolve(name, port, patience);
    let addresses = addresses.with_context(|| format!("cannot resolve {name}"))?;
    if !allow_local {
        addresses.iter().try_for_each(|address| check_address(address.ip()))?;
    }
    Ok(addresses)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn local_names_literals_and_ports_need_the_switch() {
        let local = "localhost LocalHost. a.localhost nas a.local a.b.internal a.home.arpa 127.0.0.1 127.1 \
                     2130706433 0x7f.0x1 192.0.2.1 192.0.2.1. example.net:8443";
        for authority in local.split(' ') {
            assert!(
                check(authority, false).unwrap_err().to_string().ends_with(REFUSED),
                "{authority}"
            );
            assert!(check(authority, true).is_ok(), "{authority}");
        }
        for authority in ["rpki.example.net", "RPKI.example.net.", "1.example", "local.example"] {
            assert_eq!(check(authority, false).unwrap(), (authority, None));
        }
    }

    #[test]
    fn what_is_no_host_is_always_refused() {
        for authority in [
            "",
            ".",
            "..",
            "a..b",
            "-e.example",
            "a;b.example",
            "u@a.example",
            "a::b",
            "a:",
            "a:65536",
        ] {
            assert!(check(authority, true).is_err(), "{authority}");
        }
    }

    #[test]
    fn addresses_are_local_in_every_spelling() {
        let local = "0.0.0.0 10.1.1.1 100.64.0.1 100.127.255.255 127.0.0.2 169.254.0.1 172.31.0.1 192.168.0.1 \
                     198.19.0.1 224.0.0.1 255.255.255.255 :: ::1 fe80::1 fd00::1 ff02::1 ::ffff:127.0.0.1 \
                     64:ff9b::10.0.0.1 2002:7f00:1::";
        local
            .split(' ')
            .for_each(|address| assert!(is_local(address.parse().unwrap()), "{address}"));
        for address in
            ["192.0.2.1", "100.128.0.0", "2001:db8::1", "::ffff:192.0.2.1", "64:ff9b::192.0.2.1"]
        {
            assert!(!is_local(address.parse().unwrap()), "{address}");
        }
    }

    #[test]
    fn a_name_is_judged_by_what_it_resolves_to() {
        let resolve = |allow_local| resolve("localhost", 873, allow_local, Duration::from_secs(60));
        assert!(resolve(false).unwrap_err().to_string().contains("has the local address"));
        assert!(resolve(true).unwrap()[0].ip().is_loopback());
    }
}
