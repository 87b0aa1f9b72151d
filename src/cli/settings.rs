//! The configuration, from a file or from flags.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use crate::config::{Base, Config, ConfigSource, Listen, Location, Source, Transport};

pub const SYSTEM_CONFIG: &str = "/etc/vrpd/vrpd.toml";

#[derive(clap::Args)]
pub struct Settings {
    /// The configuration file [default without other flags: /etc/vrpd/vrpd.toml]
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["source", "slurm", "listen", "authorized_keys"])]
    pub config: Option<PathBuf>,
    /// A validator's output; repeat it to merge several
    #[arg(long, value_name = "FROM")]
    source: Vec<Location>,
    /// A SLURM file, directory or https URL; may be repeated
    #[arg(long, value_name = "PATH")]
    slurm: Vec<Location>,
    /// tcp://ADDRESS:PORT or ssh://ADDRESS:PORT; may be repeated [default: tcp://127.0.0.1:8282]
    #[arg(long, value_name = "URL")]
    listen: Vec<Listen>,
    /// A file or directory of the routers' SSH public keys
    #[arg(long, value_name = "FILE")]
    authorized_keys: Option<PathBuf>,
    /// Where tables, host keys and the status socket are kept
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Serve data however old it is, and records that have expired
    #[arg(long)]
    ignore_age: bool,
}

impl Settings {
    pub fn config_source(&self) -> Result<ConfigSource> {
        let base = match &self.config {
            Some(path) => Base::File(path.clone()),
            None if self.is_from_flags() => Base::Flags(Box::new(self.assemble()?)),
            None if self.listen.is_empty() && Path::new(SYSTEM_CONFIG).exists() => {
                Base::File(SYSTEM_CONFIG.into())
            }
            None => bail!("nothing to serve; give --source FILE or --config FILE"),
        };
        let state_dir = self.state_dir.as_ref().map(std::path::absolute).transpose()?;
        Ok(ConfigSource { base, state_dir, log_level: None, ignore_age: self.ignore_age })
    }

    pub fn is_from_flags(&self) -> bool {
        !self.source.is_empty() || !self.slurm.is_empty()
    }

    fn assemble(&self) -> Result<Config> {
        let mut listeners =
            if self.listen.is_empty() { vec![Listen::loopback()] } else { self.listen.clone() };
        let mut ssh =
            listeners.iter_mut().filter(|listen| listen.transport == Transport::Ssh).peekable();
        ensure!(
            self.authorized_keys.is_none() || ssh.peek().is_some(),
            "--authorized-keys needs --listen ssh://ADDRESS:PORT"
        );
        ssh.for_each(|listen| listen.authorized_keys = self.authorized_keys.clone());
        let sources = self.source.iter().cloned().map(Source::new).collect();
        Config { sources, listeners, slurm: self.slurm.clone(), ..Config::default() }
            .complete(&env::current_dir()?)
    }
}
