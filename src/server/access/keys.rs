//! Reading the keys of a listener or router out of the configuration.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use itertools::Itertools;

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
    for (number, entry) in (1..).zip(lines) {
        if let Some((_, cause)) = keys.add(entry).first() {
            bail!("keys, entry {number}: {cause}");
        }
    }
    let warning_count = warnings.len();
    for (path, text) in file.iter().flat_map(|path| loaded.files_at(path)) {
        let refused =
            Vec::from_iter(keys.add(text).into_iter().unique_by(|(_, cause)| cause.clone()));
        warnings.extend(
            refused.iter().map(|(line, cause)| {
                format!("{}, line {line} is refused: {cause}", path.display())
            }),
        );
        if Some(path.as_path()) != file && text.trim().is_empty() {
            warnings.push(format!(
                "{} holds no usable key; delete it if that is meant",
                path.display()
            ));
        }
    }
    if let Some(path) = file.filter(|_| keys.is_empty() && warnings.len() == warning_count) {
        warnings.push(format!("{} holds no usable key", path.display()));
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
