//! What works today, and is likely a mistake all the same.

use std::collections::HashMap;
use std::ffi::CString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::{Gid, User, getgrouplist};

use crate::config::{Base, Config, LoadedConfig, Location, Network, Router, TcpKey};
use crate::payload::Timestamp;
use crate::server::{self, status::CERTIFICATE_WARNING};
use crate::transport::certificate::first_expiry;
use crate::transport::pem::Pem;
use crate::transport::ssh::AuthorizedKeys;
use crate::transport::tcp;

const READ: u32 = 4;
const SEARCH: u32 = 1;

pub fn warnings(loaded: &LoadedConfig, base: &Base) -> Vec<String> {
    let config = &loaded.config;
    let file = if let Base::File(path) = base { Some(path.as_path()) } else { None };
    let absent = config.bindings().filter(|&binding| tcp::is_absent(binding));
    let absent =
        absent.map(|binding| format!("this host lacks the address {}", binding.address.ip()));
    [
        certificates(config),
        unreadable(loaded, file),
        exposed(config, file),
        absent.collect(),
        twins(loaded),
        locked_out(config),
    ]
    .concat()
}

fn certificates(config: &Config) -> Vec<String> {
    let of_listeners =
        config.listeners.iter().flat_map(|listen| [&listen.certificate, &listen.client_ca]);
    let paths =
        of_listeners.chain(config.sources.iter().map(|source| &source.client_cert)).flatten();
    let now = Timestamp::now();
    let warning = |path: &PathBuf| {
        let end = first_expiry(&Pem::read(path).ok()?.certificates().ok()?)?;
        let verb = if end <= now { "expired" } else { "expires" };
        (end < now + CERTIFICATE_WARNING)
            .then(|| format!("a certificate in {} {verb} at {end}", path.display()))
    };
    paths.filter_map(warning).collect()
}

/// Judges by the mode bits of the file and of the directories above it. No user stands for anyone.
fn may_read(user: Option<(&User, &[Gid])>, path: &Path) -> bool {
    let allows = |path: &Path, right: u32| {
        let Ok(meta) = fs::metadata(path) else { return user.is_some() };
        let shift = match user {
            Some((user, _)) if user.uid.as_raw() == meta.uid() => 6,
            Some((_, groups)) if groups.contains(&Gid::from_raw(meta.gid())) => 3,
            _ => 0,
        };
        (meta.mode() >> shift) & right != 0
    };
    let path = fs::canonicalize(path).unwrap_or(path.to_owned());
    allows(&path, READ)
        && (user.is_none() || path.ancestors().skip(1).all(|dir| allows(dir, SEARCH)))
}

fn unreadable(loaded: &LoadedConfig, file: Option<&Path>) -> Vec<String> {
    let config = &loaded.config;
    let user = config.user.as_ref().and_then(|name| server::find_user(name).ok());
    let Some(user) = user.filter(|user| !user.uid.is_root()) else { return Vec::new() };
    let groups =
        CString::new(user.name.as_str()).ok().and_then(|name| getgrouplist(&name, user.gid).ok());
    let groups = groups.unwrap_or(vec![user.gid]);
    let mut paths = Vec::from_iter(file.into_iter().chain(loaded.paths()).map(PathBuf::from));
    paths.extend(config.include.iter().cloned());
    for mut source in config.sources.clone() {
        paths.extend(source.credential_files().map(|path| path.clone()));
        paths.extend(source.from.path().map(PathBuf::from).into_iter().chain(source.tals));
    }
    for view in config.all_views() {
        paths.extend(
            view.slurm.iter().filter_map(Location::path).map(PathBuf::from).chain(view.watch),
        );
    }
    paths.retain(|path| !may_read(Some((&user, &groups)), path));
    paths
        .iter()
        .map(|path| format!("the user {} cannot read {}", user.name, path.display()))
        .collect()
}

fn exposed(config: &Config, file: Option<&Path>) -> Vec<String> {
    let mut paths = Vec::new();
    let mut tcp_keys: Vec<&TcpKey> = Vec::new();
    for listen in &config.listeners {
        paths.extend(
            listen.host_keys.iter().chain(listen.key.as_ref().or(listen.certificate.as_ref())),
        );
        paths.extend(listen.password.iter().flat_map(|password| &password.file));
        tcp_keys.extend(&listen.tcp_key);
    }
    for router in &config.routers {
        paths.extend(router.password.iter().flat_map(|password| &password.file));
        tcp_keys.extend(&router.tcp_key);
    }
    for source in &config.sources {
        paths.extend(
            [&source.client_key, &source.ssh_key, &source.password_file].into_iter().flatten(),
        );
        tcp_keys.extend(&source.tcp_key);
    }
    let has_inline_key = tcp_keys.iter().any(|key| key.file.is_none());
    paths.extend(tcp_keys.iter().flat_map(|key| &key.file));
    let paths = paths.into_iter().map(PathBuf::as_path).chain(file.filter(|_| has_inline_key));
    let open = paths.filter(|path| may_read(None, path));
    open.map(|path| {
        format!("everyone can read the secret in {0}; run: chmod o-r {0}", path.display())
    })
    .collect()
}

/// Entries of which only the first can ever apply to a key or an address.
fn twins(loaded: &LoadedConfig) -> Vec<String> {
    let mut warnings = Vec::new();
    let mut owners = HashMap::new();
    for router in &loaded.config.routers {
        let mut keys = AuthorizedKeys::default();
        router.keys.iter().for_each(|entry| _ = keys.add(entry));
        let files = router.authorized_keys.iter().flat_map(|path| loaded.files_at(path));
        files.for_each(|(_, text)| _ = keys.add(text));
        let keys = keys.iter().map(|key| format!("the key {}", key.fingerprint()));
        for mark in
            keys.chain(router.addresses.iter().map(|network| format!("the address {network}")))
        {
            let owner = *owners.entry(mark.clone()).or_insert(&router.name);
            warnings.extend(
                (*owner != router.name)
                    .then(|| format!("the routers {owner} and {} share {mark}", router.name)),
            );
        }
    }
    warnings
}

fn locked_out(config: &Config) -> Vec<String> {
    let is_allowed = |Network(own): &Network| {
        let overlaps = |Network(allowed): &Network| allowed.contains(own) || own.contains(allowed);
        config
            .listeners
            .iter()
            .any(|listen| listen.allow.is_empty() || listen.allow.iter().any(overlaps))
    };
    let warnings = |router: &Router| {
        let outside = router.addresses.iter().filter(|network| !is_allowed(network));
        Vec::from_iter(outside.map(|network| {
            format!("router {}: {network} is outside every listener's allow", router.name)
        }))
    };
    config.routers.iter().flat_map(warnings).collect()
}
