//! The proxy variables, read as curl reads them. ureq's own reading ignores the scheme of the URL.

use std::env;
use std::net::IpAddr;

use anyhow::{Context, Result};
use ipnet::IpNet;
use ureq::{Proxy, ProxyProtocol};

use super::target::Target;

pub fn for_target(target: &Target) -> Result<Option<Proxy>> {
    let host = target.uri().host().unwrap_or_default();
    if variable("no_proxy").is_some_and(|(_, list)| is_exempt(host, &list)) {
        return Ok(None);
    }
    let specific = if target.is_https() { "https_proxy" } else { "http_proxy" };
    let Some((name, url)) = variable(specific).or_else(|| variable("all_proxy")) else {
        return Ok(None);
    };
    let is_web =
        |proxy: &Proxy| matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https);
    let proxy = Proxy::new(&url).ok().filter(is_web);
    proxy.map(Some).with_context(|| format!("{name} is not the URL of an http or https proxy"))
}

pub fn is_https(proxy: &Proxy) -> bool {
    proxy.protocol() == ProxyProtocol::Https
}

/// Its name, in lower or upper case, and its value.
fn variable(name: &str) -> Option<(String, String)> {
    [name.to_owned(), name.to_uppercase()].into_iter().find_map(|name| {
        let value = env::var(&name).ok().filter(|value| !value.is_empty())?;
        Some((name, value))
    })
}

fn is_exempt(host: &str, list: &str) -> bool {
    let bare = |name: &str| name.trim_matches(['[', ']', '.', '*']).to_ascii_lowercase();
    let host = bare(host);
    list.split([',', ' ']).filter(|entry| !entry.is_empty()).any(|entry| {
        match host.parse::<IpAddr>() {
            _ if entry == "*" => true,
            Ok(ip) => {
                bare(entry).parse() == Ok(ip)
                    || entry.parse().is_ok_and(|net: IpNet| net.contains(&ip))
            }
            Err(_) => host
                .strip_suffix(&bare(entry))
                .is_some_and(|rest| rest.is_empty() || rest.ends_with('.')),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_names_domains_addresses_and_prefixes() {
        let list = "Example.net, .example.org,192.0.2.0/25,2001:db8::1,";
        for host in
            ["example.net", "a.example.net", "a.example.org", "192.0.2.9", "[2001:db8:0::1]"]
        {
            assert!(is_exempt(host, list), "{host}");
        }
        for host in ["anexample.net", "example.com", "192.0.2.200", "[2001:db8::2]"] {
            assert!(!is_exempt(host, list) && is_exempt(host, "*"), "{host}");
        }
    }
}
