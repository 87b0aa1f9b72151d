use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Location, OrOff, Percent, Size, Skip, Span, TcpKey};
use crate::format::Format;
use crate::rtr::{Dialect, Version};

pub const DEFAULT_MAX_AGE: Span = Span::secs(24 * 3600);
pub const REPOSITORY_TIMEOUT: Span = Span::secs(600);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Source {
    #[serde(default)]
    pub name: String,
    #[serde(default = "default::from", skip_serializing_if = "Location::is_rpki")]
    pub from: Location,
    #[serde(default)]
    pub tals: Vec<PathBuf>,
    pub mirror: Option<PathBuf>,
    #[serde(default)]
    pub allow_local_hosts: bool,
    #[serde(default)]
    pub skip: Vec<Skip>,
    pub cache_size: Option<Size>,
    #[serde(default)]
    pub format: Format,
    #[serde(default = "default::preference")]
    pub preference: u32,
    /// It is added to a table, but never makes one.
    #[serde(default)]
    pub supplement: bool,
    pub refresh: Option<Span>,
    pub max_age: Option<OrOff<Span>>,
    #[serde(default)]
    pub on_stale: OnStale,
    #[serde(default = "default::check_expiry")]
    pub check_expiry: bool,
    #[serde(default = "default::max_shrink")]
    pub max_shrink: OrOff<Percent>,
    #[serde(default = "default::shrink_hold")]
    pub shrink_hold: Span,
    /// A short list may become empty without a hold, as a supplement's always may.
    #[serde(default)]
    pub allow_empty: bool,
    /// For a whole transfer.
    pub timeout: Option<Span>,
    pub ca_file: Option<PathBuf>,
    pub client_cert: Option<PathBuf>,
    pub client_key: Option<PathBuf>,
    /// What the certificate of a TLS cache must name, if not its host.
    pub server_name: Option<String>,
    pub ssh_key: Option<PathBuf>,
    pub password_file: Option<PathBuf>,
    /// Fingerprints or public keys.
    #[serde(default)]
    pub host_keys: Vec<String>,
    pub known_hosts: Option<PathBuf>,
    /// Signs the connection to a cache with TCP-MD5.
    pub tcp_key: Option<TcpKey>,
    #[serde(default = "default::max_version")]
    pub max_version: Version,
    #[serde(default)]
    pub dialect: Dialect,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnStale {
    #[default]
    Withdraw,
    Keep,
}

mod default {
    use super::*;

    pub fn preference() -> u32 {
        100
    }

    pub fn from() -> Location {
        Location::Rpki
    }

    pub fn check_expiry() -> bool {
        true
    }

    pub fn max_shrink() -> OrOff<Percent> {
        OrOff(Some(Percent(20)))
    }

    pub fn off() -> OrOff<Percent> {
        OrOff(None)
    }

    pub fn journal() -> OrOff<Span> {
        OrOff(Some(Span::secs(30 * 86_400)))
    }

    pub fn journal_size() -> Size {
        Size(128 << 20)
    }

    pub fn failover_delay() -> Span {
        Span::secs(10)
    }

    pub fn watch_expiry() -> Span {
        Span::secs(2 * 3600)
    }

    pub fn max_version() -> Version {
        Version::V2
    }

    pub fn shrink_hold() -> Span {
        Span::secs(30 * 60)
    }
}

impl Source {
    pub fn new(from: Location) -> Self {
        Source {
            name: String::new(),
            from,
            preference: default::preference(),
            refresh: None,
            tals: vec![],
            mirror: None,
            allow_local_hosts: false,
            skip: vec![],
            cache_size: None,
            max_age: None,
            supplement: false,
            allow_empty: false,
            tcp_key: None,
            on_stale: OnStale::default(),
            check_expiry: default::check_expiry(),
            max_shrink: default::max_shrink(),
            shrink_hold: default::shrink_hold(),
            format: Format::default(),
            timeout: None,
            ca_file: None,
            client_cert: None,
            client_key: None,
            server_name: None,
            ssh_key: None,
            password_file: None,
            host_keys: vec![],
            known_hosts: None,
            max_version: default::max_version(),
            dialect: Dialect::Rfc,
        }
    }

    /// An upstream cache has none unless one is set, because its Expire interval applies.
    pub fn age_limit(&self) -> Option<Span> {
        match self.max_age {
            Some(OrOff(limit)) => limit,
            None => Some(DEFAULT_MAX_AGE).filter(|_| !self.from.is_upstream()),
        }
    }

    /// Other people's repositories are asked less often than one's own validator.
    pub fn refresh(&self) -> Span {
        self.refresh.unwrap_or(Span::secs(if self.from.is_rpki() { 120 } else { 60 }))
    }

    pub fn timeout(&self) -> Span {
        self.timeout.unwrap_or(if self.from.is_rpki() {
            REPOSITORY_TIMEOUT
        } else {
            Span::secs(120)
        })
    }

    pub fn shown_from(&self) -> String {
        let names: Vec<_> = self
            .tals
            .iter()
            .filter_map(|tal| tal.file_name())
            .map(|name| name.to_string_lossy())
            .collect();
        if names.is_empty() {
            self.from.to_string()
        } else {
            format!("{} under {}", self.from, names.join(", "))
        }
    }

    pub fn ignore_age(&mut self) {
        self.max_age = Some(OrOff(None));
        self.check_expiry = false;
    }

    /// What it takes to trust a server and to log in there.
    pub fn credential_files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [
            &mut self.ca_file,
            &mut self.client_cert,
            &mut self.client_key,
            &mut self.ssh_key,
            &mut self.password_file,
            &mut self.known_hosts,
        ]
        .into_iter()
        .flatten()
        .chain(self.tcp_key.iter_mut().flat_map(|key| &mut key.file))
    }

    pub(super) fn resolve(&mut self, base: &Path) {
        self.from.resolve(base);
        self.credential_files().for_each(|path| *path = base.join(&*path));
        self.mirror.iter_mut().chain(&mut self.tals).for_each(|path| *path = base.join(&*path));
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct View {
    pub name: String,
    /// All of them, unless given.
    pub sources: Option<Vec<String>>,
    #[serde(default)]
    pub slurm: Vec<Location>,
    /// It serves one upstream cache's table under that cache's session IDs and serials.
    #[serde(default)]
    pub replica: bool,
    #[serde(default = "default::failover_delay")]
    pub failover_delay: Span,
    /// A SLURM edit that removes more is held.
    #[serde(default = "default::off")]
    pub max_shrink: OrOff<Percent>,
    /// How far back its changes are kept.
    #[serde(default = "default::journal")]
    pub journal: OrOff<Span>,
    #[serde(default = "default::journal_size")]
    pub journal_size: Size,
    /// A list of routes whose verdicts are reported.
    pub watch: Option<PathBuf>,
    /// A watched route is reported when its records expire within this long.
    #[serde(default = "default::watch_expiry")]
    pub watch_expiry: Span,
    /// Whether this is the twin of a declared view, in which records known only from an IRR are
    /// marked.
    #[serde(skip)]
    pub marks_irr: bool,
}

/// Ends the name of a view's twin.
const MARKED: &str = "@draft-ymbk-06";

impl View {
    /// With every source.
    pub fn new(name: &str, slurm: Vec<Location>) -> View {
        View {
            name: name.into(),
            sources: None,
            slurm,
            replica: false,
            failover_delay: default::failover_delay(),
            max_shrink: default::off(),
            journal: default::journal(),
            journal_size: default::journal_size(),
            watch: None,
            watch_expiry: default::watch_expiry(),
            marks_irr: false,
        }
    }

    pub fn name_of_marked(name: &str) -> String {
        format!("{name}{MARKED}")
    }

    pub fn is_marked(name: &str) -> bool {
        name.ends_with(MARKED)
    }
}
