//! Reading the keys of a listener or router out of the configuration.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;

use crate::config::{Listen, LoadedConfig, Protection, TcpKey};
use crate::transport::signature;
use crate::transport::ssh::AuthorizedKeys;

/// A bad line of a file costs only itself, and is added to `warnings`.
pub fn authorized(
    lines: &[String],
    file: Option<&Path>,
    loaded: &LoadedConfig,
    warnings: &mut Vec<String>,
) -> Result<AuthorizedKeys> {
    let mut keys = AuthorizedKeys::default();
    if let Some((number, cause)) = keys.add(&lines.join("\n")).first() {
        bail!("keys, entry {number}: {cause}");
    }
    if let Some(path) = file {
        let (refused, path) = (keys.add(loaded.text(path)?), path.display());
        warnings.extend(
            refused.iter().map(|(line, cause)| format!("{path}, line {line} is refused: {cause}")),
        );
        warnings.extend(keys.is_empty().then(|| format!("{path} holds no usable key")));
    }
    Ok(keys)
}

/// The TCP keys that a listener's socket needs: its own for all it allows, and each router's.
pub fn signatures(listen: &Listen, loaded: &LoadedConfig) -> Result<Vec<signature::Key>> {
    let Some(protection) = listen.protection else { return Ok(vec![]) };
    let ip = listen.address.ip().to_canonical();
    let is_dual =
        ip.is_ipv6() && ip.is_unspecified() && !loaded.config.is_ipv6_only(listen.address);
    let is_reachable = |prefix: &IpNet| prefix.addr().is_ipv4() == ip.is_ipv4() || is_dual;
    let mut keys: Vec<signature::Key> = Vec::new();
    let mut add = |key: &TcpKey, prefixes: Vec<IpNet>| {
        let (secret, TcpKey { send_id, recv_id, algorithm, .. }) =
            (key.bytes(|path| loaded.text(path).map(String::from))?, key.clone());
        for prefix in prefixes.into_iter().filter(is_reachable) {
            let new = signature::Key {
                protection,
                prefix,
                secret: secret.clone(),
                send_id,
                recv_id,
                algorithm,
            };
            // TCP-AO takes any key whose prefix fits, not only that of the longest.
            let clashes = |known: IpNet| {
                known == prefix
                    || (protection == Protection::Ao
                        && (known.contains(&prefix) || prefix.contains(&known)))
            };
            match keys.iter().find(|known| clashes(known.prefix)) {
                Some(known) => ensure!(*known == new, "{prefix} has two different tcp-keys"),
                None => keys.push(new),
            }
        }
        Ok(())
    };
    for router in &loaded.config.routers {
        if let Some(key) = &router.tcp_key {
            add(key, router.addresses.iter().map(|network| network.0).collect())
                .with_context(|| format!("router {}", router.name))?;
        }
    }
    if let Some(key) = &listen.tcp_key {
        let mut prefixes: Vec<_> =
            listen.allow.iter().chain(&listen.proxy_from).map(|network| network.0).collect();
        if listen.allow.is_empty() {
            prefixes = vec![ipnet::Ipv4Net::default().into(), ipnet::Ipv6Net::default().into()];
        }
        // The kernel takes the longest prefix, which must not be one that hides a router's own key.
        let routers = loaded.config.routers.iter().filter(|router| router.tcp_key.is_some());
        let owned: Vec<_> = routers.flat_map(|router| &router.addresses).collect();
        prefixes.retain(|prefix| !owned.iter().any(|network| network.0.contains(prefix)));
        add(key, prefixes)?;
    }
    Ok(keys)
}
