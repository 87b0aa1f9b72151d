//! The configuration: its keys, their defaults, and the checks on them.

pub mod address;
mod check;
mod config_source;
mod difference;
mod dscp;
mod file;
mod include;
mod limits;
mod listen;
mod loaded;
mod location;
mod mistakes;
mod paths;
pub mod reference;
mod replica;
mod router;
mod schema;
mod secret;
mod skip;
mod slurm;
mod source;
mod units;
mod url;

use std::net::SocketAddr;
use std::path::PathBuf;

use log::LevelFilter;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::url::Url;
use crate::format::Format;
use crate::rtr::{Dialect, Timers};
pub use address::Binding;
pub use check::check_source;
pub use config_source::{Base, ConfigSource};
pub use dscp::Dscp;
pub use limits::Limits;
pub use listen::{Authentication, Listen, Protection, Transport};
pub use loaded::{KeyTexts, LoadedConfig};
pub use location::Location;
pub use paths::default_socket;
pub use router::Router;
pub use schema::schema;
pub use secret::{AoAlgorithm, Password, Secret, TcpKey};
pub use skip::Skip;
pub use slurm::SlurmOptions;
pub use source::{DEFAULT_MAX_AGE, OnStale, Source, View};
pub use units::{Network, OrOff, Percent, Size, Span};
#[cfg(feature = "rpki")]
pub use {paths::default_cache_dir, source::REPOSITORY_TIMEOUT};

pub const DEFAULT_VIEW: &str = "default";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    /// Once it is read, the files that the patterns stand for.
    pub include: Vec<PathBuf>,
    pub state_dir: Option<PathBuf>,
    /// Whom to become when started as root.
    pub user: Option<String>,
    /// Whether another daemon may listen on the same ports.
    pub reuse_port: bool,
    /// That of the default view.
    pub slurm: Vec<Location>,
    pub slurm_options: SlurmOptions,
    pub log: Log,
    pub status: Status,
    pub rtr: Rtr,
    pub limits: Limits,
    #[serde(rename = "source")]
    pub sources: Vec<Source>,
    #[serde(rename = "listen")]
    pub listeners: Vec<Listen>,
    #[serde(rename = "router")]
    pub routers: Vec<Router>,
    #[serde(rename = "view")]
    pub views: Vec<View>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Status {
    pub socket: Option<PathBuf>,
    /// Opens the socket to the daemon's group.
    pub group_access: bool,
    #[serde(deserialize_with = "address::optional")]
    pub http: Option<SocketAddr>,
    pub per_router_metrics: bool,
    /// This and the next hold on `http` only. Empty turns the route off.
    pub metrics_path: String,
    pub export_path: String,
    pub update_endpoint: bool,
    /// Adds StayRTR's metric names and `/clients`.
    pub stayrtr: bool,
    pub stayrtr_path_label: Option<String>,
}

impl Default for Status {
    fn default() -> Self {
        Status {
            socket: None,
            group_access: false,
            http: None,
            per_router_metrics: false,
            metrics_path: "/metrics".into(),
            export_path: "/rpki.json".into(),
            update_endpoint: false,
            stayrtr: false,
            stayrtr_path_label: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Log {
    #[schemars(with = "String")]
    pub level: LevelFilter,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

impl Default for Log {
    fn default() -> Self {
        Log { level: LevelFilter::Info, format: LogFormat::Text }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Rtr {
    pub refresh: Span,
    pub retry: Span,
    pub expire: Span,
    pub notify_interval: OrOff<Span>,
    pub history: Span,
    pub history_size: Size,
    pub announce_restart: bool,
}

impl Default for Rtr {
    fn default() -> Self {
        let Timers { refresh, retry, expire } = Timers::default();
        Rtr {
            refresh: Span::secs(refresh.into()),
            retry: Span::secs(retry.into()),
            expire: Span::secs(expire.into()),
            notify_interval: OrOff(Some(Span::secs(60))),
            history: Span::secs(24 * 3600),
            history_size: Size(16 << 20),
            announce_restart: false,
        }
    }
}

impl Rtr {
    pub fn timers(&self) -> Timers {
        let [refresh, retry, expire] =
            [self.refresh, self.retry, self.expire].map(|span| span.0.as_secs() as u32);
        Timers { refresh, retry, expire }
    }
}

impl Config {
    /// The views that are built. The earliest draft's Data Source field needs a table of its own,
    /// so a view gets a twin if it has an IRR source and can be reached in that dialect.
    pub fn all_views(&self) -> Vec<View> {
        let mut views = self.plain_views();
        let needs_twin = |view: &&View| {
            let has_irr = self.sources_of(view).iter().any(|source| source.format == Format::Rpsl);
            has_irr && self.is_served_without_session_id(view)
        };
        let twin = |view: &View| View {
            name: View::name_of_marked(&view.name),
            marks_irr: true,
            journal: OrOff(None),
            watch: None,
            ..view.clone()
        };
        views.extend(views.iter().filter(needs_twin).map(twin).collect::<Vec<_>>());
        views
    }

    /// Whether it can be reached in the earliest draft's dialect.
    fn is_served_without_session_id(&self, view: &View) -> bool {
        let is_of_router =
            self.routers.iter().any(|router| router.view.as_ref() == Some(&view.name));
        self.listeners.iter().any(|listen| {
            listen.dialect == Dialect::Ymbk06 && (is_of_router || listen.view == view.name)
        })
    }

    pub fn replicas_of(&self, source: &Source) -> impl Iterator<Item = &View> {
        self.views.iter().filter(|view| view.replica && self.sources_of(view).contains(source))
    }

    /// Those declared, and the default one if it is used.
    fn plain_views(&self) -> Vec<View> {
        let mut views = self.views.clone();
        let is_used = self.views_in_use().any(|view| view == DEFAULT_VIEW);
        if is_used && views.iter().all(|view| view.name != DEFAULT_VIEW) {
            views.insert(0, View::new(DEFAULT_VIEW, self.slurm.clone()));
        }
        views
    }

    fn views_in_use(&self) -> impl Iterator<Item = &String> {
        self.listeners
            .iter()
            .map(|listen| &listen.view)
            .chain(self.routers.iter().flat_map(|router| &router.view))
    }

    /// The files whose text the server itself needs.
    fn key_files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        self.listeners
            .iter_mut()
            .flat_map(Listen::files)
            .chain(self.routers.iter_mut().flat_map(Router::files))
    }

    /// Every TCP address that is listened on.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.bindings().map(|binding| binding.address)
    }

    pub fn bindings(&self) -> impl Iterator<Item = Binding<'_>> {
        self.listeners.iter().map(Listen::binding).chain(self.status.http.map(Binding::from))
    }

    /// `[::]` leaves IPv4 to another listener on the same port.
    pub fn is_ipv6_only(&self, address: SocketAddr) -> bool {
        address.port() != 0
            && self.addresses().any(|other| other.is_ipv4() && other.port() == address.port())
    }

    pub fn sources_of(&self, view: &View) -> Vec<Source> {
        let is_named = |source: &&Source| {
            view.sources.as_ref().is_none_or(|names| names.contains(&source.name))
        };
        self.sources.iter().filter(is_named).cloned().collect()
    }

    /// RTR version 2 calls a stall of three Retry intervals a transport failure.
    pub fn stall_timeout(&self) -> Span {
        self.limits.stall_timeout.unwrap_or(Span(3 * self.rtr.retry.0))
    }
}
